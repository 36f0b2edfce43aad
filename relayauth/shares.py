"""A pool of threads or connections, of which no tenant can take all."""

import asyncio
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from typing import TypeVar

T = TypeVar("T")


class Shares:
    """Shares out a fixed number of places among owners, such as tenants.

    An owner gets a further place only while it holds fewer than are free. So one owner can hold
    half of the places, a second half of the rest, and so on.
    """

    def __init__(self, size: int) -> None:
        self._free = size
        self._held: Counter[Hashable] = Counter()
        self._waiting: dict[Hashable, deque[asyncio.Future[None]]] = {}

    @asynccontextmanager
    async def place(self, owner: Hashable) -> AsyncIterator[None]:
        await self.take(owner)
        try:
            yield
        finally:
            self.give_back(owner)

    async def take(self, owner: Hashable) -> None:
        """Take a place for the owner, waiting until it may have one."""
        if not self._waiting and self.has_room_for(owner):
            self.take_now(owner)
            return
        turn: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._waiting.setdefault(owner, deque()).append(turn)
        self._hand_out()
        try:
            await turn
        except asyncio.CancelledError:
            if not turn.cancelled():
                self.give_back(owner)
            elif turn in (queue := self._waiting.get(owner, deque())):
                queue.remove(turn)
            raise

    def has_room_for(self, owner: Hashable) -> bool:
        return self._held[owner] < self._free

    def take_now(self, owner: Hashable) -> None:
        """Take a place without waiting.

        Call this only once `has_room_for` has said yes. It is for a pool that refuses in place of
        waiting.
        """
        self._free -= 1
        self._held[owner] += 1

    def give_back(self, owner: Hashable) -> None:
        self._free += 1
        self._held[owner] -= 1
        if not self._held[owner]:
            del self._held[owner]
        self._hand_out()

    def _hand_out(self) -> None:
        """Give free places to waiting owners: those that hold the fewest first, each in turn."""
        while self._waiting:
            owner = min(self._waiting, key=lambda waiter: self._held[waiter])
            if not self.has_room_for(owner):
                return
            queue = self._waiting.pop(owner)
            if queue and not (turn := queue.popleft()).cancelled():
                self.take_now(owner)
                turn.set_result(None)
            if queue:
                self._waiting[owner] = queue


class SharedThreads:
    """A pool of threads, of which no owner can take all.

    A thread cannot be stopped, so it counts against its owner until its work ends.
    """

    def __init__(self, size: int, name: str) -> None:
        self._shares = Shares(size)
        self._threads = ThreadPoolExecutor(size, name)

    async def run(self, owner: Hashable, work: Callable[[], T]) -> T:
        loop = asyncio.get_running_loop()

        def give_back(_running: object) -> None:
            with suppress(RuntimeError):  # the event loop has ended meanwhile
                loop.call_soon_threadsafe(self._shares.give_back, owner)

        await self._shares.take(owner)
        try:
            running = self._threads.submit(work)
        except RuntimeError:  # the system has no thread to give
            self._shares.give_back(owner)
            raise
        running.add_done_callback(give_back)
        return await asyncio.wrap_future(running)
