"""Runs the many evaluations of one request a few at a time, and loads their entities in step."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Sequence
from typing import NamedTuple, TypeVar

from relayauth.access.gathering import GatheredCall
from relayauth.access.loader import Loader
from relayauth.access.offload import give_way
from relayauth.config.limits import LOADED_ENTITIES, LOADED_LEVELS
from relayauth.policy.plans.entities import Fetch, Found

T = TypeVar("T")

_MOST_AT_ONCE = 50
_VALUES_AT_ONCE = 2000


async def in_chunks(items: Sequence[T], weight: int) -> AsyncIterator[Sequence[T]]:
    """Yield the items in chunks, and give other requests a turn between two chunks.

    `weight` is the weight of the heaviest item. The greater it is, the smaller the chunks are.
    """
    size = max(1, min(_MOST_AT_ONCE, _VALUES_AT_ONCE // weight))
    for start in range(0, len(items), size):
        await give_way(when=start > 0)
        yield items[start : start + size]


async def together(work: Sequence[Awaitable[T]]) -> list[T]:
    """Await all the work concurrently, and return the results in order.

    All of it ends before the first error is raised, so nothing is left running.
    """
    if len(work) == 1:
        return [await work[0]]
    results: list[T] = []
    for outcome in await asyncio.gather(*work, return_exceptions=True):
        if isinstance(outcome, BaseException):
            raise outcome
        results.append(outcome)
    return results


class SharedRows:
    """The rows that one subject's evaluations have loaded. Each row is asked for once."""

    def __init__(self, fetch: Fetch) -> None:
        self._fetch = fetch
        self._rows: dict[str, Found] = defaultdict(dict)

    async def fetch(self, type_: str, ids: list[str], fresh: bool) -> Found:
        rows = self._rows[type_]
        new = [id_ for id_ in ids if id_ not in rows]
        for start in range(0, len(new), LOADED_ENTITIES):
            rows |= await self._fetch(type_, new[start : start + LOADED_ENTITIES], fresh)
        return {id_: rows[id_] for id_ in ids}


class Loading(NamedTuple):
    """One call whose entities are being loaded, with the loader that does it."""

    call: GatheredCall
    loader: Loader
    shared: SharedRows
    """The rows that the loader's own fetch reads from."""


async def load_in_step(loadings: Sequence[Loading]) -> None:
    """Load the entities of several calls together, one level of related entities at a time.

    Each source is then asked once for a level, and not once for each call.
    """
    for _ in range(LOADED_LEVELS):
        levels = [
            (loading, level)
            for loading in loadings
            if (
                level := await loading.loader.next_level(
                    loading.call.wanted, slow=loading.call.is_large
                )
            )
        ]
        if not (loadings := [loading for loading, _ in levels]):
            return
        wanted: dict[tuple[SharedRows, str], set[str]] = defaultdict(set)
        for (_, loader, shared), level in levels:
            for entity in level:
                wanted[shared, entity.type].add(loader.as_written(entity))
        await together(
            [shared.fetch(type_, sorted(ids), False) for (shared, type_), ids in wanted.items()]
        )
        for loading, level in levels:
            await loading.loader.load_level(level)
