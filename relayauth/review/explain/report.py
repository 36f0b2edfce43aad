"""What a caller may do, why one call is answered as it is, and the matrix of both."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Literal, TypedDict, assert_never

from relayauth.access import layers
from relayauth.access.decision import Decision
from relayauth.access.hiding import why_hidden
from relayauth.access.history.recalled import Recalled
from relayauth.access.principal import Principal
from relayauth.caller import Caller
from relayauth.core.checks import (
    ArgumentsAreRead,
    Check,
    EntitiesExist,
    HoldsConnectScopes,
    HoldsScopes,
    IsConfirmed,
    IsSomeoneElse,
    NeverAllowed,
    PoliciesAllow,
    WithinBounds,
)
from relayauth.core.values import Entity
from relayauth.errors import RelayAuthError
from relayauth.policy.action import Action
from relayauth.policy.cedar.schema import row_types
from relayauth.policy.plans.entities import ABSENT_ROW
from relayauth.policy.plans.plan import Plan
from relayauth.policy.plans.words import Wording, listed
from relayauth.review.callers import NamedCaller, caller_as_json, caller_in_words, moment
from relayauth.review.entities import Given
from relayauth.review.examples import schema_at
from relayauth.review.explain.would_take import ways_to_be_allowed
from relayauth.review.project import Project, Simulation, simulate

_DISABLED = "the server has disabled it"
_NOT_GIVEN = "it is not among the entities given"

Access = Literal["yes", "some", "no"]


class ExplainedAbility(TypedDict):
    """What a caller may do with one action, type of row or field, in words and with policies."""

    access: Access
    plan: str
    policies: list[dict[str, object]]


def _call_ability(ask: Simulation, name: str) -> ExplainedAbility:
    principal, action = ask.principal, ask.action(name)
    if name in ask.project.disabled:
        return ExplainedAbility(access="no", plan=f"hidden: {_DISABLED}", policies=[])
    if not principal.sees(action):
        return ExplainedAbility(
            access="no", plan=f"hidden: {why_hidden(principal, action).words}", policies=[]
        )
    plan, schema = principal.plan(action), ask.project.schemas.get(name, {})
    clauses = Wording("on", lambda path: "enum" in schema_at(schema, path[2:])).clauses(plan)
    return _ability(plan, [*clauses, *_asked_by_the_config(principal, action)], "always")


def _row_abilities(
    project: Project, principal: Principal
) -> Iterator[tuple[str, ExplainedAbility]]:
    for entity in row_types(project.settings):
        for field in (None, *project.settings.entities[entity].guarded):
            plan, name = principal.row_plan(entity, field), f"{entity}.{field}" if field else entity
            has_rows, is_masked = (
                principal.row_plan(entity).possible(),
                field in project.settings.entities[entity].masks,
            )
            if has_rows and plan.possible():
                everything = "in every row that is kept" if field else "every row"
                clauses = Wording("in").clauses(plan)
                clauses += ["otherwise masked"] if clauses and is_masked else []
                yield name, _ability(plan, clauses, everything)
            elif has_rows and is_masked:
                yield name, ExplainedAbility(access="no", plan="always masked", policies=[])
            else:
                yield name, ExplainedAbility(access="no", plan="never", policies=[])


def _ability(plan: Plan, clauses: list[str], unlimited: str) -> ExplainedAbility:
    words, policies = "; ".join(clauses), [residual.policy.as_json() for residual in plan.residuals]
    return ExplainedAbility(
        access="some" if clauses else "yes", plan=words or unlimited, policies=policies
    )


def _asked_by_the_config(principal: Principal, action: Action) -> Iterator[str]:
    for check in action.checks:
        yield from _in_words(check, principal, action)
    if limit := action.declared.rate_limit:
        yield f"at most {limit.calls} calls in {limit.per:g} s"


def _in_words(check: Check, principal: Principal, action: Action) -> Iterator[str]:
    """Yield what one check of the config still demands of this caller, such as a scope."""
    caller, client = principal.caller, principal.client
    match check:
        case HoldsConnectScopes() | ArgumentsAreRead() | EntitiesExist():
            pass  # every request is held to these, so they tell nothing about one action
        case PoliciesAllow():
            pass  # the Plan has its own words
        case IsSomeoneElse():
            yield "never their own call"
        case NeverAllowed(fault):
            yield f"never: {fault}"
        case WithinBounds(bind):
            for bounds in (caller.resources, client.allowed_resources if client else None):
                if bounds is not None:
                    yield f"{bind.argument} inside {listed(bounds)}"
            if client and client.denied_resources:
                yield f"{bind.argument} outside {listed(client.denied_resources, 'and')}"
        case HoldsScopes():
            groups = principal.reachable(check.groups)
            if not any(map(caller.scopes.issuperset, groups)):
                lacking = (
                    [scope for scope in group if scope not in caller.scopes] for group in groups
                )
                yield f"needs scope {', or '.join(map(' and '.join, lacking))}"
        case IsConfirmed(always, asking):
            groups, connect = principal.reachable(action.gate), action.settings.scopes.connect
            if always or all(asking & {*connect, *group} for group in groups):
                yield "needs confirmation"
            elif used := asking.intersection(chain(principal.slice(action).scopes, *groups)):
                yield f"using scope {listed(sorted(used))} needs confirmation"
        case _:
            assert_never(check)


def _who_refuses(check: Check) -> str:
    """Say in words what refused a call, for a denial that no policy is named for."""
    match check:
        case ArgumentsAreRead():
            return "the arguments, before any policy is asked"
        case WithinBounds(bind):
            return f"the `bind` of {bind.argument}, before any policy is asked"
        case NeverAllowed(fault):
            return fault
        case PoliciesAllow() | EntitiesExist():
            return "no permit applies to this call"
        case HoldsConnectScopes() | HoldsScopes():
            return "a scope that the token lacks; no scope that it could get would be enough"
        case IsSomeoneElse():
            return "the rule that nobody approves their own call"
        case IsConfirmed():
            return "the confirmation that the config asks for"
        case _:
            assert_never(check)


def _column(project: Project, named: NamedCaller, given: Given) -> dict[str, Access]:
    if named.caller:
        ask = simulate(project, named.caller, given, has_token=named.has_token)
        if layers.connect(ask.principal).allowed:
            return {name: _call_ability(ask, name)["access"] for name in project.actions}
    return dict.fromkeys(project.actions, "no")


@dataclass(frozen=True, slots=True)
class Report:
    """What `explain` has to say, as lines of text and as data for JSON."""

    lines: list[str]
    data: dict[str, Any]
    refused: bool = False


def _rejected(named: NamedCaller) -> Report:
    return Report([str(named.refusal)], {"caller": None, **named.refusal.as_json()}, refused=True)


def of_caller(project: Project, named: NamedCaller, given: Given) -> Report:
    if named.caller is None:
        return _rejected(named)
    ask = simulate(project, named.caller, given, has_token=named.has_token)
    caller, gate = ask.principal.caller, layers.list_tools(ask.principal)
    calls = {name: _call_ability(ask, name) for name in project.actions}
    rows = dict(_row_abilities(project, ask.principal))
    lines = [f"caller: {caller_in_words(caller)}", *ask.unknown]
    lines += [] if gate.allowed else [f"tools/list is answered with a {gate}"]
    for heading, abilities in (("Calls", calls), ("Rows and fields", rows)):
        if abilities:
            lines += [
                "",
                heading,
                *(f"  {name}: {ability['plan']}" for name, ability in abilities.items()),
            ]
    data = {"caller": caller_as_json(caller), "list": gate.as_json()}
    return Report(lines, data | {"calls": calls, "rows": rows})


def of_call(
    project: Project,
    named: NamedCaller,
    name: str,
    arguments: Mapping[str, Any],
    given: Given,
    *,
    confirmed: bool,
    at: str | None,
    history: Recalled,
    approvals: int,
    requester: str | None,
) -> Report:
    if name not in project.actions:
        raise RelayAuthError(project.lacks(name))
    if named.caller is None:
        return _rejected(named)

    def answer_to(caller: Caller, confirmed: bool) -> Decision:
        if name in project.disabled:
            return Decision("hidden", message=_DISABLED)
        other = simulate(ask.project, caller, given, at=at, confirmed=confirmed, history=history)
        other = replace(other, approvals=approvals, requester=requester or other.requester)
        return other.call(name, arguments)

    ask = simulate(project, named.caller, given, has_token=named.has_token)
    caller, answer, ways = ask.principal.caller, answer_to(named.caller, confirmed), list[str]()
    if answer.outcome not in ("allow", "invalid"):
        ways = ways_to_be_allowed(
            project, named.caller, name, arguments, answer, answer_to, confirmed=confirmed
        )
    if answer.detail:  # no source is asked here, so the entity may well exist
        answer = answer._replace(detail=answer.detail.replace(ABSENT_ROW.why, _NOT_GIVEN))
    plan = _call_ability(ask, name)["plan"]
    described = caller_in_words(caller, moment(at) if at else None)
    lines = [f"caller: {described}", *ask.unknown, f"{name}: {plan}", ""]
    lines += [f"decision: {answer}", *(f"decided by: {policy}" for policy in answer.policies)]
    for type_, rows in answer.evidence.entities.items():
        for id_, row in rows.items():
            shown = json.dumps(row, ensure_ascii=False)
            values = "is not among the entities given" if row is None else shown
            lines.append(f"read: {Entity(type_, id_)} {values}")
    for remembered, value in answer.evidence.history.items():
        shown = "is unknown" if value is None else json.dumps(value, ensure_ascii=False)
        origin = "as given" if remembered in history else "if nothing came before this call"
        lines.append(f"read: history.{remembered} {shown}, {origin}")
    if answer.refused_by and not answer.policies and not answer.detail:
        lines.append(f"decided by: {_who_refuses(answer.refused_by)}")
    if ways:
        lines.append(f"it would take: {', or '.join(ways)}")
    elif name in project.disabled:
        lines.append("it would take: enabling it in the server's code")
    elif any(None in rows.values() for rows in answer.evidence.entities.values()):
        lines.append(
            "no source is asked here: give the entities with --entities, or tell a real call "
            "with --request-id"
        )
    elif answer.outcome in ("deny", "hidden"):
        lines.append("it would take: no scope, and no one role, group or entitlement, is enough")
    data = {"caller": caller_as_json(caller), "action": name, "plan": plan, **answer.as_json()}
    data |= {"would_take": ways, "entities": answer.evidence.entities}
    data |= {"history": answer.evidence.history}
    return Report(lines, data, refused=not answer.allowed)


def matrix(project: Project, callers: Iterable[NamedCaller], given: Given) -> Report:
    columns = {named.name: _column(project, named, given) for named in callers}
    table = [["", *columns]]
    for action in project.actions:
        cells = (column[action] for column in columns.values())
        table.append([action, *("-" if cell == "no" else cell for cell in cells)])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    legend = "yes: every call. some: with conditions, a scope or a confirmation. -: hidden."
    return Report([*lines, "", legend], dict(columns))
