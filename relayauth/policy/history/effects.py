"""What the calls of one action have to do with history. It is worked out once, at load."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from relayauth.core.expression import Path
from relayauth.policy.cedar.shapes import Reads
from relayauth.policy.spelling.kinds import Kind

if TYPE_CHECKING:
    from relayauth.policy.action import Action


class Counting(NamedTuple):
    """How an action's calls count towards one history."""

    is_sure: bool
    """Whether the calls surely count. It is False if only a tag of unknown origin says so."""
    condition: "Action | None"
    """The history's `when`, fitted to this action."""


class HistoryArgument(NamedTuple):
    """Where an action has an argument that a history uses, and how its text is spelt."""

    path: Path
    kinds: tuple[Kind, ...]
    """The kinds that the text is spelt as, so that one value is remembered in one way."""


@dataclass(frozen=True, eq=False)
class Effects:
    """The histories that an action's calls count towards or reset, and the arguments for that."""

    counts_towards: Mapping[str, Counting] = field(default_factory=dict)
    resets: tuple[str, ...] = ()
    arguments: Mapping[tuple[str, str], HistoryArgument] = field(default_factory=dict)
    """The arguments that histories use, by history and by the name in its definition."""
    reads: Reads | None = field(default_factory=dict)
    """All arguments that any of this rests on, as `Needs` has them."""
    waits_for_the_result: bool = False
    """Whether something is to be recorded when a call has succeeded."""

    @property
    def conditions(self) -> list["Action"]:
        return [own.condition for own in self.counts_towards.values() if own.condition]


NO_EFFECTS = Effects()
