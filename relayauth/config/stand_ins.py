"""What a review uses in place of a value whose environment variable is not set.

A pull request is checked without the deployment's environment. Addresses and credentials take no
part in what the policies decide, so a made-up value does for them. Any other value could change a
decision, and a test or a proof must not rest on a made-up one.
"""

from pathlib import Path
from urllib.parse import quote

from relayauth.config.document import Key
from relayauth.config.fields import UNSET
from relayauth.config.state import is_redis

_SECTIONS = ("tenants", "entities", "upstreams", "graphql", "approvals", "consent")
_HOLD_RULES = ("claims", "attributes", "masks", "columns")
_URLS = ("issuer", "url", "jwks_uri", "proxy", "link", "redirect_uris", "resource")
_TEXTS = ("audience", "client_id", "client_key", "client_key_id", "ca_file", "command", "cwd")
_SERVICES = ("tenants.*.source", "entities.*.source", "upstreams.*", "graphql")
_OF_A_SERVICE = ("headers", "env", "sql", "credentials.client_secret")
_SECRETS = [
    pattern.split(".")
    for pattern in (
        *("tenants.*.client_secret", "tenants.*.shared_secret", "tenants.*.clients.*.secret"),
        *("approvals.notify.secret", "approvals.encryption_key", "consent.encryption_key"),
        *(f"{service}.{name}" for service in _SERVICES for name in _OF_A_SERVICE),
    )
]


def is_a_secret(key: Key) -> bool:
    """The whole key counts, since a tool may be named `sql`, and an attribute `env`."""
    return any(
        len(key) >= len(pattern)
        and all(wanted in ("*", step) for wanted, step in zip(pattern, key, strict=False))
        for pattern in _SECRETS
    )


def stand_in(key: Key, written: str) -> str | None:
    """The value to review with in place of an unset one, or None if the real value is needed.

    `written` is the value with its `${NAME}` still in it. The stand-in is made from that text, so
    that two tenants do not seem to share an issuer.
    """
    name = next((step for step in reversed(key) if isinstance(step, str)), "")
    if key == ("resource",):
        return _as_a_url(written)
    if key == ("state",) and is_redis(written):
        return f"redis://unset.invalid/{quote(written, safe='')}"
    if key in (("state",), ("audit",)):
        return written
    if not key or key[0] not in _SECTIONS or any(step in _HOLD_RULES for step in key):
        return None
    if name in _URLS or name.endswith("_endpoint"):
        return _as_a_url(written)
    return written if name in _TEXTS else None


def is_stand_in(path: Path) -> bool:
    """Whether the path still names a variable, so that no file can be looked for."""
    return "${" in str(path)


def _as_a_url(written: str) -> str:
    """A made-up URL that stands for the value.

    Placeholders such as `{id}` are kept, so that they are still checked.
    """
    head, *rest = written.split("${")
    return UNSET + quote(head + "".join(part.replace("}", "", 1) for part in rest), safe="{}/?&=")
