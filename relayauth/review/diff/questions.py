"""What two configurations are compared on: the rules of each side, and how to ask its engine."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from relayauth.access import layers
from relayauth.access.decision import Decision
from relayauth.access.reading import JsonArguments
from relayauth.access.row_walk import rows_at
from relayauth.config.model import MEMBERSHIPS, Rows
from relayauth.core.expression import APPROVALS, HISTORY, Has, Read, constants, walk
from relayauth.core.policies import Policy
from relayauth.core.values import Entity, UnfitError
from relayauth.policy.action import Action
from relayauth.policy.by_tenant import ByTenant
from relayauth.policy.cedar.context import COMMON_KEYS, zone_of
from relayauth.policy.cedar.schema import row_types
from relayauth.policy.operation import FIELD_VIEW, ROW_VIEW
from relayauth.policy.plans.entities import Row
from relayauth.policy.results.attributes import sound_rows
from relayauth.policy.results.layout import Layout
from relayauth.review.callers import in_force
from relayauth.review.diff.changes import CONNECT, LIST, ExampleRequest
from relayauth.review.examples import SOMEONE, Example
from relayauth.review.project import NOT_LET_IN, Project, Simulation, simulate
from relayauth.review.solver import terms as t
from relayauth.review.solver.common_context import time_of, with_its_token
from relayauth.review.solver.grants import in_tenant
from relayauth.review.solver.request import BOUND_TO, HAS_TOKEN, Model, Unknowns
from relayauth.review.solver.rules import (
    CONFIRMED,
    REQUESTER,
    UNCONDITIONAL,
    Encoding,
    Rules,
    grants_of,
)
from relayauth.review.solver.terms import Term


@dataclass(frozen=True)
class DiffQuestion:
    """One thing on which two configurations are compared.

    With no `entity`, it is a call or a gate. With one, it is a row: anywhere, or at `place` in a
    result.
    """

    sides: tuple[Project, Project]
    action: str
    entity: str | None = None
    field: str | None = None
    place: Rows | None = None
    is_a_gate: bool = False
    """Whether `action` names a gate, `connect` or `tools/list`. A tool may be named `connect`
    too."""
    reading: int = 0
    """Which of the action's readings is meant. An action with several readings is the same only if
    each of them is."""
    is_of_a_ceiling: bool = False
    """Whether `reading` counts among the action's ceilings."""
    is_forwarded: bool = False
    """Whether the question is about the values that a `transform_fn` passes on, which only forbids
    hold."""
    tenant: str | None = None
    """A tenant that has an action of its own on either side. None stands for all that have not."""

    def __str__(self) -> str:
        return " ".join(filter(None, (self.action, self.entity, self.field)))

    @property
    def is_plainly_the_same(self) -> bool:
        """Whether the question's terms would be made of the very same things on both sides."""
        if self.place or self.is_a_gate or not all(self._action(side) for side in self.sides):
            return False
        old, new = (
            (
                action.operation and action.operation.without_output,
                (action.declared, action.gate, action.fault),
                [
                    (policy.tenant, policy.tree if policy.origin else policy.text)
                    for policy in action.all_policies
                ],
                (side.settings.scopes, side.settings.principal, grants_of(side.engine).clients),
                side.entity_types,
                (side.engine.server, side.engine.action_entities),
            )
            for side in self.sides
            if (action := self._action(side))
        )
        return old == new

    @property
    def is_the_first_of_its_action(self) -> bool:
        return not (self.reading or self.is_of_a_ceiling or self.is_forwarded or self.tenant)

    @property
    def actions(self) -> list[Action]:
        return [] if self.is_a_gate else list(filter(None, map(self._action, self.sides)))

    @property
    def tenants_apart(self) -> list[str]:
        """The tenants that have an action of their own, here or in a premise.

        Each of them gets its own question.
        """
        related = [] if self.is_a_gate else [self, replace(self, field=None)]
        related += [self._of_the_call] if self.place else []
        everyone = (question.by_tenant(side) for question in related for side in self.sides)
        return sorted({tenant for actions in everyone if actions for tenant in actions.apart})

    @property
    def may_forward_otherwise(self) -> bool:
        """Whether the values that a `transform_fn` forwards may be judged otherwise.

        That is so if someone may call the tool, and a forbid on its arguments is not on both sides.
        """
        if (
            self.entity
            or self.is_a_gate
            or not all(self.action in s.forwarding for s in self.sides)
        ):
            return False
        policies = [action.all_policies for action in self.actions]
        on_arguments = [
            {(policy.tenant, policy.condition) for policy in own if _forbids_by_arguments(policy)}
            for own in policies
        ]
        is_permitted = any(policy.permits for own in policies for policy in own)
        return is_permitted and on_arguments[0] != on_arguments[-1]

    def by_tenant(self, project: Project) -> ByTenant | None:
        if self.entity is not None:
            return project.engine.row_actions(FIELD_VIEW if self.field else ROW_VIEW, self.entity)
        operation = project.operations.get(self.action)
        return project.engine.actions(operation) if operation else None

    def _action(self, project: Project) -> Action | None:
        if (actions := self.by_tenant(project)) is None:
            return None
        action = actions.for_a_proof(self.tenant)
        action = action.with_forbids_only if self.is_forwarded else action
        readings = action.ceilings if self.is_of_a_ceiling else (action, *action.further_readings)
        return readings[self.reading] if self.reading < len(readings) else readings[0]

    def rules(self, project: Project, unknowns: Unknowns) -> Rules:
        grants, scopes = grants_of(project.engine), project.settings.scopes
        if self.is_a_gate:
            held = grants.holds(scopes.connect if self.action == CONNECT else scopes.list)
            obstacles = {t.negated(held): "scopes"}
            if (approvals := project.settings.approvals) and self.action == CONNECT:
                obstacles[grants.holds([approvals.scope])] = "approvals.scope"
            return Rules({grants.admitted: "tenants"}, obstacles)
        if self._is_unfiltered(project):
            return UNCONDITIONAL
        if self.field and self.field not in project.settings.entities[self.entity or ""].guarded:
            return UNCONDITIONAL
        if (action := self._action(project)) is None or action.fault:
            return Rules()
        paths = self._paths() if action.declared.bind else []
        return Encoding(project.engine, action, unknowns, self.field).rules(paths)

    def _paths(self) -> list[str]:
        """The values that an example may give to a bound argument.

        There is one inside each bound of either side, one outside all, and those that policies
        name.
        """
        bounds, named = [BOUND_TO, "/elsewhere"], list[object]()
        for side in self.sides:
            for (tenant, _), (_, client) in grants_of(side.engine).clients.items():
                for bound in (*(client.allowed_resources or ()), *client.denied_resources):
                    bounds.append(bound.replace("{subject}", SOMEONE).replace("{tenant}", tenant))
            for own in action.policies.values() if (action := self._action(side)) else ():
                named += (value for policy in own for value in constants(policy.condition))
        paths = [f"{bound.rstrip('/')}/x" for bound in bounds]
        return list(
            dict.fromkeys(paths + [literal for literal in named if isinstance(literal, str)][:16])
        )

    def premises(self, wider: Project, unknowns: Unknowns) -> list[Term]:
        """The terms that say whom the question is about, and what both sides must allow.

        With these, one change shows only once.
        """
        others = t.negated(t.any_of(map(in_tenant, self.tenants_apart)))
        return [in_tenant(self.tenant) if self.tenant else others, *self._let_in(wider, unknowns)]

    def _let_in(self, wider: Project, unknowns: Unknowns) -> list[Term]:
        if any(action.is_approval for action in self.actions):
            # An answer meets no gate. Whoever signs in to the pages has no client.
            on_pages = t.all_of(grants_of(side.engine).admitted_to_the_pages for side in self.sides)
            with_a_token = t.all_of(grants_of(side.engine).admitted for side in self.sides)
            return [t.choose(HAS_TOKEN, with_a_token, on_pages)]
        connecting = DiffQuestion(self.sides, CONNECT, is_a_gate=True)
        before = [] if self == connecting else [connecting]
        before += [replace(self, field=None)] if self.field else []
        rules = [question.rules(side, unknowns) for question in before for side in self.sides]
        rules += [self._of_the_call.rules(wider, unknowns)] if self.place else []
        with_a_token = t.all_of(own.allowed for own in rules)
        operation = None if self.entity or self.is_a_gate else wider.operations.get(self.action)
        if not (wider.settings.decisions and operation and operation.kind in ("tool", "action")):
            return [HAS_TOKEN, with_a_token]
        without = t.all_of(grants_of(side.engine).admitted_without_a_token for side in self.sides)
        return [t.choose(HAS_TOKEN, with_a_token, without)]

    @property
    def _literals(self) -> frozenset[object]:
        policies = (policy for action in self.actions for policy in action.all_policies)
        return frozenset(value for policy in policies for value in constants(policy.condition))

    @property
    def _of_the_call(self) -> "DiffQuestion":
        return DiffQuestion(self.sides, self.action, tenant=self.tenant)

    def request(self, project: Project, unknowns: Unknowns, model: Model) -> ExampleRequest:
        chosen, caller, settings = unknowns.chosen(model), unknowns.caller(model), project.settings
        example, row = Example(chosen, caller.tenant, project.engine.spellings), dict[str, Any]()
        is_a_call = self.action in project.actions and not self.is_a_gate
        arguments = example.arguments(project, self.action) if is_a_call else None
        if self.entity:
            id_ = chosen.get(("row", self.entity), f"{self.entity.lower()}-1")
            for own in (s.settings for s in self.sides if self.entity in s.settings.entities):
                row |= {own.entities[self.entity].id: id_} | example.row(own, self.entity, id_)
            row = {self.field: "..."} | row if self.field else row
        held = [
            Entity(kind, name)
            for kind, part in MEMBERSHIPS.items()
            for name in getattr(caller, part)
        ]
        paths = (path[path[0] == "has" :] for path in chosen)
        read = {Entity(path[1], path[-1]) for path in paths if path[0] == "entity"}
        for entity in sorted([*held, *read & project.engine.named_entities]):
            example.make_up(settings, entity)
        return ExampleRequest(
            action=self.action,
            caller=with_its_token(caller, chosen),
            has_token=model[HAS_TOKEN] == t.TRUE,
            arguments=arguments,
            confirmed=chosen.get(CONFIRMED, False),
            approvals=chosen.get(APPROVALS.path, 0),
            requester=chosen.get(REQUESTER),
            time=time_of(chosen, zone_of(settings, caller.tenant), self._literals),
            entity=self.entity,
            row=row or None,
            field=self.field,
            entities=example.entities,
            history={
                path[2]: value
                for path, value in chosen.items()
                if path[:2] == HISTORY.path and path[2] in settings.history
            },
        )

    def answer(self, project: Project, request: ExampleRequest, *, validate: bool) -> Decision:
        has_token, at, confirmed = request.has_token, request.time, request.confirmed
        if (caller := in_force(request.caller, project.settings, has_token=has_token)) is None:
            return NOT_LET_IN
        rows = {
            name: [{**row, declared.id: id_} for id_, row in request.entities[name].items()]
            for name, declared in project.settings.entities.items()
            if name in request.entities
        }
        try:
            history = project.recalled(request.history)
        except UnfitError as error:  # the two sides give one history two types
            return Decision("invalid", message=str(error))
        ask = simulate(
            project, caller, rows, has_token=has_token, at=at, confirmed=confirmed, history=history
        )
        ask = replace(ask, approvals=request.approvals)
        if request.requester is not None:
            ask = replace(ask, requester=request.requester)
        if self.is_a_gate:
            return (layers.connect if self.action == CONNECT else layers.list_tools)(ask.principal)
        if self.entity is None:
            given = dict(request.arguments or {})
            raw = JsonArguments(_defaults(project, self.action) | given)
            operation = project.operations.get(self.action)
            unsent = operation.unsent if operation else ()
            sent = {name: value for name, value in given.items() if name not in unsent}
            return ask.call(self.action, sent if validate else raw)
        row = dict(request.row or {})
        if self.place and self._is_unfiltered(project):
            return self._in_a_result(ask.action(self.action), self.place, row, ask)
        if faults := sound_rows(self.entity, project.settings.entities[self.entity], [row])[1]:
            return Decision("deny", message=faults[0])
        return ask.row(self.entity, row, self.field)

    def _is_unfiltered(self, project: Project) -> bool:
        return self.place is not None and self.place not in _places(project.actions[self.action])

    def _in_a_result(self, action: Action, place: Rows, row: Row, ask: Simulation) -> Decision:
        """Whether a row gets through at a place in a result where this side declares no rows.

        The tool's other `rows` may still catch it, or withhold the result.
        """
        result: Any = [row]
        for step in reversed(place.path):
            result = {step: result}
        filtered = ask.result(action, result, Layout())
        if filtered.withheld:
            return Decision("deny", message=str(filtered.withheld))
        if any(self.field in (None, *kept) for kept in rows_at(filtered.value, place.path)):
            return Decision("allow", message="these rows are not filtered")
        return Decision("deny")


