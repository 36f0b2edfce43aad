"""Many evaluations in one request: a few at a time, and with their loads merged."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Sequence
from typing import TypeVar

from relayauth.config.limits import LOADED_ENTITIES
from relayauth.policy.plans.entities import Fetch, Found

T = TypeVar("T")

_MOST_AT_ONCE = 50
_VALUES_AT_ONCE = 2000
_TURNS = 16  # another caller's request needs about so many of the event loop


async def in_chunks(items: Sequence[T], weight: int) -> AsyncIterator[Sequence[T]]:
    """`weight` is that of the heaviest. Other requests get their turn between two chunks."""
    size = max(1, min(_MOST_AT_ONCE, _VALUES_AT_ONCE // weight))
    for start in range(0, len(items), size):
        for _ in range(_TURNS if start else 0):
            await asyncio.sleep(0)
        yield items[start : start + size]


async def together(work: Sequence[Awaitable[T]]) -> list[T]:
    """All of it ends before the first error is raised, so none is left running."""
    if len(work) == 1:
        return [await work[0]]
    results: list[T] = []
    for outcome in await asyncio.gather(*work, return_exceptions=True):
        if isinstance(outcome, BaseException):
            raise outcome
        results.append(outcome)
    return results


class MergedLoads:
    """What is asked for in one turn of the event loop is loaded as one batch, and each row once."""

    def __init__(self, fetch: Fetch) -> None:
        self._fetch = fetch
        self._rows: dict[str, Found] = defaultdict(dict)
        self._waiting: dict[str, tuple[set[str], asyncio.Task[None]]] = {}

    async def fetch(self, type_: str, ids: list[str], fresh: bool) -> Found:
        rows = self._rows[type_]
        if new := [id_ for id_ in ids if id_ not in rows]:
            if type_ not in self._waiting:
                self._waiting[type_] = set(), asyncio.create_task(self._load(type_, fresh))
            wanted, load = self._waiting[type_]
            wanted.update(new)
            await load
        return {id_: rows[id_] for id_ in ids}

    async def _load(self, type_: str, fresh: bool) -> None:
        wanted = sorted(self._waiting.pop(type_)[0])
        for start in range(0, len(wanted), LOADED_ENTITIES):
            batch = wanted[start : start + LOADED_ENTITIES]
            self._rows[type_] |= await self._fetch(type_, batch, fresh)
