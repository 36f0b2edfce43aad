"""What a state store can do."""

import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol
from urllib.parse import quote

FORMAT = 1
"""Of both stores. A store with a later format is refused rather than misread."""


@dataclass(frozen=True, slots=True)
class Allowance:
    """At most `limit` uses of `key`, each counted for `seconds`."""

    key: str
    limit: int
    seconds: float


class Store(Protocol):
    """Every method raises UnavailableError if the store cannot answer."""

    async def read(self, *keys: str) -> list[str | None]:
        """The value of each key; None if it is absent or has expired."""

    async def swap(self, key: str, old: str | None, new: str | None, ttl: float | None) -> bool:
        """Replace `old` by `new` in one step, if that is the value; None is absence.

        The new value lasts `ttl` seconds, or for good if that is None.
        """

    async def spend(self, allowances: Sequence[Allowance]) -> tuple[Allowance, float] | None:
        """Count one use of each, or of none: then return one that is used up, and for how long."""

    async def close(self) -> None: ...


async def check_writable(store: Store) -> None:
    """A store that can only be read serves no limit, confirmation or revocation."""
    key = key_of("ready", secrets.token_hex(8))
    await store.read(key)
    await store.swap(key, None, "1", 1)


async def stored_secret(store: Store, key: str, make: Callable[[], str]) -> str:
    """The same for every replica: the first that needs it makes it."""
    while (secret := (await store.read(key))[0]) is None:
        await store.swap(key, None, make(), None)
    return secret


def key_of(*parts: str) -> str:
    """Parts are escaped, so no subject or id can pose as another key."""
    return ":".join(quote(part, safe="", errors="surrogatepass") for part in parts)
