"""What a caller may do, and why one call is answered as it is."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from relayauth.access import layers
from relayauth.access.decision import Decision
from relayauth.access.principal import Principal
from relayauth.caller import Caller
from relayauth.config.fields import closure
from relayauth.policy.action import Action
from relayauth.policy.cedar.files import Policy
from relayauth.policy.cedar.schema import row_types
from relayauth.policy.plans.plan import Plan
from relayauth.policy.plans.words import Wording, listed
from relayauth.review.project import Project, answer_call
from relayauth.review.search.variables import schema_at

Access = Literal["yes", "some", "no"]


@dataclass(frozen=True, slots=True)
class Ability:
    name: str
    """An action, a row type, or a row type and a field."""
    access: Access
    words: str
    policies: tuple[Policy, ...] = ()


def call_abilities(project: Project, principal: Principal) -> list[Ability]:
    return [call_ability(project, principal, action) for action in project.actions.values()]


def call_ability(project: Project, principal: Principal, action: Action) -> Ability:
    if not principal.sees(action):
        return Ability(action.name, "no", f"hidden: {_why_hidden(principal, action)}")
    plan, schema = principal.plan(action), project.schemas[action.name]
    clauses = Wording("on", lambda path: "enum" in schema_at(schema, path[2:])).clauses(plan)
    clauses += _asked_by_the_config(principal, action)
    return _ability(action.name, plan, clauses, "always")


def row_abilities(project: Project, principal: Principal) -> Iterator[Ability]:
    for entity in row_types(project.settings):
        for field in (None, *project.settings.entities[entity].guarded):
            plan, name = principal.row_plan(entity, field), f"{entity}.{field}" if field else entity
            if plan.possible() and principal.row_plan(entity).possible():
                everything = "in every row that is kept" if field else "every row"
                yield _ability(name, plan, Wording("in").clauses(plan), everything)
            else:
                yield Ability(name, "no", "never")


def _ability(name: str, plan: Plan, clauses: list[str], unlimited: str) -> Ability:
    policies = tuple(one.policy for one in plan.residuals)
    return Ability(name, "some" if clauses else "yes", "; ".join(clauses) or unlimited, policies)


def _asked_by_the_config(principal: Principal, action: Action) -> Iterator[str]:
    caller, scopes = principal.caller, principal.engine.settings.scopes
    groups = principal.reachable(action.gate)
    if not any(map(caller.scopes.issuperset, groups)):
        lacking = (" and ".join(s for s in group if s not in caller.scopes) for group in groups)
        yield f"needs scope {', or '.join(lacking)}"
    asking = {name for name, entry in scopes.catalog.items() if entry.confirm}
    if action.declared.confirm or all(asking & {*scopes.connect, *group} for group in groups):
        yield "needs confirmation"
    elif used := asking.intersection([*principal.slice(action).scopes, *sum(groups, ())]):
        yield f"using scope {listed(sorted(used))} needs confirmation"
    client = principal.client
    for bind in action.declared.bind:
        for bounds in (caller.resources, client.allowed_resources if client else None):
            if bounds is not None:
                yield f"{bind.argument} inside {listed(bounds)}"
        if client and client.denied_resources:
            yield f"{bind.argument} outside {listed(client.denied_resources, 'and')}"
    if limit := action.declared.rate_limit:
        yield f"at most {limit.calls} calls in {limit.per:g} s"


def _why_hidden(principal: Principal, action: Action) -> str:
    plan = principal.plan(action)
    if not plan.satisfiable(plan.permitted):
        return "no permit applies"
    if not plan.possible():
        return f"forbidden by {listed((one.policy.id for one in plan.forbids), 'and')}"
    if not principal.reachable(action.gate):
        return "its scopes are above the client's ceiling"
    return "it needs a scope that the token lacks, and hide_unscoped is set"


def remedies(
    project: Project,
    caller: Caller,
    name: str,
    arguments: Mapping[str, Any],
    answer: Decision,
    *,
    confirmed: bool,
    now: float | None,
) -> list[str]:
    """What would get the call allowed, each tried on the engine. Any one is enough."""

    def steps_for(other: Caller) -> list[str] | None:
        steps: list[str] = []
        agreed = confirmed
        for _ in range(4):  # the connect gate, the call's scopes, a confirmation, the answer
            principal = Principal(project.engine, other)
            got = answer_call(project, principal, name, arguments, confirmed=agreed, now=now)
            if got.outcome == "challenge":
                steps += [f"scope {one}" for one in got.scopes if one not in other.scopes]
                more = project.settings.scopes.in_force(
                    got.scopes, principal.client, bound=bool(other.resources)
                )
                other = replace(other, scopes=other.scopes | more)
            elif got.outcome == "confirm":
                steps, agreed = [*steps, "confirmation"], True
            else:
                return steps if got.allowed else None
        return None

    if answer.outcome in ("allow", "invalid"):
        return []
    if steps := steps_for(caller):
        return [" and ".join(steps)]
    found = (
        (gain, steps_for(other)) for gain, other in _with_more(project, caller, name, arguments)
    )
    return [" and ".join([gain, *steps]) for gain, steps in found if steps is not None]


def _with_more(
    project: Project, caller: Caller, name: str, arguments: Mapping[str, Any]
) -> Iterator[tuple[str, Caller]]:
    """The caller with one more role, group or entitlement."""
    principal, action = project.settings.principal, project.actions[name]
    named = {one for policy in action.policies_of(caller.tenant) for one in policy.entities}
    for entity in sorted(named):
        if entity.type == "Role" and entity.id not in caller.roles:
            roles = caller.roles | closure([entity.id], principal.roles)
            yield f"role {entity.id}", replace(caller, roles=roles)
        elif entity.type == "Group" and entity.id not in caller.groups:
            yield f"group {entity.id}", replace(caller, groups=caller.groups | {entity.id})
    if (resource := action.declared.resource) is None or resource.argument not in arguments:
        return
    id_ = str(arguments[resource.argument])
    for kind, entitlement in principal.entitlements.items():
        held = caller.entitlements.get(kind, {})
        for permission in entitlement.permissions if entitlement.entity == resource.entity else ():
            more = {**held, id_: held.get(id_, frozenset()) | {permission}}
            entitlements = {**caller.entitlements, kind: more}
            yield f"{permission} on {id_}", replace(caller, entitlements=entitlements)


def access_of(project: Project, caller: Caller | None) -> dict[str, Access]:
    """One column of the matrix."""
    principal = Principal(project.engine, caller) if caller else None
    if principal is None or not layers.connect(principal).allowed:
        return dict.fromkeys(project.actions, "no")
    return {ability.name: ability.access for ability in call_abilities(project, principal)}
