"""What two configurations are compared on: for whom, how to search each, and how to ask."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from relayauth.access import layers
from relayauth.access.decision import Decision
from relayauth.access.principal import Principal
from relayauth.access.rows import rows_at
from relayauth.caller import Caller
from relayauth.config.model import Rows
from relayauth.policy.action import Action
from relayauth.policy.cedar.schema import row_types
from relayauth.policy.operation import FIELD_VIEW, ROW_VIEW
from relayauth.policy.plans.entities import Fetch
from relayauth.policy.results.attributes import sound_rows
from relayauth.policy.results.layout import Layout
from relayauth.review.callers import in_force
from relayauth.review.diff.changes import CONNECT, LIST, Request
from relayauth.review.entities import fetch_from
from relayauth.review.project import (
    NOT_LET_IN,
    JsonArguments,
    Project,
    answer_call,
    answer_result,
    answer_row,
)
from relayauth.review.search.conditions import Origin, grants_of
from relayauth.review.search.examples import Example
from relayauth.review.search.formula import ALWAYS, Formula, all_of, negated
from relayauth.review.search.rules import (
    BOUND_TO,
    UNCONDITIONAL,
    Rules,
    paths_near,
    rules_of_call,
    rules_of_row,
)

Sides = Sequence[Project]
_OTHER_CLIENT = "another-client"


@dataclass(frozen=True)
class Question:
    """With no `entity`, a call or a gate. With one, a row: anywhere, or at `place` in a result."""

    action: str
    entity: str | None = None
    field: str | None = None
    place: Rows | None = None

    def __str__(self) -> str:
        return " ".join(filter(None, (self.action, self.entity, self.field)))

    def rules(self, project: Project, origin: Origin, sides: Sides) -> Rules:
        if not admits(project, origin):
            return Rules()
        if self.action in (CONNECT, LIST):
            scopes = project.settings.scopes
            needed = scopes.connect if self.action == CONNECT else scopes.list
            return Rules(
                {ALWAYS: "config"}, {negated(grants_of(project, origin).scopes(needed)): ""}
            )
        if self.entity is None:
            clients = [one.settings.tenants[origin.tenant].client(origin.client) for one in sides]
            return rules_of_call(project, self.action, origin, paths_near(clients, origin.tenant))
        if self.place and self.place not in _places(project.actions[self.action]):
            return UNCONDITIONAL
        return rules_of_row(project, self.entity, self.field, origin)

    def premises(self, origin: Origin, sides: Sides, wider: Project) -> list[Rules]:
        """What must be allowed on both sides, so that one change is not reported as several."""
        before = [] if self.action == CONNECT else [Question(CONNECT)]
        if self.field:
            before.append(replace(self, field=None))
        call = [Question(self.action).rules(wider, origin, sides)] if self.place else []
        return [one.rules(side, origin, sides) for one in before for side in sides] + call

    def request(self, example: Example, caller: Caller, project: Project, sides: Sides) -> Request:
        example.entities = {}
        arguments = (
            example.arguments(project, self.action) if self.action in project.actions else None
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
            entities={name: rows for name, rows in example.entities.items() if rows},
        )

    def answer(self, project: Project, request: Request, now: float, *, validate: bool) -> Decision:
        if (caller := in_force(request.caller, project.settings)) is None:
            return NOT_LET_IN
        principal = Principal(project.engine, caller)
        if self.action in (CONNECT, LIST):
            return (layers.connect if self.action == CONNECT else layers.list_tools)(principal)
        fetch = _made_up(project, request)
        if self.entity is None:
            given = request.arguments or {}
            arguments = (
                given if validate else JsonArguments(_defaults(project, self.action) | {**given})
            )
            return answer_call(
                project,
                principal,
                self.action,
                arguments,
                confirmed=request.confirmed,
                now=now,
                fetch=fetch,
            )
        row = dict(request.row or {})
        if self.place and self.place not in _places(project.actions[self.action]):
            return self._unfiltered(
                principal, project.actions[self.action], self.place, row, now, fetch
            )
        if faults := sound_rows(self.entity, project.settings.entities[self.entity], [row])[1]:
            return Decision("deny", message=faults[0])
        return answer_row(principal, self.entity, row, self.field, now, fetch)

    def _unfiltered(
        self,
        principal: Principal,
        action: Action,
        place: Rows,
        row: dict[str, Any],
        now: float,
        fetch: Fetch,
    ) -> Decision:
        """The tool's other `rows` may still catch it, or withhold the result."""
        result: Any = [row]
        for step in reversed(place.path):
            result = {step: result}
        filtered = answer_result(principal, action, result, Layout(), now, fetch)
        if filtered.withheld:
            return Decision("deny", message=str(filtered.withheld))
        if any(self.field in (None, *kept) for kept in rows_at(filtered.value, place.path)):
            return Decision("allow", message="these rows are not filtered")
        return Decision("deny")


def _made_up(project: Project, request: Request) -> Fetch:
    declared = project.settings.entities
    given = {
        name: [{**row, declared[name].id: id_} for id_, row in rows.items()]
        for name, rows in (request.entities or {}).items()
        if name in declared
    }
    return fetch_from(project.settings, request.caller.tenant, given)


def admits(project: Project, origin: Origin) -> bool:
    return in_force(origin.caller, project.settings) is not None


def allowed_by_all(premises: Sequence[Rules]) -> Formula:
    return all_of(dict.fromkeys(rules.allowed for rules in premises))


def questions(old: Project, new: Project) -> Iterator[Question]:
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


def _defaults(project: Project, name: str) -> dict[str, Any]:
    properties = project.schemas.get(name, {}).get("properties", {})
    described = ((key, one) for key, one in properties.items() if isinstance(one, dict))
    return {key: one["default"] for key, one in described if "default" in one}


def origins(*sides: Project) -> Iterator[Origin]:
    """Of tenants that neither a policy nor their clients tell apart, only the first."""
    policies = [policy for side in sides for policy in side.engine.policies.policies]
    named = {policy.tenant for policy in policies}
    for entity in (entity for policy in policies for entity in policy.entities):
        if entity.type in ("Tenant", "User"):
            named.add(entity.id.partition("/")[0])
    seen = set()
    for name in dict.fromkeys(name for side in sides for name in side.settings.tenants):
        tenants = [side.settings.tenants.get(name) for side in sides]
        clients = [tenant.clients for tenant in tenants if tenant and tenant.clients is not None]
        kind = (
            name if name in named or None in tenants else repr([t and t.clients for t in tenants])
        )
        if kind in seen:
            continue
        seen.add(kind)
        known = list(dict.fromkeys(client for one in clients for client in one))
        for client in [*known, _OTHER_CLIENT] if clients else [None]:
            yield Origin(name, client)
            if any(map(_binding_matters, sides)):
                yield Origin(name, client, (BOUND_TO,))


def _binding_matters(project: Project) -> bool:
    bound = (action.declared.bind for action in project.actions.values())
    return bool(project.settings.scopes.resource_required) or any(bound)