def questions(old: Project, new: Project) -> Iterator[DiffQuestion]:
    for question in _about_everyone(old, new):
        for tenant in (None, *question.tenants_apart):
            own = replace(question, tenant=tenant)
            forwarded = [replace(own, is_forwarded=True)] if own.may_forward_otherwise else []
            for asked in (own, *forwarded):
                yield from _for_each_reading(asked)


def _for_each_reading(question: DiffQuestion) -> Iterator[DiffQuestion]:
    """The question for each reading of the action, and for each of its ceilings.

    A ceiling only denies, so an invariant holds without it. A ceiling on a single side is a change
    of spelling, which is named as such.
    """
    actions = question.actions
    further = max((len(action.further_readings) for action in actions), default=0)
    yield from (replace(question, reading=reading) for reading in range(1 + further))
    ceilings = [len(action.ceilings) for action in actions]
    is_an_invariant = any(
        not policy.is_served for action in actions for policy in action.all_policies
    )
    if actions[1:] and all(ceilings) and not is_an_invariant:
        for reading in range(max(ceilings)):
            yield replace(question, reading=reading, is_of_a_ceiling=True)


def _about_everyone(old: Project, new: Project) -> Iterator[DiffQuestion]:
    sides = old, new
    yield from (
        DiffQuestion(sides, CONNECT, is_a_gate=True),
        DiffQuestion(sides, LIST, is_a_gate=True),
    )
    for name in sorted({*old.actions, *new.actions}):
        yield from _about_a_call(old, new, name)
    for (name, label), now in new.variants.items():
        # One that is new is held against what a caller had before, the highest version.
        was = old.variants.get((name, label)) or old.operations.get(name)
        if was is not old.operations.get(name) or now is not new.operations[name]:
            yield from _about_a_call(old.at(was, label) if was else old, new.at(now, label), name)
    others = new.settings.entities if old.uses_row_conditions or new.uses_row_conditions else ()
    for entity in dict.fromkeys([*row_types(old.settings), *row_types(new.settings), *others]):
        if entity in old.settings.entities and entity in new.settings.entities:
            yield DiffQuestion(sides, ROW_VIEW, entity)
            guarded = (side.settings.entities[entity].guarded for side in sides)
            for field in sorted(set[str]().union(*guarded)):
                yield DiffQuestion(sides, FIELD_VIEW, entity, field)


