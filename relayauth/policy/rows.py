"""Rows and guarded fields, filtered for one caller."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from relayauth.config.fields import loosely
from relayauth.config.model import Rows
from relayauth.policy.conformity import sound_rows
from relayauth.policy.fold import Facts
from relayauth.policy.operation import FIELD_VIEW, ROW_VIEW
from relayauth.policy.plan import Plan
from relayauth.policy.predicate import Row, UnsupportedError, compile_plan, entities_in
from relayauth.policy.standing import Standing, Verdict, uid
from relayauth.policy.values import Datetime, Entity, converter, to_json

Test = Callable[[Row], bool]


class WithheldError(Exception):
    """The result cannot be given at all. The message is for the operator and holds no data."""


class ForbiddenError(WithheldError):
    """The result is one object, and the caller may not see it."""


@dataclass
class Tally:
    kept: int = 0
    dropped: int = 0
    fields_removed: int = 0
    faults: Counter[str] = field(default_factory=Counter)


def plan_now(standing: Standing, entity: str, field: str | None, now: float) -> Plan:
    """The row Plan with the time filled in, if it asks for it."""
    plan = standing.row_plan(entity, field)
    action = standing.engine.row_action(ROW_VIEW if field is None else FIELD_VIEW, entity)
    if "now" not in standing.slice(action).context:
        return plan
    return plan.given(Facts(values={("context", "now"): Datetime(int(now * 1000))}))


def ask_cedar(standing: Standing, entity: str, row: Row, field: str | None, now: float) -> Verdict:
    """Cedar's own answer for a row that fits its declaration, or for one of its fields.

    Each row gets a store of its own: two rows may share an id, and must not see each other.
    """
    declared = standing.engine.settings.entities[entity]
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
    context = {"scopes": list(standing.caller.scopes), "now": to_json(Datetime(int(now * 1000)))}
    action = standing.engine.row_action(ROW_VIEW if field is None else FIELD_VIEW, entity)
    return standing.ask(action, resource, context | ({"field": field} if field else {}), stored)


class RowFilter:
    """Filters one result. Its tests are made up front, so `apply` may run in a thread."""

    def __init__(
        self, standing: Standing, places: Sequence[Rows], now: float | None = None
    ) -> None:
        self._standing = standing
        self._entities = standing.engine.settings.entities
        # Outer rows first: rows inside one that is dropped are then not counted as kept.
        self._places = sorted(places, key=lambda place: len(place.path))
        self._now = time.time() if now is None else now
        self.tally = Tally()
        self.uses_cedar = False
        self._tests = {
            (place.entity, name): self._test(place.entity, name)
            for place in places
            for name in (None, *self._entities[place.entity].guarded)
        }

    def apply(self, result: Any) -> Any:
        """The result less what the caller may not see. The argument is not changed."""
        for place in self._places:
            result = self._descend(result, place, place.path)
        return result

    def _test(self, entity: str, field: str | None) -> Test:
        standing, now = self._standing, self._now
        if standing.engine.settings.row_filter == "compiled":
            try:
                return compile_plan(plan_now(standing, entity, field, now), self._entities[entity])
            except UnsupportedError:
                pass
        self.uses_cedar = True
        return lambda row: ask_cedar(standing, entity, row, field, now).allowed

    def _descend(self, value: Any, place: Rows, path: tuple[str, ...]) -> Any:
        if value is None:
            return None
        if not path:
            return self._rows(value, place) if isinstance(value, list) else self._one(value, place)
        if isinstance(value, list):
            return [self._descend(item, place, path) for item in value]
        if isinstance(value, dict) and path[0] in value:
            return {**value, path[0]: self._descend(value[path[0]], place, path[1:])}
        if isinstance(value, dict) and self._may_have_lost(
            value, place.path[: -len(path)], path[0]
        ):
            return value  # the rows were in a guarded field, which has been removed
        raise WithheldError(f'the result has no "{path[0]}" on the way to "{place.at}"')

    def _may_have_lost(self, value: Row, at: tuple[str, ...], name: str) -> bool:
        """Only a row loses a field, and then in every spelling. Anything else is a wrong path."""
        guarded = {
            loosely(field)
            for outer in self._places
            if outer.path == at
            for field in self._entities[outer.entity].guarded
        }
        return loosely(name) in guarded.difference(map(loosely, value))

    def _one(self, value: Any, place: Rows) -> Row:
        faults = self.tally.faults.copy()
        if kept := self._rows([value], place):
            return kept[0]
        if new := self.tally.faults - faults:
            raise WithheldError(f"the result is neither a list nor one row: {next(iter(new))}")
        raise ForbiddenError(f"{ROW_VIEW} does not allow this {place.entity}")

    def _guarded_keys(self, entity: str, rows: list[Row]) -> list[tuple[str, str]]:
        """Each guarded field with the keys that spell it: a serialiser may write `ownerEmail`."""
        guarded = self._entities[entity].guarded
        keys = set[str]().union(*rows) if guarded else ()
        return [(name, key) for name in guarded for key in keys if loosely(key) == loosely(name)]

    def _rows(self, given: list[Any], place: Rows) -> list[Row]:
        name, tally = place.entity, self.tally
        rows, faults = sound_rows(name, self._entities[name], given)
        tally.faults.update(f"{name}: {fault}" for fault in faults)
        rows = list(filter(self._tests[name, None], rows))
        tally.kept += len(rows)
        tally.dropped += len(given) - len(rows)
        # A guarded field may be an attribute too, so all are judged on the whole row.
        whole = rows
        for declared, guarded in self._guarded_keys(name, rows):
            shown = self._tests[name, declared]
            hidden = [i for i, row in enumerate(whole) if guarded in row and not shown(row)]
            if hidden and rows is whole:
                rows = list(whole)
            for index in hidden:
                rows[index] = row = rows[index].copy()
                row.pop(guarded, None)
            tally.fields_removed += len(hidden)
        return rows
