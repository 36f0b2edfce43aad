"""Each tenant's list of requests. It holds ids, hashes and times, and nothing of a call."""

import asyncio
import json
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from relayauth.consent.storage.encrypted import unversioned, versioned
from relayauth.state.store import Store
from relayauth.store_keys import key_of

_LASTS = 10 * 86400
"""For how many seconds a tenant's list is kept. That is longer than any request is kept, so that
only the list of a tenant who is gone expires."""


class IndexEntry(NamedTuple):
    """One request in a tenant's list, with what the sweeper needs to know of it."""

    id: str
    owner: str
    """A hash of the requester's subject."""
    call: str
    """A hash of the caller, the client, the tool and the arguments."""
    expires_at: float
    due: float
    """When the sweeper next looks at the request."""
    announced: int = 0
    """How many of the request's events the webhook is done with."""
    attempts: int = 0
    """How often the next event has been sent in vain."""


Change = Callable[[list[IndexEntry]], Awaitable[list[IndexEntry]]]


class Index:
    """Each tenant's list of requests, which is one record in the store.

    Replicas agree through that record on which request stands for a call.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._turns: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def read(self, tenant: str) -> list[IndexEntry]:
        (entries,) = await self.read_each([tenant])
        return entries

    async def read_each(self, tenants: Sequence[str]) -> list[list[IndexEntry]]:
        return list(map(_entries_in, await self._store.read(*map(_key, tenants))))

    async def change(self, tenant: str, change: Change) -> None:
        """Replace a tenant's entries with what `change` makes of them, atomically.

        `change` is called again whenever another replica has written first. It must not change the
        index itself, since it would wait for its own turn to end.
        """
        async with self._turns[tenant]:
            while True:
                (old,) = await self._store.read(_key(tenant))
                before = _entries_in(old)
                if (after := await change(before)) == before:
                    return
                new = versioned(json.dumps(after, separators=(",", ":"))) if after else None
                if await self._store.swap(_key(tenant), old, new, _LASTS):
                    return

    async def change_entry(
        self, tenant: str, id_: str, change: Callable[[IndexEntry], IndexEntry | None]
    ) -> None:
        """Change the entry with that id. An entry for which `change` gives None is removed."""

        async def among(entries: list[IndexEntry]) -> list[IndexEntry]:
            changed = (change(entry) if entry.id == id_ else entry for entry in entries)
            return [entry for entry in changed if entry]

        await self.change(tenant, among)


def _key(tenant: str) -> str:
    return key_of("approval", tenant, "index")


def _entries_in(text: str | None) -> list[IndexEntry]:
    """Parse a stored list. Any members that a later release has added to an entry are ignored."""
    stored = json.loads(unversioned(text)) if text else []
    return [IndexEntry(*entry[: len(IndexEntry._fields)]) for entry in stored]
