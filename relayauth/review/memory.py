"""Sliding windows in memory, on a clock that a test case sets. They stand in for the store."""

from collections import defaultdict
from collections.abc import Sequence
from typing import TypeVar

from relayauth.windows import Step, Tallies, Tally, Window

T = TypeVar("T")


class MemoryWindows:
    """A store of sliding windows in memory, whose clock is the attribute `now`."""

    def __init__(self, now: float = 0) -> None:
        self.now = now
        self._amounts: dict[str, list[tuple[float, int]]] = defaultdict(list)
        self._members: dict[str, dict[str, float]] = defaultdict(dict)

    async def tallies(self, windows: Sequence[Window]) -> Tallies:
        return {window: self._tally(window) for window in windows}

    async def transact(self, step: Step[T]) -> T:
        result = step.work(tallies := await self.tallies(step.windows))
        for window, tally in tallies.items():
            if tally.is_cleared:
                self._amounts[window.key], self._members[window.key] = [], {}
            self._amounts[window.key] += [(self.now, amount) for amount in tally.new_amounts]
            self._members[window.key] |= dict.fromkeys(tally.new_members, self.now)
        return result

    def _tally(self, window: Window) -> Tally:
        edge = self.now - window.seconds
        amounts = [amount for time, amount in self._amounts[window.key] if time > edge]
        members = frozenset(text for text, time in self._members[window.key].items() if time > edge)
        return Tally(len(amounts) + len(members), sum(amounts), members)
