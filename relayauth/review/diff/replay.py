"""Recorded calls, decided again under two configurations."""

import asyncio
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from relayauth.access.decision import Decision
from relayauth.access.history.recalled import Recalled
from relayauth.access.loader import nested_types
from relayauth.access.naming import resources_named
from relayauth.access.principal import Principal
from relayauth.audit.reading import read_events
from relayauth.cache import Cache
from relayauth.config.text import shown
from relayauth.core.expression import Has, Read
from relayauth.core.values import UnfitError
from relayauth.errors import ConfigError, Finding
from relayauth.policy.action import Action
from relayauth.policy.cedar.shapes import argument_path, values_at
from relayauth.policy.spelling.arguments import with_hosts
from relayauth.review.callers import caller_as_json, in_force
from relayauth.review.diff.changes import Change, Request, rank
from relayauth.review.examples import HOSTS, INPUT
from relayauth.review.project import NOT_LET_IN, Project
from relayauth.review.recorded import RecordedCall, decide_again

_NEVER_JUDGED = ("unknown", "invalid", "unavailable")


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
    return asyncio.run(_replay(old, new, log))


async def _replay(old: Project, new: Project, log: Path) -> Replay:
    result, skipped = Replay(), list[int]()
    found: dict[object, Change] = {}
    known: Cache[str, list[Principal | None]] = Cache("replayed_principals", 512)
    for event in read_events([log], skipped):
        if event["event"] != "call" or event.get("outcome") in _NEVER_JUDGED:
            continue
        try:
            call = RecordedCall.model_validate(event)
        except ValidationError:
            result.unreadable += 1
            continue
        claimed = call.claimed(old.settings)
        if (principals := known.get(who := json.dumps(caller_as_json(claimed)))) is None:
            callers = [(side.engine, in_force(claimed, side.settings)) for side in (old, new)]
            made = [Principal(engine, caller) if caller else None for engine, caller in callers]
            principals = known.put(who, made)
        if not (answers := await _answers(call, (old, new), principals)):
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


def _reads_unlogged_claims(
    call: RecordedCall, old: Project, new: Project, who: Principal | None
) -> bool:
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


def _has_all(
    call: RecordedCall, sides: Iterable[Project], principals: list[Principal | None]
) -> bool:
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
    call: RecordedCall, sides: tuple[Project, Project], principals: list[Principal | None]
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


async def _answers(
    call: RecordedCall, sides: tuple[Project, Project], principals: list[Principal | None]
) -> list[Decision] | None:
    """None if the line lacks something. Of its entities, it has only the values that were read."""
    if call.cut or _reads_unlogged_claims(call, *sides, principals[1]):
        return None
    if not _has_all(call, sides, principals):
        return None
    if (histories := _recalled(call, sides, principals)) is None:
        return None
    answers = []
    for project, principal, history in zip(sides, principals, histories, strict=True):
        if principal is None:
            answers.append(NOT_LET_IN)
        elif (again := await decide_again(project, principal, call, history)).is_sure:
            answers.append(again.decision)
        else:
            return None
    return answers
