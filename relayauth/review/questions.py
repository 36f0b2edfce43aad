"""What two configurations are compared on: how to search each thing, and how to ask the engine."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from relayauth.config.model import Rows
from relayauth.policy.action import Action
from relayauth.policy.conformity import sound_rows
from relayauth.policy.operation import FIELD_VIEW, ROW_VIEW
from relayauth.policy.rows import RowFilter, WithheldError
from relayauth.policy.schema import row_types
from relayauth.policy.standing import Standing
from relayauth.review.answers import (
    NOT_LET_IN,
    Answer,
    answer_call,
    answer_connect,
    answer_list,
    answer_row,
    rows_at,
)
from relayauth.review.changes import CONNECT, LIST, Request
from relayauth.review.claimant import Claimant
from relayauth.review.conditions import Origin, grants_of
from relayauth.review.examples import Example
from relayauth.review.formula import ALWAYS, Formula, all_of, negated
from relayauth.review.rules import UNCONDITIONAL, Rules, paths_near, rules_of_call, rules_of_row
from relayauth.review.served import Prepared, Served

Sides = Sequence[Served]


@dataclass(frozen=True)
class Question:
    """With no `entity`, a call or a gate. With one, a row: anywhere, or at `place` in a result."""

    action: str
    entity: str | None = None
    field: str | None = None
    place: Rows | None = None

    def __str__(self) -> str:
        return " ".join(filter(None, (self.action, self.entity, self.field)))

    def rules(self, served: Served, origin: Origin, sides: Sides) -> Rules:
        if not admits(served, origin):
            return Rules()
        if self.action in (CONNECT, LIST):
            scopes = served.settings.scopes
            needed = scopes.connect if self.action == CONNECT else scopes.list
            return Rules(
                {ALWAYS: "config"}, {negated(grants_of(served, origin).scopes(needed)): ""}
            )
        if self.entity is None:
            clients = [one.settings.tenants[origin.tenant].client(origin.client) for one in sides]
            return rules_of_call(served, self.action, origin, paths_near(clients, origin.tenant))
        if self.place and self.place not in _places(served.actions[self.action]):
            return UNCONDITIONAL
        return rules_of_row(served, self.entity, self.field, origin)

    def premises(self, origin: Origin, sides: Sides, wider: Served) -> list[Rules]:
        """What must be allowed on both sides, so that one change is not reported as several."""
        before = [] if self.action == CONNECT else [Question(CONNECT)]
        if self.field:
            before.append(replace(self, field=None))
        call = [Question(self.action).rules(wider, origin, sides)] if self.place else []
        return [one.rules(side, origin, sides) for one in before for side in sides] + call

    def request(self, example: Example, caller: Claimant, served: Served, sides: Sides) -> Request:
        arguments = (
            example.arguments(served, self.action) if self.action in served.actions else None
        )
        row: dict[str, Any] | None = None
        if self.entity:
            declaring = [one.settings for one in sides if self.entity in one.settings.entities]
            row = {k: v for one in declaring for k, v in example.row(one, self.entity).items()}
            row = {self.field: "..."} | row if self.field else row
        return Request(
            action=self.action,
            caller=caller,
            arguments=arguments,
            entity=self.entity,
            row=row,
            field=self.field,
        )

    def answer(self, served: Served, request: Request, now: float, *, validate: bool) -> Answer:
        if (caller := request.caller.under(served.settings)) is None:
            return NOT_LET_IN
        standing = Standing(served.engine, caller)
        if self.action in (CONNECT, LIST):
            return (answer_connect if self.action == CONNECT else answer_list)(standing)
        if self.entity is None:
            given = request.arguments or {}
            arguments = given if validate else Prepared(_defaults(served, self.action) | {**given})
            return answer_call(
                served, standing, self.action, arguments, confirmed=request.confirmed, now=now
            )
        row = dict(request.row or {})
        if self.place and self.place not in _places(served.actions[self.action]):
            return self._unfiltered(standing, served.actions[self.action], self.place, row, now)
        if faults := sound_rows(self.entity, served.settings.entities[self.entity], [row])[1]:
            return Answer("deny", message=faults[0])
        return answer_row(standing, self.entity, row, self.field, now)

    def _unfiltered(
        self, standing: Standing, action: Action, place: Rows, row: dict[str, Any], now: float
    ) -> Answer:
        """The tool's other `rows` may still catch it, or withhold the result."""
        result: Any = [row]
        for step in reversed(place.path):
            result = {step: result}
        try:
            result = RowFilter(standing, action.declared.rows, now).apply(result)
        except WithheldError as error:
            return Answer("deny", message=str(error))
        if any(self.field in (None, *kept) for kept in rows_at(result, place.path)):
            return Answer("allow", message="these rows are not filtered")
        return Answer("deny")


def admits(served: Served, origin: Origin) -> bool:
    claimant = Claimant(tenant=origin.tenant, client=origin.client)
    return claimant.under(served.settings) is not None


def allowed_by_all(premises: Sequence[Rules]) -> Formula:
    return all_of(dict.fromkeys(rules.allowed for rules in premises))


def questions(old: Served, new: Served) -> Iterator[Question]:
    yield from (Question(CONNECT), Question(LIST))
    for name in sorted({*old.actions, *new.actions}):
        yield Question(name)
        if name in old.actions and name in new.actions:
            for one, other in ((old, new), (new, old)):
                for place in _places(one.actions[name]):
                    if place not in _places(other.actions[name]):
                        for field in (None, *one.settings.entities[place.entity].guarded):
                            yield Question(name, place.entity, field, place)
    for entity in dict.fromkeys([*row_types(old.settings), *row_types(new.settings)]):
        if entity in old.settings.entities and entity in new.settings.entities:
            yield Question(ROW_VIEW, entity)
            guarded = (side.settings.entities[entity].guarded for side in (old, new))
            for field in sorted(set[str]().union(*guarded)):
                yield Question(FIELD_VIEW, entity, field)


def _places(action: Action) -> list[Rows]:
    return [Rows(entity=one.entity, at=".".join(one.path)) for one in action.declared.rows]


def _defaults(served: Served, name: str) -> dict[str, Any]:
    properties = served.schemas.get(name, {}).get("properties", {})
    described = ((key, one) for key, one in properties.items() if isinstance(one, dict))
    return {key: one["default"] for key, one in described if "default" in one}
