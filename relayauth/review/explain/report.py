"""The three forms of `relayauth explain`, each as lines of text and as JSON."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from relayauth.access import layers
from relayauth.access.decision import Decision
from relayauth.access.principal import Principal
from relayauth.errors import RelayAuthError, did_you_mean
from relayauth.review.callers import NamedCaller, caller_as_json, caller_in_words
from relayauth.review.explain.abilities import (
    Ability,
    access_of,
    call_abilities,
    call_ability,
    remedies,
    row_abilities,
)
from relayauth.review.project import Project, answer_call, what_is_unknown


@dataclass(frozen=True, slots=True)
class Report:
    lines: list[str]
    data: dict[str, Any]
    refused: bool = False


def _rejected(named: NamedCaller) -> Report:
    answer = Decision("rejected", message=named.rejection)
    return Report([str(answer)], {"caller": None, **answer.as_json()}, refused=True)


def of_caller(project: Project, named: NamedCaller) -> Report:
    if named.caller is None:
        return _rejected(named)
    principal, caller = Principal(project.engine, named.caller), named.caller
    gate = layers.list_tools(principal)
    calls, rows = call_abilities(project, principal), list(row_abilities(project, principal))
    lines = [f"caller: {caller_in_words(caller)}", *what_is_unknown(principal)]
    lines += [] if gate.allowed else [f"tools/list is answered with a {gate}"]
    for heading, abilities in (("Calls", calls), ("Rows and fields", rows)):
        if abilities:
            lines += ["", heading, *(f"  {one.name}: {one.words}" for one in abilities)]
    data = {"caller": caller_as_json(caller), "list": gate.as_json()}
    return Report(lines, data | {"calls": _as_json(calls), "rows": _as_json(rows)})


def _as_json(abilities: Iterable[Ability]) -> dict[str, Any]:
    return {
        one.name: {
            "access": one.access,
            "plan": one.words,
            "policies": [policy.as_json() for policy in one.policies],
        }
        for one in abilities
    }


def of_call(
    project: Project,
    named: NamedCaller,
    name: str,
    arguments: Mapping[str, Any],
    *,
    confirmed: bool,
    now: float | None,
) -> Report:
    if name not in project.actions:
        raise RelayAuthError(
            f'the server has no tool "{name}"{did_you_mean(name, project.actions)}'
        )
    if named.caller is None:
        return _rejected(named)
    principal, caller = Principal(project.engine, named.caller), named.caller
    answer = answer_call(project, principal, name, arguments, confirmed=confirmed, now=now)
    ways = remedies(project, named.caller, name, arguments, answer, confirmed=confirmed, now=now)
    plan = call_ability(project, principal, project.actions[name]).words
    lines = [f"caller: {caller_in_words(caller)}", *what_is_unknown(principal)]
    lines += [f"{name}: {plan}", "", f"decision: {answer}"]
    lines += [f"decided by: {policy}" for policy in answer.policies]
    if answer.outcome == "deny" and not answer.policies:
        lines.append("decided by: no permit applies to this call")
    if ways:
        lines.append(f"it would take: {', or '.join(ways)}")
    elif answer.outcome in ("deny", "hidden"):
        lines.append("it would take: no scope, and no one role, group or entitlement, is enough")
    data = {"caller": caller_as_json(caller), "action": name, "plan": plan, **answer.as_json()}
    return Report(lines, data | {"would_take": ways}, refused=not answer.allowed)


def matrix(project: Project, callers: Iterable[NamedCaller]) -> Report:
    columns = {named.name: access_of(project, named.caller) for named in callers}
    table = [["", *columns]]
    for action in project.actions:
        cells = (column[action] for column in columns.values())
        table.append([action, *("-" if cell == "no" else cell for cell in cells)])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    legend = "yes: every call. some: with conditions, a scope or a confirmation. -: hidden."
    return Report([*lines, "", legend], dict(columns))
