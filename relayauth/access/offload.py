"""Long work in a thread, or in parts, so that one caller's large request holds up no other."""

import asyncio
import contextvars
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")

LARGE_RESULT = 2000
LARGE_MESSAGE = 10_000

_SMALL = 128
_CHARACTERS_AS_ONE_VALUE = 32
_SHORT_TURN = 0.0002
_A_SMALL_CALL = 0.008
_CONTAINERS = (dict, list)

# Not the loop's default pool, which tools and the reload share.
_threads = ThreadPoolExecutor(4, "relayauth-work")
_lock = threading.Lock()
_turns: list[float] = []


def is_large(value: Any, most: int = _SMALL) -> bool:
    """Whether JSON has more than so many values. It costs no more than counting that far."""
    waiting = [value]
    for one in waiting:
        if isinstance(one, str):
            most -= len(one) // _CHARACTERS_AS_ONE_VALUE
        elif isinstance(one, _CONTAINERS) and (most := most - len(one)) >= 0:
            waiting += one
            if isinstance(one, dict):
                waiting += one.values()
        if most < 0:
            return True
    return False


async def offload(work: Callable[[], T], *, when: bool = True) -> T:
    if not when:
        return work()
    run = _threads.submit(contextvars.copy_context().run, _in_short_turns, work)
    return await asyncio.wrap_future(run)


async def give_way(*, when: bool) -> None:
    """Between two long steps on the event loop. A small call takes many turns of the loop, so
    after `sleep(0)` it would still have to wait for both."""
    if when:
        await asyncio.sleep(_A_SMALL_CALL)


def _in_short_turns(work: Callable[[], T]) -> T:
    """The event loop gives up the interpreter's lock dozens of times in one request, and by default
    would wait 5 ms each time to get it back."""
    with _lock:
        _turns.append(sys.getswitchinterval())
        sys.setswitchinterval(min(_SHORT_TURN, _turns[0]))
    try:
        return work()
    finally:
        with _lock:
            usual = _turns.pop()
            if not _turns:
                sys.setswitchinterval(usual)
