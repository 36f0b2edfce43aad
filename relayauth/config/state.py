"""Where the state is kept: a SQLite file, one Redis, or the master that Sentinels name."""

from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlencode, urlsplit

from pydantic import ValidationInfo

from relayauth.config.fields import beside_the_file

_SENTINEL_SCHEMES = ("redis+sentinel://", "rediss+sentinel://")
_SENTINEL_PORT = 26379


@dataclass(frozen=True, slots=True)
class Sentinels:
    addresses: list[tuple[str, int]]
    master_name: str
    url: str = field(repr=False)
    """How to talk to the master: an ordinary Redis URL with no host."""
    credentials: dict[str, str] = field(repr=False)
    """The `username` and `password` for the Sentinels themselves."""

    def url_of(self, host: str, port: int) -> str:
        parts, host = urlsplit(self.url), f"[{host}]" if ":" in host else host
        return parts._replace(netloc=f"{parts.netloc}{host}:{port}").geturl()


def is_redis(state: str) -> bool:
    return state.startswith(("redis://", "rediss://", *_SENTINEL_SCHEMES))


def sentinels_of(state: str) -> Sentinels | None:
    """None for another kind of location. No error quotes the URL, which may hold a password."""
    if not state.startswith(_SENTINEL_SCHEMES):
        return None
    scheme, _, rest = state.partition("+sentinel://")
    rest, _, query = rest.partition("?")
    authority, _, path = rest.partition("/")
    user, at, hosts = authority.rpartition("@")
    name, _, database = path.partition("/")
    try:
        parts = [urlsplit(f"//{host.strip()}") for host in hosts.split(",")]
        addresses = [(one.hostname or "", one.port or _SENTINEL_PORT) for one in parts]
    except ValueError:
        addresses = [("", 0)]
    if not (name and all(host for host, _ in addresses) and (database or "0").isdecimal()):
        raise ValueError(f"write it as {scheme}+sentinel://HOST:PORT,HOST:PORT/MASTER_NAME/0")
    options = dict(parse_qsl(query))
    credentials = {
        key: options.pop(f"sentinel_{key}")
        for key in ("username", "password")
        if f"sentinel_{key}" in options
    }
    url = f"{scheme}://{user}{at}/{database}?{urlencode(options)}"
    return Sentinels(addresses, unquote(name), url, credentials)


def state_location(value: str, info: ValidationInfo) -> str:
    if is_redis(value):
        sentinels_of(value)
        return value
    if "://" in value:
        raise ValueError("give a file's path, or a redis://, rediss:// or redis+sentinel:// URL")
    return str(beside_the_file(Path(value), info))
