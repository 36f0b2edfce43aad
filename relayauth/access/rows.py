"""Rows and guarded fields, filtered for one caller."""

import operator
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import compress
from typing import Any

from relayauth.access.principal import Principal, Response, uid
from relayauth.config.fields import loosely
from relayauth.config.model import Rows
from relayauth.policy.cedar.values import Datetime, Entity, converter, to_json
from relayauth.policy.operation import FIELD_VIEW, ROW_VIEW
from relayauth.policy.plans.fold import Facts
from relayauth.policy.plans.plan import Plan
from relayauth.policy.plans.predicate import Row, UnsupportedError, compile_plan, entities_in
from relayauth.policy.results.attributes import read_rows, sound_rows
from relayauth.policy.results.guarded import GuardedField
from relayauth.policy.results.layout import Layout

NO_UNKNOWNS = frozenset[str]()

Test = Callable[[Row], bool]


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


@dataclass(frozen=True, slots=True)
class Filtered:
    value: Any
    counts: RowCounts
    withheld: WithheldError | None = None


def plan_now(
    principal: Principal,
    entity: str,
    field: str | None,
    now: float,
    unknown: frozenset[str] = NO_UNKNOWNS,
) -> Plan:
    """The row Plan with the time filled in, if it asks for it."""
    plan = principal.row_plan(entity, field, unknown)
    action = principal.engine.row_action(ROW_VIEW if field is None else FIELD_VIEW, entity, unknown)
    if "now" not in principal.slice(action).context:
        return plan
    return plan.given(Facts(values={("context", "now"): Datetime(int(now * 1000))}))


def ask_cedar(
    principal: Principal, entity: str, row: Row, field: str | None, now: float
) -> Response:
    """Cedar's own answer for a row that fits its declaration, or for one of its fields.

    Each row gets a store of its own: two rows may share an id, and must not see each other.
    """
    declared = principal.engine.settings.entities[entity]
    resource = Entity(entity, str(row[declared.id]))
    parents = entities_in(row, ((name, declared.attributes[name]) for name in declared.parents))
    stored = {
        "uid": uid(resource),
        "attrs": {
            name: to_json(converter(type_.name, many=type_.many)(row[name]))
            for name, type_ in declared.attributes.items()
            if row.get(name) is not None
        },
        "parents": [uid(parent) for parent in parents if parent != resource],
    }
    context = {"scopes": list(principal.caller.scopes), "now": to_json(Datetime(int(now * 1000)))}
    name = ROW_VIEW if field is None else FIELD_VIEW
    action = principal.engine.row_action(name, entity, getattr(row, "unknown", NO_UNKNOWNS))
    named = entities_in(row, (one for one in declared.attributes.items() if one[1].is_entity))
    context |= {"field": field} if field else {}
    return principal.ask(action, resource, context, stored, named)


class RowFilter:
    """Filters one result. It may run in a thread."""

    def __init__(
        self, principal: Principal, places: Sequence[Rows], now: float, layout: Layout
    ) -> None:
        self._principal = principal
        self._entities = principal.engine.settings.entities
        # Outer rows first: rows inside one that is dropped are then not counted as kept.
        self._places = sorted(places, key=lambda place: len(place.path))
        self._now = now
        self._layout = cache(lambda path: layout.at(*path))
        self._test = cache(self._new_test)
        self._guarded = cache(self._guarded_fields)
        self.counts = RowCounts()

    @property
    def uses_cedar(self) -> bool:
        """Whether some test could not be compiled. Those, and only those, are partials."""
        return any(
            isinstance(self._test(place.entity, name, NO_UNKNOWNS), partial)
            for place in self._places
            for name in (None, *self._entities[place.entity].guarded)
        )

    def apply(self, result: Any) -> Any:
        """The result less what the caller may not see. The argument is not changed."""
        for place in self._places:
            result = self._descend(result, place, place.path)
        return result

    def _new_test(self, entity: str, field: str | None, unknown: frozenset[str]) -> Test:
        principal, now = self._principal, self._now
        if principal.engine.settings.row_filter == "compiled":
            with suppress(UnsupportedError):
                plan = plan_now(principal, entity, field, now, unknown)
                return compile_plan(plan, self._entities[entity])
        return partial(_cedar_allows, principal, entity, field, now)

    def _guarded_fields(self, place: Rows) -> dict[str, GuardedField]:
        depth, found = len(place.path), {}
        for name in self._entities[place.entity].guarded:
            spared = frozenset(
                inner.path[depth:]
                for inner in self._places
                if inner.path[:depth] == place.path and name in self._entities[inner.entity].guarded
            )
            found[name] = GuardedField(name, self._layout(place.path), spared)
        return found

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
        if any(self._layout(at).is_field(other, key) for other in value):
            return False
        return any(
            (outer.path == at and loosely(name) == loosely(key))
            or (*at, key)[len(outer.path) :] in guarded.removed
            for outer in self._places
            if outer.path == at[: len(outer.path)]
            for name, guarded in self._guarded(outer).items()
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
        read = read_rows(entity, self._layout(place.path), given)
        rows, faults = sound_rows(name, entity, read)
        if read is given:  # every row has its attributes under their own names
            rows = list(filter(self._test(name, None, NO_UNKNOWNS), rows))
        else:
            allowed = [self._allows(name, None, row) for row in rows]
            faults += self._doubts(name, compress(rows, map(operator.not_, allowed)))
            rows = list(compress(rows, allowed))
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
        return self._test(entity, field, getattr(row, "unknown", NO_UNKNOWNS))(row)

    def _doubts(self, entity: str, dropped: Iterable[Row]) -> Iterator[str]:
        """For each row that is out only because an attribute is unknown."""
        for row in dropped:
            unknown = getattr(row, "unknown", NO_UNKNOWNS)
            if unknown and self._test(entity, None, NO_UNKNOWNS)(dict(row)):
                names = ", ".join(f'"{name}"' for name in sorted(unknown))
                yield f"its {names} is unknown: the tool does not write it, or not in one way"

    def _stripped(self, judged: Row, place: Rows, faults: list[str]) -> Row | None:
        """A guarded field may be an attribute too, so all are judged on the whole row."""
        row: Row = getattr(judged, "row", judged)
        for name, guarded in self._guarded(place).items():
            if not self._allows(place.entity, name, judged):
                count, row = guarded.count, guarded.remove_from(row)
                self.counts.fields_removed += guarded.count - count
                if guarded.count == count and not self._layout(place.path).is_traced:
                    faults.append(f'its "{name}" cannot be traced through a serializer')
                    return None
        return row


def _cedar_allows(
    principal: Principal, entity: str, field: str | None, now: float, row: Row
) -> bool:
    return ask_cedar(principal, entity, row, field, now).allowed
