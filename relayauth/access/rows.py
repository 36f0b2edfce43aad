"""Rows and guarded fields, filtered for one caller."""

import operator
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress, product
from typing import Any, TypeVar

from relayauth.access.principal import Principal
from relayauth.access.row_tests import NO_UNKNOWNS, RowTest, unknown_in
from relayauth.config.fields import loosely
from relayauth.config.model import Rows
from relayauth.policy.cedar.values import Entity
from relayauth.policy.operation import ROW_VIEW
from relayauth.policy.plans.entities import Entities
from relayauth.policy.plans.predicate import Row
from relayauth.policy.results.attributes import read_rows, sound_rows
from relayauth.policy.results.guarded import GuardedField
from relayauth.policy.results.layout import Layout

_AT_A_TIME = 500
"""Rows are gone through once for each attribute, and so many stay in the processor's cache."""

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


class _OnDemand(dict[K, V]):
    """Each value is made when it is first asked for. A `functools.cache` is slow to set up."""

    def __init__(self, make: Callable[[K], V]) -> None:
        self._make = make

    def __missing__(self, key: K) -> V:
        return self.setdefault(key, self._make(key))


class WithheldError(Exception):
    """The result cannot be given at all. The message is for the operator and holds no data."""


class _LeftOutError(WithheldError):
    """One object cannot be given. If it is in an item of a list, that item is left out."""


class ForbiddenError(_LeftOutError):
    """The result is one object, and the caller may not see it."""


@dataclass
class RowCounts:
    kept: int = 0
    dropped: int = 0
    fields_removed: int = 0
    faults: Counter[str] = field(default_factory=Counter)
    doubts: Counter[str] = field(default_factory=Counter)
    """The related entities that could not be had, each with how many rows and fields it cost."""


@dataclass(frozen=True, slots=True)
class Filtered:
    value: Any
    counts: RowCounts
    withheld: WithheldError | None = None


def rows_at(value: Any, path: tuple[str, ...]) -> Iterator[Row]:
    if isinstance(value, list):
        for item in value:
            yield from rows_at(item, path)
    elif isinstance(value, dict):
        yield from rows_at(value.get(path[0]), path[1:]) if path else [value]


