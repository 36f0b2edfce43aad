"""Sliding windows, which hold all that is counted: history, rate limits and session limits.

A store keeps the windows. It runs a Step on some of them as if no other step ran meanwhile, in any
worker or replica. So a call can be judged and recorded at once.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, Literal, NamedTuple, Protocol, TypeVar

T = TypeVar("T")


class Window(NamedTuple):
    """What has been recorded under one key in the last so many seconds."""

    key: str
    kind: Literal["amounts", "uses", "members", "index"]
    """What the window holds. `amounts` are added up, and `uses` are counted against `limit`.
    `members` are a set of texts. An `index` is such a set too, of which only the size is read."""
    seconds: float
    limit: int = 0


@dataclass(slots=True)
class Tally:
    """What a window holds. A step changes it by the methods, and the store keeps the changes."""

    entries: int = 0
    total: int = 0
    members: frozenset[str] = frozenset()
    wait: float = 0
    """The seconds until there is room for another use, in a window of `uses` that is full."""
    is_cleared: bool = False
    new_amounts: list[int] = field(default_factory=list)
    new_members: set[str] = field(default_factory=set)
    """The members that a step has added. They include any that were there already, whose time
    begins anew."""

    @property
    def is_changed(self) -> bool:
        return self.is_cleared or bool(self.new_amounts or self.new_members)

    def add(self, amount: int) -> None:
        self.entries += 1
        self.total += amount
        self.new_amounts.append(amount)

    def join(self, members: Iterable[str]) -> None:
        joining = frozenset(members)
        self.entries += len(joining - self.members)
        self.members |= joining
        self.new_members |= joining

    def renew(self, member: str) -> None:
        """Begin anew the time of a member that an index has already.

        An index's members are not read, so `join` would count the member as a new one.
        """
        self.new_members.add(member)

    def clear(self) -> None:
        self.entries, self.total, self.members, self.is_cleared = 0, 0, frozenset(), True
        self.new_amounts, self.new_members = [], set()


Tallies = Mapping[Window, Tally]


class Step(NamedTuple, Generic[T]):
    """Work on some windows, which the store does atomically."""

    tenant: str
    """The tenant whose windows they are. It is empty for windows that belong to no tenant."""
    windows: Sequence[Window]
    work: Callable[[Tallies], T]
    """The function that reads and changes the tallies. It may be run several times, and in a
    thread. Only its last run counts, so it must change nothing but the tallies. If it raises, it
    must not have changed those either."""
    is_slow: bool = False
    """Whether the work would hold up the event loop."""


class Windows(Protocol):
    """A store of sliding windows.

    Both methods raise UnavailableError if the store cannot answer.
    """

    async def tallies(self, windows: Sequence[Window]) -> Tallies:
        """What the windows hold at one moment."""

    async def transact(self, step: Step[T]) -> T:
        """The result of the step's work, once its changes are stored."""


class Mark(NamedTuple):
    """One stored entry of a window of amounts.

    Each has the running total of its key. So the first and the last entry in the window give the
    window's total, however many lie between them.
    """

    number: int
    total_before: int
    total_after: int


def tally_between(first: Mark, last: Mark) -> Tally:
    return Tally(last.number - first.number + 1, last.total_after - first.total_before)


def marks_after(last: Mark | None, amounts: Iterable[int]) -> list[Mark]:
    """The entries to store for new amounts, which continue the running total of `last`."""
    marks, latest = [], last or Mark(0, 0, 0)
    for amount in amounts:
        latest = Mark(latest.number + 1, latest.total_after, latest.total_after + amount)
        marks.append(latest)
    return marks


def first_used_up(tallies: Tallies, limits: Iterable[Window]) -> Window | None:
    """The first of the limits that has no room for another use, if there is one."""
    return next((window for window in limits if tallies[window].entries >= window.limit), None)


async def use_one(store: Windows, limit: Window) -> float | None:
    """Count one use of a limit that belongs to no tenant, and return None.

    If the limit is used up, count nothing and return the seconds until there is room.
    """

    def work(tallies: Tallies) -> float | None:
        if first_used_up(tallies, [limit]):
            return tallies[limit].wait
        tallies[limit].add(1)
        return None

    return await store.transact(Step("", [limit], work))
