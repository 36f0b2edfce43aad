"""The one way to merge concurrent work: all who want the same thing wait for one task."""

import asyncio
import contextvars
from collections.abc import Callable, Coroutine, Hashable, Sequence
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class SingleFlight(Generic[T]):
    """Runs the work for a key once, however many ask for it while it is under way.

    The work runs in a task of its own, so an asker who hangs up does not fail the others.
    """

    def __init__(self, *, isolated: bool = False) -> None:
        """`isolated` work gets an empty context, so it cannot act as the first asker's caller."""
        self._isolated = isolated
        self._latest: dict[Hashable, asyncio.Task[T]] = {}
        self._tasks: set[asyncio.Task[T]] = set()

    def running(self, key: Hashable) -> asyncio.Task[T] | None:
        return self._latest.get(key)

    def start(self, key: Hashable, work: Callable[[], Coroutine[Any, Any, T]]) -> asyncio.Task[T]:
        """The task that is under way for the key, or else a new one."""
        return self._latest.get(key) or self.start_anew([key], work())

    def start_anew(self, keys: Sequence[Hashable], work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Start the work in one new task that stands for all of the keys.

        Later askers get this task in place of any earlier one.
        """
        task = asyncio.create_task(work, context=contextvars.Context() if self._isolated else None)
        self._latest |= dict.fromkeys(keys, task)
        self._tasks.add(task)
        task.add_done_callback(lambda done: self._finish(keys, done))
        return task

    async def run(self, key: Hashable, work: Callable[[], Coroutine[Any, Any, T]]) -> T:
        """Wait for the result of the key's task, which is started if none is under way."""
        return await asyncio.shield(self.start(key, work))

    async def join(self, key: Hashable) -> None:
        """Wait for the work if it is under way."""
        if task := self._latest.get(key):
            await asyncio.shield(task)

    def forget(self, key: Hashable) -> None:
        """Make later askers for the key start a new task.

        Any task that is under way goes on for those who wait for it.
        """
        self._latest.pop(key, None)

    def cancel(self) -> list[asyncio.Task[T]]:
        """Cancel every task, and return the tasks so that the caller can wait for their end."""
        for task in self._tasks:
            task.cancel()
        return list(self._tasks)

    def _finish(self, keys: Sequence[Hashable], task: asyncio.Task[T]) -> None:
        self._tasks.discard(task)
        for key in keys:
            if self._latest.get(key) is task:
                del self._latest[key]
        if not task.cancelled():
            task.exception()  # marks it as retrieved, in case nobody is waiting any more
