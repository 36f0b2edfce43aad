"""Recorded calls, decided again under two configurations."""

import asyncio
import marshal
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from hashlib import sha256
from pathlib import Path
from typing import Literal

from pydantic import TypeAdapter, ValidationError

from relayauth.access.decide import predict
from relayauth.access.decision import Decision
from relayauth.access.history.recalled import Recalled
from relayauth.access.loader import nested_types
from relayauth.access.principal import Principal
from relayauth.audit.heading import Heading
from relayauth.audit.reading import Event, Progress, Skipped, read_events
from relayauth.cache import Cache
from relayauth.caller import Caller
from relayauth.config.text import shown
from relayauth.core.expression import Has, Read
from relayauth.core.values import UnfitError
from relayauth.errors import ConfigError, Finding
from relayauth.policy.cedar.shapes import argument_path
from relayauth.policy.spelling.arguments import with_hosts
from relayauth.review.callers import in_force
from relayauth.review.diff.changes import Change, ExampleRequest, rank
from relayauth.review.diff.clock import ClockReads
from relayauth.review.examples import HOSTS, INPUT
from relayauth.review.project import NOT_LET_IN, Project
from relayauth.review.recorded import RecordedCall, RecordedCaller, decide_again, has_several_keys

_NEVER_JUDGED = ("unknown", "invalid", "unavailable")
_OF_THE_CALLER = tuple(
    field for field in RecordedCaller.model_fields if field not in ("time", "cut")
)
_OF_THE_CALL = tuple(
    field for field in RecordedCall.model_fields if field not in ("time", *_OF_THE_CALLER)
)
_TIME = TypeAdapter(datetime)
_CALLERS_BYTES = 4_000_000
"""Of the lines' claims. That is about 2,000 usual callers, and fewer who hold a great deal."""
_VERDICTS = 50_000


@dataclass
class Replay:
    changes: list[Change] = field(default_factory=list)
    replayed: int = 0
    incomplete: int = 0
    """Calls whose line lacks an argument, claim, entity or history that the new policies read."""
    unreadable: int = 0
    """Lines that are not audit events."""


@dataclass(slots=True)
class _Counted:
    """The calls of one caller and tool that change in the same way, with the first of them."""

    first: Change
    calls: int = 0


_Verdict = _Counted | Literal["same", "incomplete", "unreadable"]


def replay(
    old: Project, new: Project, logs: Sequence[Path], progress: Progress | None = None
) -> Replay:
    """Decide the logs' calls under both configurations, and return the answers that differ.

    Calls of one caller and tool that change in the same way are counted as one change.
    """
    return asyncio.run(_replay(old, new, logs, progress))


async def _replay(
    old: Project, new: Project, logs: Sequence[Path], progress: Progress | None
) -> Replay:
    result, skipped, replayer = Replay(), Skipped(), _Replayer(old, new)
    for event in read_events(logs, skipped, wanted=_was_judged, progress=progress):
        match await replayer.verdict_on(event):
            case "same":
                result.replayed += 1
            case "incomplete":
                result.incomplete += 1
            case "unreadable":
                result.unreadable += 1
            case _Counted() as counted:
                result.replayed += 1
                counted.calls += 1
    result.unreadable += len(skipped)
    if result.unreadable and not (result.replayed or result.incomplete):
        message = "has no recorded call, and lines that are not audit events; is it the audit log?"
        raise ConfigError([Finding(", ".join(map(shown, logs)), 0, message)])
    changed = replayer.changed.values()
    result.changes = [replace(counted.first, calls=counted.calls) for counted in changed]
    return result


def _was_judged(heading: Heading) -> bool:
    return heading.event == "call" and heading.outcome not in _NEVER_JUDGED


class _ReplayedCaller:
    """A recorded caller as the old and the new configuration each see them.

    A configuration that does not let the caller in has None as its Principal.
    """

    def __init__(self, claimed: Caller, sides: tuple[Project, Project], size: int) -> None:
        self.size = size
        """The bytes that the caller takes in a line."""
        self.principals = [
            Principal(side.engine, caller) if (caller := in_force(claimed, side.settings)) else None
            for side in sides
        ]
        self._sides = sides
        self._clocks: dict[str, list[ClockReads]] = {}

    def time_as_read(self, tool: str, now: float) -> tuple[object, ...]:
        """Return the values that policies derive from the time of a call, for a cache key."""
        if not any(tool in side.operations for side in self._sides):
            return ()
        if (clocks := self._clocks.get(tool)) is None:
            clocks = [
                ClockReads(principal, principal.action(side.operations[tool]))
                for side, principal in zip(self._sides, self.principals, strict=True)
                if principal and tool in side.operations
            ]
            clocks = self._clocks[tool] = [clock for clock in clocks if clock.paths]
        return tuple([clock.values_at(now) for clock in clocks])