class RowFilter:
    """Filters one result. It may run in a thread."""

    def __init__(
        self,
        principal: Principal,
        places: Sequence[Rows],
        now: float,
        layout: Layout,
        loaded: Entities | None = None,
    ) -> None:
        self._principal = principal
        self._entities = principal.engine.settings.entities
        # Outer rows first: rows inside one that is dropped are then not counted as kept.
        self._places = sorted(places, key=lambda place: len(place.path))
        self._layout: dict[tuple[str, ...], Layout] = _OnDemand(lambda path: layout.at(*path))
        entities = loaded or Entities(principal.engine.settings)
        self._test: dict[tuple[str, str | None, frozenset[str]], RowTest] = _OnDemand(
            lambda which: RowTest(principal, *which, now, entities)
        )
        self._guarded: dict[Rows, dict[str, GuardedField]] = {}
        self._by_unknowns: dict[Rows, dict[frozenset[str], list[Row]]] = {}
        self.counts = RowCounts()

    @property
    def uses_cedar(self) -> bool:
        """Whether some test could not be compiled."""
        return any(test.uses_cedar for test in self._tests)

    @property
    def loads_entities(self) -> bool:
        return any(test.loads_entities for test in self._tests)

    @cached_property
    def _tests(self) -> list[RowTest]:
        return [
            self._test[place.entity, name, NO_UNKNOWNS]
            for place in self._places
            for name in (None, *self._entities[place.entity].guarded)
        ]

    def wanted(self, result: Any) -> Iterator[Entity]:
        """The related entities of all of its rows, as far as those loaded so far show."""
        for place in self._places:
            entity = self._entities[place.entity]
            if (groups := self._by_unknowns.get(place)) is None:
                groups = self._by_unknowns[place] = defaultdict(list)
                read = read_rows(
                    entity, self._layout[place.path], list(rows_at(result, place.path))
                )
                for row in sound_rows(place.entity, entity, read)[0]:
                    groups[unknown_in(row)].append(row)
            for (unknown, rows), name in product(groups.items(), (None, *entity.guarded)):
                yield from self._test[place.entity, name, unknown].wanted(rows)

    def apply(self, result: Any) -> Any:
        """The result less what the caller may not see. The argument is not changed."""
        for place in self._places:
            result = self._descend(result, place, place.path)
        return result

    def _guarded_fields(self, place: Rows) -> dict[str, GuardedField]:
        if place in self._guarded:
            return self._guarded[place]
        depth, found = len(place.path), {}
        for name in self._entities[place.entity].guarded:
            spared = frozenset(
                inner.path[depth:]
                for inner in self._places
                if inner.path[:depth] == place.path and name in self._entities[inner.entity].guarded
            )
            found[name] = GuardedField(name, self._layout[place.path], spared)
        return self._guarded.setdefault(place, found)

    def _descend(self, value: Any, place: Rows, path: tuple[str, ...]) -> Any:
        if value is None:
            return None
        if not path:
            return self._rows(value, place) if isinstance(value, list) else self._one(value, place)
        if isinstance(value, list):
            items = []
            for item in value:
                with suppress(_LeftOutError):  # the whole item goes, as a GraphQL edge does
                    items.append(self._descend(item, place, path))
            return items
        if isinstance(value, dict) and path[0] in value:
            return {**value, path[0]: self._descend(value[path[0]], place, path[1:])}
        if isinstance(value, dict) and self._was_guarded(value, place.path[: -len(path)], path[0]):
            return value
        raise WithheldError(f'the result has no "{path[0]}" on the way to "{place.at}"')

    def _was_guarded(self, value: Row, at: tuple[str, ...], key: str) -> bool:
        """Whether the rows were in a guarded field. Any other missing key is a wrong path."""
        if any(self._layout[at].is_field(other, key) for other in value):
            return False
        return any(
            (outer.path == at and loosely(name) == loosely(key))
            or (*at, key)[len(outer.path) :] in guarded.removed
            for outer in self._places
            if outer.path == at[: len(outer.path)]
            for name, guarded in self._guarded_fields(outer).items()
        )

    def _one(self, value: Any, place: Rows) -> Row:
        faults = self.counts.faults.copy()
        if kept := self._rows([value], place):
            return kept[0]
        if new := self.counts.faults - faults:
            raise _LeftOutError(f"the result is neither a list nor one row: {next(iter(new))}")
        raise ForbiddenError(f"{ROW_VIEW} does not allow this {place.entity}")

    def _rows(self, given: list[Any], place: Rows) -> list[Row]:
        name, entity, counts = place.entity, self._entities[place.entity], self.counts
        read = read_rows(entity, self._layout[place.path], given)
        rows, faults = list[Row](), list[str]()
        for start in range(0, len(read), _AT_A_TIME):
            sound, unsound = sound_rows(name, entity, read[start : start + _AT_A_TIME])
            faults += unsound
            if read is given and not self.loads_entities:  # its attributes have their own names
                rows += filter(self._test[name, None, NO_UNKNOWNS].allows, sound)
            else:
                allowed = [self._allows(name, None, row) for row in sound]
                faults += self._doubts(name, compress(sound, map(operator.not_, allowed)))
                rows += compress(sound, allowed)
        if entity.guarded:
            stripped = [self._stripped(row, place, faults) for row in rows]
            rows = [row for row in stripped if row is not None]
        elif read is not given:
            rows = [getattr(row, "row", row) for row in rows]
        counts.faults.update(f"{name}: {fault}" for fault in faults)
        counts.kept += len(rows)
        counts.dropped += len(given) - len(rows)
        return rows

    def _allows(self, entity: str, field: str | None, row: Row) -> bool:
        test = self._test[entity, field, unknown_in(row)]
        if not (allowed := test.allows(row)):
            self.counts.doubts.update(test.doubts(row))
        return allowed

    def _doubts(self, entity: str, dropped: Iterable[Row]) -> Iterator[str]:
        """For each row that is out only because an attribute is unknown."""
        for row in dropped:
            unknown = unknown_in(row)
            if unknown and self._test[entity, None, NO_UNKNOWNS].allows(dict(row)):
                names = ", ".join(f'"{name}"' for name in sorted(unknown))
                yield f"its {names} is unknown: the tool does not write it, or not in one way"

    def _stripped(self, judged: Row, place: Rows, faults: list[str]) -> Row | None:
        """A guarded field may be an attribute too, so all are judged on the whole row."""
        row: Row = getattr(judged, "row", judged)
        for name, guarded in self._guarded_fields(place).items():
            if not self._allows(place.entity, name, judged):
                count, row = guarded.count, guarded.remove_from(row)
                self.counts.fields_removed += guarded.count - count
                if guarded.count == count and not self._layout[place.path].is_traced:
                    faults.append(f'its "{name}" cannot be traced through a serializer')
                    return None
        return row
