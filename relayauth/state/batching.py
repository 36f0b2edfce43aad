"""Steps that need the same windows take turns in batches, so that they share one write."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, TypeVar

from relayauth.errors import UnavailableError
from relayauth.windows import Step, Tallies, Window

T = TypeVar("T")

_MOST_STEPS = 64
"""A batch is judged in one go, and must not hold up other requests for long."""


@dataclass(slots=True)
class _Waiting:
    """A step that waits to be stored, with the future through which it gets its answer."""

    step: Step[Any]
    needs: frozenset[Hashable]
    answer: "asyncio.Future[Any]"
    result: Any = None
    error: Exception | None = None


class StepBatch:
    """Steps that are stored together. Each sees the changes of those before it."""

    def __init__(self, lane: Hashable) -> None:
        self.lane = lane
        self.members: list[_Waiting] = []
        self._by_key: dict[str, Window] = {}

    @property
    def windows(self) -> list[Window]:
        return list(self._by_key.values())

    @property
    def is_slow(self) -> bool:
        return any(member.step.is_slow for member in self.members)

    def take(self, waiting: _Waiting) -> bool:
        """Add a step to the batch if it fits, and say whether it did.

        It does not fit a full batch, or one that has another window under one of its keys. A reload
        can change a window's length, and one batch has each key in only one way.
        """
        windows, by_key = waiting.step.windows, self._by_key
        if len(self.members) == _MOST_STEPS or any(
            by_key.get(window.key, window) != window for window in windows
        ):
            return False
        self.members.append(waiting)
        by_key.update((window.key, window) for window in windows)
        return True

    def work_on(self, tallies: Tallies) -> None:
        """Run each step's work, but not for a request that has been cancelled."""
        for member in self.members:
            if not member.answer.cancelled():
                try:
                    member.result, member.error = member.step.work(tallies), None
                except Exception as error:
                    member.error = error


class Batcher:
    """Gathers steps into batches, and has each batch stored.

    A step runs at once, unless a batch is under way that needs something which it needs too.
    """

    def __init__(self, store: Callable[[StepBatch], Awaitable[None]]) -> None:
        """`store` has the batch work on the present tallies, and keeps their changes."""
        self._store = store
        self._waiting: dict[Hashable, list[_Waiting]] = {}
        self._in_use: set[Hashable] = set()
        self._running: set[asyncio.Task[None]] = set()

    async def run(self, step: Step[T], lane: Hashable, needs: Iterable[Hashable]) -> T:
        """Run a step in a batch, and return its result once the batch is stored.

        Only steps of one `lane` share a batch, and only they may have `needs` in common.
        """
        answer: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        waiting = _Waiting(step, frozenset(needs), answer)
        if self._in_use.isdisjoint(waiting.needs) and not self._is_awaited(lane, waiting.needs):
            self._start(lane, [waiting])
        else:
            self._waiting.setdefault(lane, []).append(waiting)
        return await answer

    async def finish(self) -> None:
        while self._running:
            await asyncio.wait(self._running)

    def _is_awaited(self, lane: Hashable, needs: frozenset[Hashable]) -> bool:
        """Whether a step that is waiting already needs one of these things.

        A step that needs two things would wait for ever if later ones took each in turn.
        """
        return any(not needs.isdisjoint(other.needs) for other in self._waiting.get(lane, ()))

    def _start(self, lane: Hashable, candidates: Sequence[_Waiting]) -> None:
        """Start one batch of the candidates that can run now. The others go on waiting."""
        batch, held_back = StepBatch(lane), set[Hashable]()
        for waiting in candidates:
            is_free = self._in_use.isdisjoint(waiting.needs) and held_back.isdisjoint(waiting.needs)
            if not waiting.answer.done() and not (is_free and batch.take(waiting)):
                held_back |= waiting.needs
                self._waiting.setdefault(lane, []).append(waiting)
        if batch.members:
            needs = frozenset[Hashable]().union(*(member.needs for member in batch.members))
            self._in_use |= needs
            task = asyncio.create_task(self._carry_out(batch, needs))
            self._running.add(task)
            task.add_done_callback(self._running.discard)

    async def _carry_out(self, batch: StepBatch, needs: frozenset[Hashable]) -> None:
        failure: Exception | None = UnavailableError("the state store was closed")
        try:
            await self._store(batch)
            failure = None
        except Exception as error:
            failure = error
        finally:
            self._in_use -= needs
            behind = self._waiting.pop(batch.lane, [])
            # Those behind a store that is down would each wait for a timeout of their own.
            for member in (*batch.members, *(behind if failure else ())):
                if member.answer.done():
                    continue
                if error_of_member := failure or member.error:
                    member.answer.set_exception(error_of_member)
                else:
                    member.answer.set_result(member.result)
            self._start(batch.lane, _tenants_in_turn(behind))


def _tenants_in_turn(queue: Sequence[_Waiting]) -> list[_Waiting]:
    """The queue in a fair order: each tenant's first step, then each one's second, and so on.

    A flood of steps thus delays only its own tenant.
    """
    by_tenant: dict[str, list[_Waiting]] = {}
    for waiting in queue:
        by_tenant.setdefault(waiting.step.tenant, []).append(waiting)
    rounds = zip_longest(*by_tenant.values())
    return [waiting for round_ in rounds for waiting in round_ if waiting is not None]
