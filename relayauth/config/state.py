"""Where the state is kept: a SQLite file, one Redis, Sentinels, or a Redis Cluster."""

from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlencode, urlsplit

from pydantic import ValidationInfo

from relayauth.config.fields import beside_the_file

_PLAIN_SCHEMES = ("redis://", "rediss://")
_CLUSTER_SCHEMES = ("redis+cluster://", "rediss+cluster://")
_SENTINEL_SCHEMES = ("redis+sentinel://", "rediss+sentinel://")
_SENTINEL_PORT = 26379
_REDIS_PORT = 6379

Address = tuple[str, int]


@dataclass(frozen=True, slots=True)
class Sentinels:
    """Where the Sentinels of a Redis are, and how to talk to them and to their master."""

    addresses: list[Address]
    master_name: str
    url: str = field(repr=False)
    """How to talk to the master: an ordinary Redis URL with no host."""
    credentials: dict[str, str] = field(repr=False)
    """The `username` and `password` for the Sentinels themselves."""


@dataclass(frozen=True, slots=True)
class ClusterSeeds:
    """Where to begin talking to a Redis Cluster."""

    addresses: list[Address]
    """Some nodes of the cluster. Any of them can name the others."""
    url: str = field(repr=False)
    """How to talk to a node: an ordinary Redis URL with no host."""


def is_redis(state: str) -> bool:
    return state.startswith((*_PLAIN_SCHEMES, *_SENTINEL_SCHEMES, *_CLUSTER_SCHEMES))


def with_address(url: str, address: Address) -> str:
    """Complete a URL that has no host."""
    parts, (host, port) = urlsplit(url), address
    host = f"[{host}]" if ":" in host else host
    return parts._replace(netloc=f"{parts.netloc}{host}:{port}").geturl()


def sentinels_of(state: str) -> Sentinels | None:
    """Read a `redis+sentinel://` URL. Returns None for another kind of location.

    No error quotes the URL, which may hold a password.
    """
    if not state.startswith(_SENTINEL_SCHEMES):
        return None
    scheme, _, rest = state.partition("+sentinel://")
    rest, _, query = rest.partition("?")
    authority, _, path = rest.partition("/")
    user, at, hosts = authority.rpartition("@")
    name, _, database = path.partition("/")
    addresses = _addresses_in(hosts, _SENTINEL_PORT)
    if not (name and addresses and (database or "0").isdecimal()):
        raise ValueError(f"write it as {scheme}+sentinel://HOST:PORT,HOST:PORT/MASTER_NAME/0")
    options = dict(parse_qsl(query))
    credentials = {
        key: options.pop(f"sentinel_{key}")
        for key in ("username", "password")
        if f"sentinel_{key}" in options
    }
    url = f"{scheme}://{user}{at}/{database}?{urlencode(options)}"
    return Sentinels(addresses, unquote(name), url, credentials)


def cluster_of(state: str) -> ClusterSeeds | None:
    """Read a `redis+cluster://` URL. Returns None for another kind of location.

    No error quotes the URL, which may hold a password.
    """
    if not state.startswith(_CLUSTER_SCHEMES):
        return None
    scheme, _, rest = state.partition("+cluster://")
    rest, _, query = rest.partition("?")
    authority, _, database = rest.partition("/")
    user, at, hosts = authority.rpartition("@")
    addresses = _addresses_in(hosts, _REDIS_PORT)
    # One of these characters in a password would make a part of it pass for the host.
    is_cut_short = "@" in database or "#" in authority or ("@" in query and not at)
    if not addresses or is_cut_short or "[" in user or "]" in user:
        raise ValueError(
            f"write it as {scheme}+cluster://USER:PASSWORD@HOST:PORT,HOST:PORT; the user and the "
            "password are optional, and must be percent-encoded"
        )
    if database not in ("", "0") or dict(parse_qsl(query)).get("db", "0") != "0":
        raise ValueError("a Redis Cluster has no database but 0, so end the URL after the hosts")
    return ClusterSeeds(addresses, f"{scheme}://{user}{at}/?{query}")


def cluster_behind(state: str) -> ClusterSeeds | None:
    """The cluster whose node a plain URL leads to. None if the URL cannot stand for a cluster."""
    if not state.startswith(_PLAIN_SCHEMES):
        return None
    try:
        return cluster_of(state.replace("://", "+cluster://", 1))
    except ValueError:
        return None


def state_location(value: str, info: ValidationInfo) -> str:
    if is_redis(value):
        sentinels_of(value)
        cluster_of(value)
        return value
    if "://" in value:
        raise ValueError(
            "give a file's path, or a redis://, rediss://, redis+sentinel:// or "
            "redis+cluster:// URL"
        )
    return str(beside_the_file(Path(value), info))


def _addresses_in(hosts: str, default_port: int) -> list[Address]:
    """Read `HOST:PORT,HOST:PORT`. The list is empty if any of them is malformed."""
    try:
        parts = [urlsplit(f"//{host.strip()}") for host in hosts.split(",")]
        addresses = [(part.hostname or "", part.port or default_port) for part in parts]
    except ValueError:
        return []
    return addresses if all(host for host, _ in addresses) else []
