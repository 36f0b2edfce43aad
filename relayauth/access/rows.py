"""Rows and guarded fields, filtered for one caller."""

import operator
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple, TypeVar

from relayauth.access.given_rows import LoggedRows
from relayauth.access.principal import Principal
from relayauth.access.row_tests import NO_UNKNOWNS, RowTest, unknown_in
from relayauth.access.row_walk import Inside, LeftOutError, Path, RowWalk, Spot, WithheldError
from relayauth.audit.fields import Fields
from relayauth.config.fields import loosely
from relayauth.config.model import EntityType, Rows
from relayauth.core.values import Entity
from relayauth.policy.operation import ROW_VIEW
from relayauth.policy.plans.entities import Entities
from relayauth.policy.plans.row_fields import Row
from relayauth.policy.results.attributes import (
    RowAttributes,
    entity_of,
    read_rows,
    sound_rows,
    with_only,
)
from relayauth.policy.results.guarded import DeclaredFields, GuardedField
from relayauth.policy.results.layout import Layout

_AT_A_TIME = 500
"""How many rows are judged together. Rows are gone through once for each attribute, and so many
stay in the processor's cache."""

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


class _OnDemand(dict[K, V]):
    """A dict that makes each value when it is first asked for.

    A `functools.cache` is slow to set up.
    """

    def __init__(self, make: Callable[[K], V]) -> None:
        self._make = make

    def __missing__(self, key: K) -> V:
        return self.setdefault(key, self._make(key))


class ForbiddenError(LeftOutError):
    """The result is one object, and the caller may not see it."""


@dataclass
class RowCounts:
    """What filtering did to the rows and fields of one result, and what went wrong on the way."""

    kept: int = 0
    dropped: int = 0
    fields_removed: int = 0
    fields_masked: int = 0
    faults: Counter[str] = field(default_factory=Counter)
    doubts: Counter[str] = field(default_factory=Counter)
    """The related entities that could not be had, each with how many rows and fields it cost."""
    logged: Fields | None = field(default=None, compare=False)
    """The fields of the audit line that name the rows which were kept."""


class GivenRow(NamedTuple):
    """A row that the caller may see."""

    entity: str
    judged: Row
    """The row as policies had it, with its guarded fields."""
    sent: Row
    removed: frozenset[str]
    """The guarded fields that the caller may not see."""
    layout: Layout


@dataclass(frozen=True, slots=True)
class Filtered:
    """A result after its rows and fields were filtered, or else why it is withheld as a whole."""

    value: Any
    counts: RowCounts
    withheld: WithheldError | None = None
    rows: Sequence[GivenRow] = ()
    """The rows in `value`. They are noted only on request, or if some history counts rows."""


class _Collector:
    """A RowJudge that keeps every row, and notes where it was."""

    def __init__(self) -> None:
        self.found: list[tuple[Spot, list[Any]]] = []

    def rows(self, given: list[Any], spot: Spot, inside: Inside) -> list[Row]:
        self.found.append((spot, given))
        inside([row for row in given if isinstance(row, dict)])
        return given

    def single_row(self, given: Any, spot: Spot, inside: Inside) -> Row:
        return self.rows([given], spot, inside)[0]

    def has_removed(self, spot: Spot, path: Path) -> bool:
        return True


def all_rows(
    principal: Principal, places: Sequence[Rows], layout: Layout, result: Any
) -> list[tuple[Spot, list[Any]]]:
    """The rows of a result, forbidden or not, as far as it can be walked."""
    collector = _Collector()
    with suppress(WithheldError):
        RowWalk(principal.engine.settings.entities, places, layout, result).kept_by(collector)
    return collector.found