class _Replayer:
    """Decides calls on both sides. A line that repeats a recent one is not decided again."""

    def __init__(self, old: Project, new: Project) -> None:
        self._sides = (old, new)
        self.changed: dict[object, _Counted] = {}
        self._callers: Cache[bytes, _ReplayedCaller] = Cache(
            "replayed_callers",
            _CALLERS_BYTES,
            weight=lambda caller: 1000 + caller.size,
            by_age=True,
        )
        self._verdicts: Cache[object, _Verdict] = Cache("replayed_calls", _VERDICTS, by_age=True)

    async def verdict_on(self, event: Event) -> _Verdict:
        claims = _encoded(event, _OF_THE_CALLER)
        caller_key, call = sha256(claims).digest(), None
        try:
            if (caller := self._callers.get(caller_key)) is None:
                call = RecordedCall.model_validate(event)
                caller = self._callers.put(caller_key, self._caller_of(call, len(claims)))
            now = _TIME.validate_python(event["time"]).timestamp()
            time = caller.time_as_read(str(event.get("tool")), now)
            key = (caller_key, sha256(_encoded(event, _OF_THE_CALL)).digest(), time)
            if verdict := self._verdicts.get(key):
                return verdict
            call = call or RecordedCall.model_validate(event)
        except ValidationError:
            return "unreadable"
        return self._verdicts.put(key, await self._decided(call, caller, event["time"]))

    def _caller_of(self, call: RecordedCall, size: int) -> _ReplayedCaller:
        return _ReplayedCaller(call.claimed(self._sides[0].settings), self._sides, size)

    async def _decided(self, call: RecordedCall, caller: _ReplayedCaller, time: str) -> _Verdict:
        if not (answers := await _answers(call, self._sides, caller.principals)):
            return "incomplete"
        before, after = (answer.without_evidence for answer in answers)
        appears = before.outcome == "hidden" and call.input is None and after != before
        if not appears and rank(before) == rank(after) and set(before.scopes) == set(after.scopes):
            return "same"
        key = (call.tenant, call.subject, call.tool, before, after)
        if key not in self.changed:
            request = ExampleRequest(
                action=call.tool,
                caller=call.claimed(self._sides[0].settings),
                arguments=call.input,
                confirmed=call.confirmed,
                approvals=call.approvals,
                time=time,
                entities=call.entities,
                history=call.history,
            )
            self.changed[key] = _Counted(Change(request, before, after))
        return self.changed[key]


def _encoded(event: Event, fields: Sequence[str]) -> bytes:
    """Return some fields of an event as bytes, for a cache key.

    Version 2 of marshal has no references, so equal values give equal bytes.

    Unlike Python's own comparison, it tells `true` from `1` and `1.0`.
    """
    return marshal.dumps([event.get(field, ...) for field in fields], 2)


def _reads_unlogged_claims(
    call: RecordedCall, old: Project, new: Project, who: Principal | None
) -> bool:
    """Whether the new policies read a claim or a nesting of groups that the line lacks.

    The log holds only the claims mapped, and the nested groups loaded, at the time.
    """
    if who is None or call.tool not in new.operations:
        return False
    action = who.action(new.operations[call.tool])
    was, now = (nested_types(side.settings, side.engine.tested_memberships) for side in (old, new))
    before, after = old.settings.tenants.get(call.tenant), new.settings.tenants[call.tenant]
    read = {node.path[:2] for node in who.slice(action).reads}
    return bool(now - was) or any(
        ("principal", name) in read
        for part in (("attributes", "entitlements") if before else ())
        for name in getattr(after.claims, part).keys() - getattr(before and before.claims, part)
    )


def _has_all(
    call: RecordedCall, sides: Iterable[Project], principals: list[Principal | None]
) -> bool:
    """Whether the line has every argument that the new policies read.

    The log holds only the arguments that policies read when the call was made.
    """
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
    declared = [
        *action.declared.naming_arguments,
        *(bind.argument for bind in action.declared.bind),
    ]
    named = {Read((*INPUT, *argument_path(action.input, argument))) for argument in declared}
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
    """Return the recorded history values that the old and the new configuration each read.

    Returns None if the line lacks one of them, or if its definition has changed.
    """
    found = []
    for project, principal in zip(sides, principals, strict=True):
        names: set[str] = set()
        if principal and call.input is not None and call.tool in project.operations:
            action = principal.action(project.operations[call.tool])
            names.update(principal.needs(action).history_names)
            if any(has_several_keys(action, name, call.input) for name in names):
                return None
        was, now = sides[0].settings.history, project.settings.history
        if any(name not in call.history or was.get(name) != now[name] for name in names):
            return None
        try:
            found.append(project.recalled({name: call.history[name] for name in names}))
        except UnfitError:
            return None
    return found


async def _answers(
    call: RecordedCall, sides: tuple[Project, Project], principals: list[Principal | None]
) -> list[Decision] | None:
    """Return the old and the new decision on a call, or None if its line lacks a needed fact."""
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
        elif (again := await decide_again(project, principal, call, history, predict)).is_sure:
            answers.append(again.decision)
        else:
            return None
    return answers
