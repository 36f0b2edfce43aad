"""The three forms of `relayauth explain`, each as lines of text and as JSON."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from relayauth.errors import RelayAuthError, did_you_mean
from relayauth.policy.standing import Standing
from relayauth.review.answers import (
    Answer,
    answer_call,
    answer_list,
    cited,
    policy_as_json,
    what_is_unknown,
)
from relayauth.review.callers import NamedCaller
from relayauth.review.claimant import Claimant
from relayauth.review.explain import (
    Ability,
    access_of,
    call_abilities,
    call_ability,
    remedies,
    row_abilities,
)
from relayauth.review.served import Served


@dataclass(frozen=True, slots=True)
class Report:
    lines: list[str]
    data: dict[str, Any]
    refused: bool = False


def _rejected(named: NamedCaller) -> Report:
    answer = Answer("rejected", message=named.rejection)
    return Report([str(answer)], {"caller": None, **answer.as_json()}, refused=True)


def of_caller(served: Served, named: NamedCaller) -> Report:
    if named.caller is None:
        return _rejected(named)
    standing, caller = Standing(served.engine, named.caller), Claimant.of(named.caller)
    gate = answer_list(standing)
    calls, rows = call_abilities(served, standing), list(row_abilities(served, standing))
    lines = [f"caller: {caller}", *what_is_unknown(standing)]
    lines += [] if gate.outcome == "allow" else [f"tools/list is answered with a {gate}"]
    for heading, abilities in (("Calls", calls), ("Rows and fields", rows)):
        if abilities:
            lines += ["", heading, *(f"  {one.name}: {one.words}" for one in abilities)]
    data = {"caller": caller.as_json(), "list": gate.as_json()}
    return Report(lines, data | {"calls": _as_json(calls), "rows": _as_json(rows)})


def _as_json(abilities: Iterable[Ability]) -> dict[str, Any]:
    return {
        one.name: {
            "access": one.access,
            "plan": one.words,
            "policies": [policy_as_json(policy) for policy in one.policies],
        }
        for one in abilities
    }


def of_call(
    served: Served,
    named: NamedCaller,
    name: str,
    arguments: Mapping[str, Any],
    *,
    confirmed: bool,
    now: float | None,
) -> Report:
    if name not in served.actions:
        raise RelayAuthError(f'the server has no tool "{name}"{did_you_mean(name, served.actions)}')
    if named.caller is None:
        return _rejected(named)
    standing, caller = Standing(served.engine, named.caller), Claimant.of(named.caller)
    answer = answer_call(served, standing, name, arguments, confirmed=confirmed, now=now)
    ways = remedies(served, named.caller, name, arguments, answer, confirmed=confirmed, now=now)
    plan = call_ability(served, standing, served.actions[name]).words
    lines = [f"caller: {caller}", *what_is_unknown(standing)]
    lines += [f"{name}: {plan}", "", f"decision: {answer}"]
    lines += [f"decided by: {cited(policy)}" for policy in answer.policies]
    if answer.outcome == "deny" and not answer.policies:
        lines.append("decided by: no permit applies to this call")
    if ways:
        lines.append(f"it would take: {', or '.join(ways)}")
    elif answer.outcome in ("deny", "hidden"):
        lines.append("it would take: no scope, and no one role, group or entitlement, is enough")
    data = {"caller": caller.as_json(), "action": name, "plan": plan, **answer.as_json()}
    return Report(lines, data | {"would_take": ways}, refused=answer.outcome != "allow")


def matrix(served: Served, callers: Iterable[NamedCaller]) -> Report:
    columns = {named.name: access_of(served, named.caller) for named in callers}
    table = [["", *columns]]
    for action in served.actions:
        cells = (column[action] for column in columns.values())
        table.append([action, *("-" if cell == "no" else cell for cell in cells)])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    legend = "yes: every call. some: with conditions, a scope or a confirmation. -: hidden."
    return Report([*lines, "", legend], dict(columns))
