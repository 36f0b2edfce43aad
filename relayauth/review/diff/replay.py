"""Recorded calls, decided again under two configurations."""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field, ValidationError

from relayauth.access import layers
from relayauth.access.decision import Decision
from relayauth.access.history.call_history import CallHistory
from relayauth.access.history.recalled import Recalled
from relayauth.access.loader import nested_types
from relayauth.access.naming import resources_named
from relayauth.access.principal import Principal
from relayauth.access.reading import JsonArguments
from relayauth.audit.reading import read_events
from relayauth.cache import Cache
from relayauth.caller import Caller
from relayauth.config.fields import closure
from relayauth.config.text import shown
from relayauth.core.expression import Has, Read
from relayauth.core.values import UnfitError
from relayauth.errors import ConfigError, Finding
from relayauth.policy.action import Action
from relayauth.policy.cedar.shapes import argument_path, values_at
from relayauth.policy.plans.entities import ABSENT_ROW, UNREAD, Found
from relayauth.policy.spelling.arguments import with_hosts
from relayauth.review.callers import as_attributes, caller_as_json, in_force
from relayauth.review.diff.changes import Change, Request, rank
from relayauth.review.examples import HOSTS, INPUT
from relayauth.review.memory import MemoryWindows
from relayauth.review.project import NOT_LET_IN, Project, Simulation

_Scalar = bool | int | float | str
_NEVER_JUDGED = ("unknown", "invalid", "unavailable")


class _Principal(BaseModel):
    roles: tuple[str, ...]
    groups: tuple[str, ...] | None
    entitlements: dict[str, dict[str, frozenset[str]]]
    attributes: dict[str, _Scalar | list[_Scalar] | None]
    resources: tuple[str, ...] | None
    incomplete: frozenset[str] = frozenset()
    direct_groups: frozenset[str] | None = None


class _Token(BaseModel):
    actors: tuple[str, ...] = ()
    auth_time: float | None = Field(default=None, ge=0, le=253_402_300_799)
    acr: str | None = None
    amr: frozenset[str] | None = None


class _Call(BaseModel):
    time: datetime
    tenant: str
    subject: str
    client: str | None
    scopes: tuple[str, ...]
    principal: _Principal
    token: _Token = _Token()
    tool: str
    input: dict[str, Any] | None = None
    entities: dict[str, dict[str, dict[str, Any] | None]] = {}
    history: dict[str, int | str | list[str] | None] = {}
    confirmed: bool = False
    approvals: int = 0
    derived_scopes: tuple[tuple[str, ...], ...] = ()


@dataclass
class Replay:
    changes: list[Change] = field(default_factory=list)
    replayed: int = 0
    incomplete: int = 0
    """Calls whose line lacks an argument, claim, entity or history that the new policies read."""
    unreadable: int = 0
    """Lines that are not audit events."""


def replay(old: Project, new: Project, log: Path) -> Replay:
    """Calls of one caller and tool that change in the same way are counted as one change."""
    result, skipped = Replay(), list[int]()
    found: dict[object, Change] = {}
    known: Cache[str, list[Principal | None]] = Cache("replayed_principals", 512)
    for event in read_events(log, skipped):
        if event["event"] != "call" or event.get("outcome") in _NEVER_JUDGED:
            continue
        try:
            call = _Call.model_validate(event)
        except ValidationError:
            result.unreadable += 1
            continue
        claimed = _claimed(call, old)
        if (principals := known.get(who := json.dumps(caller_as_json(claimed)))) is None:
            callers = [(side.engine, in_force(claimed, side.settings)) for side in (old, new)]
            made = [Principal(engine, caller) if caller else None for engine, caller in callers]
            principals = known.put(who, made)
        if not (answers := _answers(call, (old, new), principals)):
            result.incomplete += 1
            continue
        before, after = (answer.without_evidence for answer in answers)
        result.replayed += 1
        appears = before.outcome == "hidden" and call.input is None and after != before
        if appears or rank(before) != rank(after) or set(before.scopes) != set(after.scopes):
            request = Request(
                action=call.tool,
                caller=claimed,
                arguments=call.input,
                confirmed=call.confirmed,
                approvals=call.approvals,
                time=event["time"],
                entities=call.entities,
                history=call.history,
            )
            key = (call.tenant, call.subject, call.tool, before, after)
            first = found.get(key) or Change(request, before, after, calls=0)
            found[key] = replace(first, calls=(first.calls or 0) + 1)
    result.unreadable += len(skipped)
    if result.unreadable and not (result.replayed or result.incomplete):
        message = "has no recorded call, and lines that are not audit events; is it the audit log?"
        raise ConfigError([Finding(shown(log), 0, message)])
    result.changes = list(found.values())
    return result


def _claimed(call: _Call, old: Project) -> Caller:
    """A line has the roles and scopes in force. Those that others imply are taken as implied."""
    settings, held = old.settings, call.principal
    return Caller(
        tenant=call.tenant,
        subject=call.subject,
        client=call.client,
        roles=_roots(held.roles, lambda role: closure([role], settings.principal.roles)),
        groups=frozenset(held.groups or ()),
        groups_known=held.groups is not None and "groups" not in held.incomplete,
        scopes=_roots(call.scopes, lambda one: settings.scopes.in_force([one], None, bound=True)),
        entitlements=held.entitlements,
        attributes=as_attributes(held.attributes),
        resources=held.resources,
        incomplete=held.incomplete,
        direct_groups=held.direct_groups,
        **call.token.model_dump(),
    )


