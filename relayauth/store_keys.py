"""The keys under which the state store keeps records and windows."""

from urllib.parse import quote

_OF_NO_TENANT = frozenset({"confirmation", "consent", "ready", "secret", "task"})


def key_of(*parts: str) -> str:
    """Join the parts into a store key. They are escaped, so no id can pose as another key."""
    return ":".join(quote(part, safe="", errors="surrogatepass") for part in parts)


def tenant_in(key: str) -> str | None:
    """The tenant that a key belongs to, escaped as it is in the key.

    A key begins with its kind, and the tenant comes next. The kinds of revocation, and a person's
    list of grants, have two words. A Redis Cluster names its keys by this rule, so the answer for
    a key that has been stored must never change.
    """
    match key.split(":", 3):
        case ["revoked", "token", *_]:
            return None
        case ["revoked", _, tenant, *_] | ["consent", "person", tenant, *_]:
            return tenant
        case [kind, tenant, *_] if kind not in _OF_NO_TENANT:
            return tenant
        case _:
            return None
