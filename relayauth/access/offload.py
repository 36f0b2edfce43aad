"""Long work in a thread, or in parts, so that one caller's large request holds up no other."""

import asyncio
import contextvars
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")

LARGE_RESULT = 2000
LARGE_MESSAGE = 10_000

_SMALL = 128
_CHARACTERS_AS_ONE_VALUE = 32
_TURNS_OF_A_SMALL_CALL = 32
_CONTAINERS = (dict, list)

# Not the loop's default pool, which tools and the reload share.
_threads = ThreadPoolExecutor(4, "relayauth-work")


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
    return await asyncio.wrap_future(_threads.submit(contextvars.copy_context().run, work))


async def give_way(*, when: bool = True) -> None:
    """Between two long steps on the event loop, so that another caller's small request can end."""
    for _ in range(_TURNS_OF_A_SMALL_CALL if when else 0):
        await asyncio.sleep(0)