def _roots(names: Iterable[str], implied: Callable[[str], frozenset[str]]) -> frozenset[str]:
    below = {name: implied(name) for name in names}
    return frozenset(
        name
        for name, own in below.items()
        if not any(name in theirs and other not in own for other, theirs in below.items())
    )


def _reads_unlogged_claims(call: _Call, old: Project, new: Project, who: Principal | None) -> bool:
    """The log holds only the claims mapped, and the nested groups loaded, at the time."""
    if who is None or call.tool not in new.operations:
        return False
    action = who.action(new.operations[call.tool])
    was, now = (nested_types(side.settings, side.engine.tested_memberships) for side in (old, new))
    before, after = old.settings.tenants.get(call.tenant), new.settings.tenants[call.tenant]
    read = {one.path[:2] for one in who.slice(action).reads}
    return bool(now - was) or any(
        ("principal", name) in read
        for part in (("attributes", "entitlements") if before else ())
        for name in getattr(after.claims, part).keys() - getattr(before and before.claims, part)
    )


def _has_all(call: _Call, sides: Iterable[Project], principals: list[Principal | None]) -> bool:
    """The log holds only the arguments that policies read when the call was made."""
    old, new = map(_reads, sides, principals, (call.tool, call.tool))
    for read in new - old if call.input is not None else ():
        whole = any(Read(read.path[:length]) in old for length in range(len(read.path) + 1))
        only_presence = Has(read.path) in old
        if not whole and (only_presence or not _holds(call.input, read.path[2:])):
            return False
    return True


def _reads(project: Project, principal: Principal | None, name: str) -> set[Read | Has]:
    if principal is None or name not in project.operations:
        return set()
    action = principal.action(project.operations[name])
    declared = [*action.declared.naming_arguments, *(one.argument for one in action.declared.bind)]
    named = {Read((*INPUT, *argument_path(action.input, one))) for one in declared}
    reads = principal.slice(action).reads
    if any(read.path[:2] == HOSTS for read in reads):
        named |= {Read((*INPUT, *path)) for path, _ in with_hosts(action.kinds.declared)}
    return {read for read in reads if read.path[:2] == INPUT} | named


def _holds(value: object, path: tuple[str, ...]) -> bool:
    for step in path:
        if not isinstance(value, Mapping) or step not in value:
            return False
        value = value[step]
    return bool(path)


def _recalled(
    call: _Call, sides: tuple[Project, Project], principals: list[Principal | None]
) -> list[Recalled] | None:
    """For each side. None if it reads a history that the line lacks, or that has changed."""
    found = []
    for project, principal in zip(sides, principals, strict=True):
        names: set[str] = set()
        if principal and call.input is not None and call.tool in project.operations:
            action = principal.action(project.operations[call.tool])
            names.update(principal.needs(action).history_names)
            if any(_has_several_keys(action, name, call.input) for name in names):
                return None
        was, now = sides[0].settings.history, project.settings.history
        if any(name not in call.history or was.get(name) != now[name] for name in names):
            return None
        try:
            found.append(project.recalled({name: call.history[name] for name in names}))
        except UnfitError:
            return None
    return found


def _has_several_keys(action: Action, history: str, arguments: dict[str, Any]) -> bool:
    """Such a call was judged on the value under each key, and its line has only one of them."""
    definition = action.settings.history[history]
    paths = (action.effects.arguments[history, name].path for name in definition.key_arguments)
    try:
        if "resource" in definition.per and len(resources_named(action, arguments)) > 1:
            return True
        return any(len(values_at(arguments, path)) > 1 for path in paths)
    except UnfitError:  # it has no key at all
        return False


def _answers(
    call: _Call, sides: tuple[Project, Project], principals: list[Principal | None]
) -> list[Decision] | None:
    """None if the line lacks something. Of its entities, it has only the values that were read."""
    if _reads_unlogged_claims(call, *sides, principals[1]) or not _has_all(call, sides, principals):
        return None
    if (histories := _recalled(call, sides, principals)) is None:
        return None
    unlogged = set[str]()

    async def fetch(entity: str, ids: list[str], fresh: bool) -> Found:
        rows = call.entities.get(entity, {})
        logged = {
            id_: id_ if id_ in rows else sides[0].engine.spellings.id(entity, id_) for id_ in ids
        }
        unlogged.update(logged.values() - rows.keys())
        return {id_: ABSENT_ROW if (row := rows.get(logged[id_])) is None else row for id_ in ids}

    def answer(project: Project, principal: Principal | None, history: Recalled) -> Decision:
        if principal is None:
            return NOT_LET_IN
        if call.input is not None:
            ask = Simulation(project, principal, fetch, call.time.timestamp(), call.confirmed)
            ask = replace(ask, approvals=call.approvals)
            replayed = CallHistory(MemoryWindows(), None, "asks", history)
            return ask.call(call.tool, JsonArguments(call.input, call.derived_scopes), replayed)
        if (operation := project.operations.get(call.tool)) and layers.sees(principal, operation):
            return Decision("allow", message="the tool is shown; the log has no arguments to judge")
        return Decision("hidden")

    answers = list(map(answer, sides, principals, histories))
    is_unread = any(doubt.endswith(UNREAD) for one in answers for doubt in one.evidence.doubts)
    return None if unlogged or is_unread else answers