class RowFilter:
    """Filters one result. It may run in a thread."""

    def __init__(
        self,
        principal: Principal,
        places: Sequence[Rows],
        now: float,
        layout: Layout,
        loaded: Entities | None = None,
        *,
        notes_rows: bool = False,
    ) -> None:
        self._principal = principal
        self._entities = principal.engine.settings.entities
        self._places = places
        self._layout = layout
        self._loaded = entities = loaded or Entities(principal.engine.settings)
        self._types_to_load = {place.entity for place in places if place.load}
        self._test: dict[tuple[str, str | None, frozenset[str]], RowTest] = _OnDemand(
            lambda which: RowTest(principal, *which, now, entities)
        )
        self._guarded: dict[Spot, dict[str, GuardedField]] = {}
        self._by_unknowns: dict[tuple[str, frozenset[str]], list[Row]] | None = None
        self.counts = RowCounts()
        self._logged = LoggedRows()
        notes_rows |= bool(principal.engine.histories.of_rows)
        self.given: list[GivenRow] | None = [] if notes_rows else None

    @property
    def uses_cedar(self) -> bool:
        """Whether some test could not be compiled."""
        return any(test.uses_cedar for test in self._tests)

    @cached_property
    def loads_entities(self) -> bool:
        return bool(self._types_to_load) or any(test.loads_entities for test in self._tests)

    @cached_property
    def _tests(self) -> list[RowTest]:
        return [
            self._test[place.entity, name, NO_UNKNOWNS]
            for place in self._places
            for name in (None, *self._entities[place.entity].guarded)
        ]

    def wanted(self, result: Any) -> Iterator[Entity]:
        """The related entities of all of a result's rows, as far as those loaded so far show."""
        if self._by_unknowns is None:
            found = all_rows(self._principal, self._places, self._layout, result)
            if rows_themselves := self._not_loaded_yet(found):
                yield from rows_themselves
                return
            self._by_unknowns = defaultdict(list)
            for spot, given in found:
                declared = self._entities[spot.entity]
                for row in sound_rows(spot.entity, declared, self.read(given, spot))[0]:
                    self._by_unknowns[spot.entity, unknown_in(row)].append(row)
        for (entity, unknown), rows in self._by_unknowns.items():
            for name in (None, *self._entities[entity].guarded):
                yield from self._test[entity, name, unknown].wanted(rows)

    def apply(self, result: Any) -> Any:
        """The result less what the caller may not see. The argument is not changed."""
        walk = RowWalk(self._entities, self._places, self._layout, result)
        try:
            kept = walk.kept_by(self)
            tests = self._test.values()
            self.counts.logged = self._logged.as_fields(self._entities, tests, self._loaded)
            return kept
        finally:
            for entity, count in walk.look_alikes.items():
                why = f"another object looks like a {entity}; give the tool a result type"
                self.counts.doubts[why] += count

    def has_removed(self, spot: Spot, path: Path) -> bool:
        return any(
            (not path[1:] and loosely(name) == loosely(path[0])) or path in guarded.removed
            for name, guarded in self._guarded_fields(spot).items()
        )

    def single_row(self, given: Any, spot: Spot, inside: Inside) -> Row:
        faults = self.counts.faults.copy()
        if kept := self.rows([given], spot, inside):
            return kept[0]
        if new := self.counts.faults - faults:
            raise LeftOutError(f"the result is neither a list nor one row: {next(iter(new))}")
        raise ForbiddenError(f"{ROW_VIEW} does not allow this {spot.entity}")

    def rows(self, given: list[Any], spot: Spot, inside: Inside) -> list[Row]:
        name, entity, counts = spot.entity, self._entities[spot.entity], self.counts
        read, are_as_given = self.read(given, spot), not self.loads_entities
        judged, faults = list[Row](), list[str]()
        if len(read) < len(given):
            counts.doubts[f"the source of {name} has no such row, or cannot give it"] += len(
                given
            ) - len(read)
        for start in range(0, len(read), _AT_A_TIME):
            sound, unsound = sound_rows(name, entity, read[start : start + _AT_A_TIME])
            faults += unsound
            if are_as_given := are_as_given and set(map(type, sound)) <= {dict}:
                judged += filter(self._test[name, None, NO_UNKNOWNS].allows, sound)
            else:
                allowed = [self._allows(name, None, row) for row in sound]
                faults += self._doubts(name, compress(sound, map(operator.not_, allowed)))
                judged += compress(sound, allowed)
        rows = inside(judged if are_as_given else [getattr(row, "row", row) for row in judged])
        if entity.guarded or self.given is not None:
            stripped = [
                self._stripped(*pair, spot, faults) for pair in zip(judged, rows, strict=True)
            ]
            rows = [row for row in stripped if row is not None]
            if len(rows) < len(judged):
                judged = list(compress(judged, (row is not None for row in stripped)))
        self._logged.add(name, judged)
        counts.faults.update(f"{name}: {fault}" for fault in faults)
        counts.kept += len(rows)
        counts.dropped += len(given) - len(rows)
        return rows

    def read(self, given: list[Any], spot: Spot) -> list[Any]:
        """The rows as policies see them. One that its source does not have is left out."""
        test = self._test[spot.entity, None, NO_UNKNOWNS]
        if spot.entity not in self._types_to_load:
            return test.spelt(read_rows(self._entities[spot.entity], spot.layout, given))
        loaded = test.from_their_source(self._ids_alone(given, spot))
        return test.spelt([row for row in loaded if not self._names_another_tenant(row, spot)])

    def _names_another_tenant(self, loaded: Any, spot: Spot) -> bool:
        """Whether a row says that it is another tenant's than the row that was loaded for its id.

        In an index that tenants share, another tenant's hit may have the id of one of ours.
        """
        field = self._entities[spot.entity].tenant_attribute
        if field is None or not isinstance(loaded, RowAttributes):
            return False
        said = (value for key, value in loaded.row.items() if spot.layout.is_field(key, field))
        return any(value is not None and str(value) != str(loaded.get(field)) for value in said)

    def _ids_alone(self, given: list[Any], spot: Spot) -> list[Any]:
        """The rows with nothing but their ids.

        What else a row says of its attributes is not believed: an index may be out of date.
        """
        bare = EntityType.model_construct(id=self._entities[spot.entity].id)
        rows = with_only(bare.id, read_rows(bare, spot.layout, given))
        return self._test[spot.entity, None, NO_UNKNOWNS].spelt(rows)

    def _not_loaded_yet(self, found: list[tuple[Spot, list[Any]]]) -> list[Entity]:
        named = (
            entity_of(spot.entity, self._entities[spot.entity], row)
            for spot, given in found
            if spot.entity in self._types_to_load
            for row in self._ids_alone(given, spot)
        )
        return [entity for entity in named if entity and entity not in self._loaded.rows]

    def _guarded_fields(self, spot: Spot) -> dict[str, GuardedField]:
        if spot not in self._guarded:
            self._guarded[spot] = {}
            entity = DeclaredFields.of(self._entities[spot.entity])
            for name in entity.guarded:
                own = (path for path, inner in spot.below if name in self._entities[inner].guarded)
                mask = self._entities[spot.entity].masks.get(name)
                self._guarded[spot][name] = GuardedField(
                    name, entity, spot.layout, frozenset(own), mask
                )
        return self._guarded[spot]

    def _allows(self, entity: str, field: str | None, row: Row) -> bool:
        test = self._test[entity, field, unknown_in(row)]
        if not (allowed := test.allows(row)):
            self.counts.doubts.update(test.doubts(row))
        return allowed

    def _doubts(self, entity: str, dropped: Iterable[Row]) -> Iterator[str]:
        """A reason for each row that was, or may have been, dropped for an unknown attribute."""
        for row in dropped:
            if beyond := getattr(row, "beyond_cedar", None):
                yield from (f'its "{name}" {why}' for name, why in beyond.items())
            elif unknown_in(row) and self._test[entity, None, NO_UNKNOWNS].allows(dict(row)):
                names = ", ".join(f'"{name}"' for name in sorted(unknown_in(row)))
                yield f"its {names} is unknown: the tool does not write it, or not in one way"

    def _stripped(self, judged: Row, row: Row, spot: Spot, faults: list[str]) -> Row | None:
        """The row without the guarded fields that the caller may not see, or with them masked.

        Returns None if such a field cannot be traced. A guarded field may be an attribute too, so
        all are judged on the whole row.
        """
        removed = []
        for name, guarded in self._guarded_fields(spot).items():
            if not self._allows(spot.entity, name, judged):
                removed.append(name)
                count, masked, row = guarded.count, guarded.masked, guarded.remove_from(row)
                self.counts.fields_masked += guarded.masked - masked
                self.counts.fields_removed += guarded.count - count - (guarded.masked - masked)
                if guarded.count == count and not spot.layout.is_traced:
                    faults.append(f'its "{name}" cannot be traced through a serializer')
                    return None
        if self.given is not None:
            self.given.append(GivenRow(spot.entity, judged, row, frozenset(removed), spot.layout))
        return row
