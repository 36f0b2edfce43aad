"""Long work in a thread, or in parts, so that one caller's large request holds up no other."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterable
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from relayauth.shares import SharedThreads

T = TypeVar("T")

LARGE_RESULT = 2000
LARGE_MESSAGE = 10_000

_SMALL = 128
_CHARACTERS_AS_ONE_VALUE = 32
_TURNS_OF_A_SMALL_CALL = 32
_SECONDS_AT_A_TIME = 0.01
_CONTAINERS = (dict, list)
_THREADS = 8

working_for: ContextVar[str | None] = ContextVar("relayauth.tenant", default=None)
"""The tenant whose share of the threads the work takes."""

# Not the loop's default pool, which name look-ups and the reload share.
_threads: WeakKeyDictionary[asyncio.AbstractEventLoop, SharedThreads] = WeakKeyDictionary()


def is_large(value: Any, most: int = _SMALL) -> bool:
    """Whether JSON has more than so many values. It costs no more than counting that far."""
    waiting = [value]
    for item in waiting:
        if isinstance(item, str):
            most -= len(item) // _CHARACTERS_AS_ONE_VALUE
        elif isinstance(item, _CONTAINERS) and (most := most - len(item)) >= 0:
            waiting += item
            if isinstance(item, dict):
                waiting += item.values()
        if most < 0:
            return True
    return False


async def offload(work: Callable[[], T], *, when: bool = True) -> T:
    if not when:
        return work()
    if (threads := _threads.get(loop := asyncio.get_running_loop())) is None:
        threads = _threads[loop] = SharedThreads(_THREADS, "relayauth-work")
    return await threads.run(working_for.get(), partial(copy_context().run, work))


async def paced(items: Iterable[T]) -> AsyncIterator[T]:
    """Yield the items, and now and then let other requests run.

    This is for a loop whose steps are each short, and which must stay on the event loop.
    """
    due = time.perf_counter() + _SECONDS_AT_A_TIME
    for item in items:
        if time.perf_counter() > due:
            await give_way()
            due = time.perf_counter() + _SECONDS_AT_A_TIME
        yield item


async def give_way(*, when: bool = True) -> None:
    """Let other tasks run between two long steps on the event loop.

    They get enough turns for another caller's small request to end.
    """
    for _ in range(_TURNS_OF_A_SMALL_CALL if when else 0):
        await asyncio.sleep(0)
