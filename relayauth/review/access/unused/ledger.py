"""What one person or one client held in the period, and why each grant has to be kept."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from relayauth.review.access.unused.grants import NO_GRANTS, Privilege, Privileges

Standing = Literal["needed", "cannot tell", "restricts"]

EVERY_LINE = math.inf


class Kept(NamedTuple):
    standing: Standing
    why: str
    is_a_choice: bool = False
    """Whether another grant would have done in its place, in the line that it was kept for."""

    @property
    def is_certain(self) -> bool:
        return self.standing == "needed" and not self.is_a_choice


@dataclass(slots=True, eq=False)
class Ledger:
    held: set[Privilege] = field(default_factory=set)
    outright_scopes: set[Privilege] = field(default_factory=set)
    """The scopes that some token had without a broader scope that implies them."""
    brought: dict[Privilege, frozenset[Privilege]] = field(default_factory=dict)
    kept: dict[Privilege, Kept] = field(default_factory=dict)
    doubts: dict[str, Privileges] = field(default_factory=dict)
    """By the reason why some lines cannot be decided again, what those may have needed."""
    revision: int = 0
    """It changes with the set of grants in `kept`."""
    changed_at: float = 0
    """The number of the line at which that set last changed, in this reading of the log."""
    unchecked_up_to: float = EVERY_LINE
    """The lines up to this number have not been decided with the set as it is now."""

    def keep(self, grant: Privilege, kept: Kept, line: float) -> None:
        if (earlier := self.kept.get(grant)) is None:
            self.revision += 1
            self.changed_at = max(self.changed_at, line)
        if earlier is None or (kept.is_certain and not earlier.is_certain):
            self.kept[grant] = kept

    def doubt(self, grants: Privileges, why: str) -> None:
        self.doubts[why] = self.doubts.get(why, NO_GRANTS) | grants

    def must_check(self, line: int) -> bool:
        return line < self.unchecked_up_to or self.changed_at > 0

    def forget_choices(self) -> None:
        """Stop keeping the grants for which another would have done, so they are chosen anew.

        A grant that later lines could not do without may serve the earlier lines as well.
        """
        for grant in [grant for grant, kept in self.kept.items() if kept.is_a_choice]:
            del self.kept[grant]
            self.revision += 1
            self.changed_at = EVERY_LINE

    def keep_what_is_in_doubt(self, restricting: Privileges) -> None:
        for grant in self.held - self.kept.keys():
            reasons = [why for why, grants in self.doubts.items() if self._is_in(grant, grants)]
            if reasons:
                self.keep(grant, Kept("cannot tell", reasons[0]), EVERY_LINE)
            elif self._is_in(grant, restricting):
                why = "a policy holds it against the caller, who might get more without it"
                self.keep(grant, Kept("restricts", why), EVERY_LINE)

    def begin_a_reading(self) -> bool:
        """Prepare for another reading of the log, and say whether this ledger needs one."""
        self.unchecked_up_to, self.changed_at = self.changed_at, 0
        return self.unchecked_up_to > 0

    def keep_what_comes_with_the_kept(self) -> None:
        """Also keep each role or scope that a kept one implies, since it cannot be taken away."""
        for grant, kept in sorted(self.kept.items(), key=lambda item: item[1].standing != "needed"):
            for other in self.held.intersection(self.brought.get(grant, ())):
                if other.kind == grant.kind != "group":
                    self.kept.setdefault(other, Kept(kept.standing, f"it comes with {grant}"))

    def in_place_of(self, unused: Privilege) -> list[Privilege]:
        """Return the kept roles or scopes that must be granted directly if the unused one goes."""
        if unused.kind == "group":
            return []
        lost = self.kept.keys() & self.brought.get(unused, ())
        return [grant for grant in self.broadest(self.kept) if grant in lost]

    def only_through(self, grant: Privilege) -> list[Privilege]:
        """Return the broader scopes that gave this one, if no token had it without them."""
        if grant.kind != "scope" or grant in self.outright_scopes:
            return []
        return sorted(own for own in self.outright_scopes if grant in self.brought.get(own, ()))

    def broadest(self, grants: Iterable[Privilege]) -> list[Privilege]:
        """Return those of the grants that no other among them implies."""
        among = set(grants)
        implied = {
            other
            for grant in self.brought.keys() & among
            for other in self.brought[grant]
            if grant not in self.brought.get(other, [other])
        }
        return sorted(among - implied)

    def _is_in(self, grant: Privilege, grants: Privileges) -> bool:
        """Whether a grant, or something held only by way of it, is among `grants`.

        A group counts for all that it is nested in. An implied role does not count, as it has its
        own entry.
        """
        brought = self.brought.get(grant, frozenset())
        only_through_it = (
            other for other in brought if other.kind == "group" or grant.kind == "group"
        )
        return grant in grants or any(other in grants for other in only_through_it)
