"""What a state store can do."""

import secrets
from collections.abc import Callable
from typing import Protocol

from relayauth.store_keys import key_of
from relayauth.windows import Windows

FORMAT = 1
"""The version of the stored format, in SQLite and in Redis. A store with a later format is refused
rather than misread."""


class Store(Windows, Protocol):
    """The state that workers and replicas share: records under keys, and sliding windows.

    Every method raises UnavailableError if the store cannot answer.
    """

    async def read(self, *keys: str) -> list[str | None]:
        """The value of each key; None if it is absent or has expired."""

    async def swap(self, key: str, old: str | None, new: str | None, ttl: float | None) -> bool:
        """Replace `old` by `new` in one step, if that is the value; None is absence.

        The new value lasts `ttl` seconds, or for good if that is None.
        """

    async def close(self) -> None: ...


async def check_writable(store: Store) -> None:
    """Raise UnavailableError unless the store can be both read and written.

    A store that can only be read serves no limit, confirmation or revocation.
    """
    key = key_of("ready", secrets.token_hex(8))
    await store.read(key)
    await store.swap(key, None, "1", 1)


async def stored_secret(store: Store, key: str, make: Callable[[], str]) -> str:
    """The secret under this key, which is the same for every replica.

    The first replica that needs it makes it.
    """
    while (secret := (await store.read(key))[0]) is None:
        await store.swap(key, None, make(), None)
    return secret
