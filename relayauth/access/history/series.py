"""A series is a history under one key, such as one person's refunds. Windows store it."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from relayauth.config.history import History
from relayauth.config.limits import HISTORY_ENTRIES, HISTORY_KEYS, HISTORY_MEMBERS
from relayauth.core.values import LONG_MAX, Decimal, Value
from relayauth.policy.cedar.shapes import Scalar, Shape, Unknown
from relayauth.store_keys import key_of
from relayauth.windows import Tallies, Window

UNITS = 10_000
"""A sum is kept in ten-thousandths, as Cedar's decimal is, whatever its type."""

Key = Mapping[str, str | None]
"""Which of an owner's series is meant: the value of each part of `per` that the SeriesOwner does
not fix. None stands for a value that is absent."""


class Addition(NamedTuple):
    """What one call, or the rows of one result, add to a series."""

    amount: int = 0
    members: frozenset[str] = frozenset()
    unsettled: str | None = None
    """Why it is not known what they add. The text is stored, so it quotes no value."""

    def beyond(self, earlier: "Addition") -> "Addition":
        """What is left to add, if the same call has added `earlier` already."""
        return Addition(max(0, self.amount - earlier.amount), self.members, self.unsettled)


NOTHING = Addition()


class SeriesOwner(NamedTuple):
    """All the series of one history that belong to one subject, or else to a whole tenant."""

    name: str
    definition: History
    prefix: str

    @classmethod
    def of(cls, name: str, definition: History, tenant: str, subject: str) -> "SeriesOwner":
        whose = ("subject", subject) if "subject" in definition.per else ("tenant",)
        return cls(name, definition, key_of("history", tenant, name, definition.kind, *whose))

    @property
    def has_many_keys(self) -> bool:
        return any(part != "subject" for part in self.definition.per)

    @property
    def keys(self) -> Window:
        """The window that lists the keys which are in use, each as JSON."""
        return Window(f"{self.prefix}:keys", "index", self.definition.within)

    @property
    def doubts(self) -> Window:
        """The window of reasons why all of the owner's series are unknown.

        While it holds a reason, every one of them is unknown.
        """
        return Window(f"{self.prefix}:unknown", "members", self.definition.within)

    def series(self, key: Key) -> "Series":
        kind, seconds = self.definition.kind, self.definition.within
        text = json.dumps(key, sort_keys=True) if key else ""
        name = f"{self.prefix}:{hashlib.sha256(text.encode()).hexdigest()[:32] if key else 'all'}"
        return Series(
            self.name,
            text,
            Window(name, "members" if kind == "values" else "amounts", seconds),
            Window(f"{name}:unknown", "members", seconds),
            self.keys if key else None,
            self.doubts if key else None,
        )


class Series(NamedTuple):
    """One history under one key, with the windows that store it."""

    name: str
    key: str
    """The Key as JSON. It is empty if the owner has only this series."""
    entries: Window
    doubts: Window
    """The window of reasons why the value is unknown. While it holds one, the value is unknown."""
    keys: Window | None
    doubts_of_all: Window | None

    @property
    def windows(self) -> Iterator[Window]:
        return filter(None, (self.entries, self.doubts, self.keys, self.doubts_of_all))

    def why_unknown(self, tallies: Tallies) -> str | None:
        of_all = tallies[self.doubts_of_all].members if self.doubts_of_all else frozenset()
        return min(tallies[self.doubts].members | of_all, default=None)

    def total(self, tallies: Tallies, own: Addition, earlier: Addition) -> int | Unknown:
        """The value of a count or a sum, with the call's `own` addition.

        `earlier` is what the same call has added already.
        """
        new = own.beyond(earlier)
        if why := self.why_unknown(tallies) or new.unsettled or self._why_full(tallies, new):
            return Unknown(self.name, why)
        # What the call added earlier may have left the window since.
        return max(tallies[self.entries].total + new.amount, own.amount)

    def members(self, tallies: Tallies, earlier: Addition) -> frozenset[str] | Unknown:
        """The value of a set, without the members that the call itself has added `earlier`."""
        if why := self.why_unknown(tallies):
            return Unknown(self.name, why)
        return tallies[self.entries].members - earlier.members

    def record(self, tallies: Tallies, addition: Addition) -> Addition:
        """Add to the series, and return the part of the addition that is new.

        An addition for which there is no room makes the value unknown.
        """
        if addition == NOTHING:
            return NOTHING
        if self.doubts_of_all and (why := self._why_no_new_key(tallies)):
            tallies[self.doubts_of_all].join([why])
            return NOTHING
        why = addition.unsettled or self._why_full(tallies, addition)  # before its key takes room
        if self.keys and self._is_new(tallies):
            tallies[self.keys].join([self.key])
        elif self.keys:
            tallies[self.keys].renew(self.key)
        if why:
            tallies[self.doubts].join([why])
            return NOTHING
        new = Addition(addition.amount, addition.members - tallies[self.entries].members)
        if addition.amount:
            tallies[self.entries].add(addition.amount)
        tallies[self.entries].join(addition.members)
        return new

    def clear(self, tallies: Tallies) -> None:
        tallies[self.entries].clear()
        tallies[self.doubts].clear()

    def _why_full(self, tallies: Tallies, addition: Addition) -> str | None:
        held = tallies[self.entries]
        if addition.amount and held.entries >= HISTORY_ENTRIES:
            return f"it has had over {HISTORY_ENTRIES:,} entries"
        if addition.members and len(held.members | addition.members) > HISTORY_MEMBERS:
            return f"it has had over {HISTORY_MEMBERS:,} members"
        return None if addition == NOTHING else self._why_no_new_key(tallies)

    def _is_new(self, tallies: Tallies) -> bool:
        return not (tallies[self.entries].entries or tallies[self.doubts].entries)

    def _why_no_new_key(self, tallies: Tallies) -> str | None:
        if self.keys and self._is_new(tallies) and tallies[self.keys].entries >= HISTORY_KEYS:
            return f"it has had over {HISTORY_KEYS:,} keys"
        return None


def sum_in_cedar(name: str, units: int, shape: Shape) -> Value | Unknown:
    """A stored sum as a Cedar value of that shape, or Unknown if it does not fit.

    A sum is never rounded.
    """
    whole, fraction = divmod(units, UNITS)
    is_decimal = shape == Scalar("decimal")
    if (units if is_decimal else whole) > LONG_MAX:
        return Unknown(name, "its sum is too large for Cedar")
    if is_decimal:
        return Decimal(units)
    return Unknown(name, "its sum has a fraction, and its type is Long") if fraction else whole