def _about_a_call(old: Project, new: Project, name: str) -> Iterator[DiffQuestion]:
    yield DiffQuestion(sides := (old, new), name)
    for side, other in (sides, sides[::-1]) if name in old.actions and name in new.actions else ():
        for place in _places(side.actions[name]):
            if place not in _places(other.actions[name]):
                for field in (None, *side.settings.entities[place.entity].guarded):
                    yield DiffQuestion(sides, name, place.entity, field, place)


def _forbids_by_arguments(policy: Policy) -> bool:
    """Whether a policy is a forbid that reads something which comes from a call's arguments.

    The resource and the hosts come from the arguments too.
    """
    paths = [node.path for node in walk(policy.condition) if isinstance(node, Read | Has)]
    of_the_caller = [("principal",), ("action",), ("context", "scopes")]
    of_the_caller += [("context", key) for key in COMMON_KEYS]
    return not policy.permits and any(
        path[:1] not in of_the_caller and path[:2] not in of_the_caller for path in paths
    )


def _places(action: Action) -> list[Rows]:
    return [Rows(entity=rows.entity, at=".".join(rows.path)) for rows in action.declared.rows]


def _defaults(project: Project, name: str) -> dict[str, Any]:
    properties = project.schemas.get(name, {}).get("properties", {})
    described = ((key, schema) for key, schema in properties.items() if isinstance(schema, dict))
    return {key: schema["default"] for key, schema in described if "default" in schema}
