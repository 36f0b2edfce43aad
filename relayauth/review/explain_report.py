"""The three forms of `relayauth explain`, each as lines of text and as JSON."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from relayauth.audit.log import entitlements_of
from relayauth.caller import Caller
from relayauth.errors import RelayAuthError, did_you_mean
from relayauth.policy.standing import Standing
from relayauth.review.answers import Answer, answer_call, answer_list, cited, policy_as_json
from relayauth.review.callers import NamedCaller
from relayauth.review.examples import Claimant
from relayauth.review.explain import (
    Ability,
    access_of,
    call_abilities,
    call_ability,
    remedies,
    row_abilities,
)
from relayauth.review.served import Served
from relayauth.review.words import listed


@dataclass(frozen=True, slots=True)
class Report:
    lines: list[str]
    data: dict[str, Any]
    refused: bool = False


def who(caller: Claimant) -> str:
    parts = [f"{caller.tenant}/{caller.subject}"]
    parts += [f"client {caller.client}"] if caller.client else []
    for label, names in (
        ("role", caller.roles),
        ("group", caller.groups),
        ("scope", caller.scopes),
    ):
        parts += [f"{label}{'s' * (len(names) > 1)} {', '.join(names)}"] if names else []
    for held in caller.entitlements.values():
        grants = [f"{'+'.join(permissions)} on {id_}" for id_, permissions in held.items()]
        parts += [listed(grants, "and")] if grants else []
    parts += [f"{k} {json.dumps(v, ensure_ascii=False)}" for k, v in caller.attributes.items()]
    parts += [] if caller.resources is None else [f"bound to {listed(caller.resources)}"]
    return "; ".join(parts)


def _in_force(caller: Caller) -> Claimant:
    return Claimant(
        tenant=caller.tenant,
        subject=caller.subject,
        client=caller.client,
        roles=tuple(sorted(caller.roles)),
        groups=tuple(sorted(caller.groups)) if caller.groups_known else None,
        scopes=tuple(sorted(caller.scopes)),
        entitlements=entitlements_of(caller),
        attributes=dict(caller.attributes),
        resources=caller.resources,
    )


def _rejected(named: NamedCaller) -> Report:
    answer = Answer("rejected", message=named.rejection)
    return Report([str(answer)], {"caller": None, **answer.as_json()}, refused=True)


def of_caller(served: Served, named: NamedCaller) -> Report:
    if named.caller is None:
        return _rejected(named)
    standing, caller = Standing(served.engine, named.caller), _in_force(named.caller)
    gate = answer_list(standing)
    calls, rows = call_abilities(served, standing), list(row_abilities(served, standing))
    lines = [f"caller: {who(caller)}"]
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
    standing, caller = Standing(served.engine, named.caller), _in_force(named.caller)
    answer = answer_call(served, standing, name, arguments, confirmed=confirmed, now=now)
    ways = remedies(served, named.caller, name, arguments, answer, confirmed=confirmed, now=now)
    plan = call_ability(served, standing, served.actions[name]).words
    lines = [f"caller: {who(caller)}", f"{name}: {plan}", "", f"decision: {answer}"]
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
