"""`explain --request-id`: what the log recorded of one request, and what it would have taken."""

import asyncio
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from pydantic import ValidationError

from relayauth.access.decision import Decision
from relayauth.access.hiding import why_hidden
from relayauth.access.principal import Principal
from relayauth.audit.reading import Event
from relayauth.caller import Caller
from relayauth.core.policies import Policy
from relayauth.core.values import UnfitError
from relayauth.policy.cedar.shapes import Reads, Record, Scalar, Shape
from relayauth.policy.plans.words import counted, listed
from relayauth.policy.version import same_files
from relayauth.review.callers import caller_in_words, in_force
from relayauth.review.explain import narration
from relayauth.review.explain.report import Report
from relayauth.review.explain.would_take import ways_to_be_allowed
from relayauth.review.project import NOT_LET_IN, Project
from relayauth.review.recorded import RecordedCall, RecordedCaller, decide_again

_MOST_REQUESTS = 20
_MOST_CALLS = 20
"""Of a batch over AuthZEN, so many are told. Those that were not allowed come first."""
_JUDGED = ("allow", "deny", "challenge", "confirm", "approval", "limited", "hidden")
FINE_OUTCOMES = ("allow", "accepted", "spent", "approved", "confirmed", "differs")


def requests_with_the_id(events: Iterable[Event], request_id: str) -> list[list[Event]]:
    """Return the events of each request that has the id, in one list for each request.

    A service that asks over AuthZEN knows its requests by its own X-Request-ID. It may send any id,
    and may send it again, so that counts only if relayauth has given the id to no request.
    """
    requests: dict[str, list[Event]] = {}
    for event in events:
        asker = event.get("asker")
        own_id = asker.get("request_id") if isinstance(asker, dict) else None
        if request_id in (event.get("request_id"), own_id):
            requests.setdefault(str(event.get("request_id")), []).append(event)
    return [requests[request_id]] if request_id in requests else list(requests.values())


def of_requests(project: Project, requests: Sequence[Sequence[Event]]) -> Report:
    reports = [_of_request(project, events) for events in requests[-_MOST_REQUESTS:]]
    lines = [line for report in reports for line in ("", *report.lines)][1:]
    if earlier := len(requests) - len(reports):
        lines += ["", f"and {counted(earlier, 'earlier request')} with that id"]
    data = {
        "policy_version": project.engine.version,
        "events": [event for events in requests for event in events],
        "calls": [call for report in reports for call in report.data["calls"]],
    }
    return Report(lines, data, refused=any(report.refused for report in reports))


def _of_request(project: Project, events: Sequence[Event]) -> Report:
    events = list(map(narration.without_odd_fields, events))
    calls = [event for event in events if event["event"] in ("call", "decision")]
    told = sorted(calls, key=lambda event: event.get("outcome") == "allow")[:_MOST_CALLS]
    left_out = {id(event) for event in calls} - {id(event) for event in told}
    lines, answers, last_caller = _heading(project, events), [], None
    for event in (event for event in events if id(event) not in left_out):
        is_a_call = event["event"] in ("call", "decision")
        if (is_a_call or not calls) and (caller := _caller_of(project, event)) != last_caller:
            lines += [f"caller: {caller}"] if caller else []
            last_caller = caller
        if is_a_call:
            explained = _ExplainedCall(project, event)
            lines += ["", *explained.lines()]
            answers.append(explained.as_json())
        else:
            lines.append(narration.other_event_in_words(event))
    if left_out:
        lines.append(f"and {len(left_out)} more decisions; `audit --request-id` lists them all")
    refused = any(event.get("outcome") not in FINE_OUTCOMES for event in events)
    return Report(lines, {"calls": answers}, refused=refused)


def _heading(project: Project, events: Sequence[Event]) -> list[str]:
    tenant = project.settings.tenants.get(str(events[-1].get("tenant")))
    when = narration.time_in_words(events[-1], tenant.timezone if tenant else "UTC")
    lines = [f"request {events[0].get('request_id')} at {when}"]
    today = project.engine.version
    for version in dict.fromkeys(event.get("policy_version") for event in events):
        if version == today:
            lines.append(f"policies: version {version}, the same as today's")
        elif version and same_files(str(version), today):
            difference = "but values from the environment differ here"
            lines.append(f"policies: version {version}, with today's files, {difference}")
        elif version:
            lines.append(
                f"policies: version {version}. They have changed since: today's is {today}"
            )
    return lines


def _caller_of(project: Project, event: Event) -> str | None:
    name = f"{event['subject_name']}, " if event.get("subject_name") else ""
    with suppress(ValidationError):
        line = RecordedCaller.model_validate(event)
        return name + caller_in_words(line.as_recorded(), line.time.timestamp())
    client = f"; client {event['client']}" if event.get("client") else ""
    return (
        f"{name}{event.get('tenant')}/{event['subject']}{client}" if event.get("subject") else None
    )


@dataclass
class _TodaysAnswer:
    """What today's policies say of a recorded call."""

    decision: Decision
    policies: Sequence[Policy] = ()
    """Those that decided, or that hide the tool."""
    lacks: list[str] = field(default_factory=list)
    """What they read, and the line does not have."""


class _ExplainedCall:
    def __init__(self, project: Project, event: Event) -> None:
        has_token = event["event"] == "call" or "token_id" in event
        self._project = project if has_token else project.without_gates
        self._has_token = has_token
        self._event = event
        self._is_unchanged = same_files(str(event.get("policy_version")), project.engine.version)
        self._call: RecordedCall | None = None
        self._today: _TodaysAnswer | None = None
        self._ways: list[str] = []
        self._doubtful: set[str] = set()
        """What the policies would read for a caller with more, and the line does not have."""
        self._unchecked: set[str] = set()
        """The part of that on which one of the ways rests."""
        if event.get("outcome") in _JUDGED and "cut" not in event:
            with suppress(ValidationError):
                self._call = RecordedCall.model_validate(event)
        if self._call:
            self._decide_again(self._call)

    def _decide_again(self, call: RecordedCall) -> None:
        project, claimed = self._project, call.claimed(self._project.settings)
        if (caller := in_force(claimed, project.settings, has_token=self._has_token)) is None:
            self._today = _TodaysAnswer(NOT_LET_IN)
            return
        self._today = self._answer(call, caller, is_as_recorded=self._is_unchanged)
        if call.tool not in project.operations or self._today.decision.allowed:
            return

        # If the policies of that time read an argument that the line lacks, the call had none.
        absent = (
            self._answer(call, caller, is_as_recorded=False).lacks if self._is_unchanged else []
        )

        def answer_to(other: Caller, confirmed: bool) -> Decision:
            as_asked = call.model_copy(update={"confirmed": confirmed})
            answer = self._answer(as_asked, other, is_as_recorded=False)
            self._doubtful.update(answer.lacks)
            if answer.decision.outcome in ("allow", "approval"):
                self._unchecked.update(set(answer.lacks).difference(absent))
            return answer.decision

        answer, arguments = self._today.decision, call.input or {}
        afresh = [("a fresh sign-in", replace(caller, auth_time=call.time.timestamp()))]
        self._ways = ways_to_be_allowed(
            project,
            caller,
            call.tool,
            arguments,
            answer,
            answer_to,
            confirmed=call.confirmed,
            otherwise=afresh if caller.auth_time is not None else (),
        )

    def _answer(self, call: RecordedCall, caller: Caller, *, is_as_recorded: bool) -> _TodaysAnswer:
        project, principal = self._project, Principal(self._project.engine, caller)
        if (operation := project.operations.get(call.tool)) is None:
            return _TodaysAnswer(Decision("hidden", message=project.lacks(call.tool)))
        if not principal.sees(action := principal.action(operation)):
            cause = why_hidden(principal, action)
            return _TodaysAnswer(Decision("hidden", message=cause.words), cause.forbids)
        needs, lacks = principal.needs(action), list[str]()
        try:
            known = call.history.keys() & project.settings.history.keys()
            history = project.recalled({name: call.history[name] for name in known})
        except UnfitError:
            history = {}
        if call.input is not None:
            lacks += (f"history.{name}" for name in needs.history_names if name not in history)
            if not is_as_recorded:
                lacks += _unlogged(call.input, needs.logged, action.input, "the argument ")
        again = asyncio.run(decide_again(project, principal, call, history))
        lacks += [] if again.is_sure else ["some entities"]
        return _TodaysAnswer(again.decision, again.decision.policies, lacks)

    def lines(self) -> Iterator[str]:
        yield from narration.call_in_words(self._event)
        yield from self._deciding_policies()
        if self._is_unchanged or self._event.get("outcome") == "limited":
            yield from self._would_take("it would have taken")
        elif needs := narration.recorded_needs(self._event):
            yield f"it would have taken: {' and '.join(needs)}"
        if cut := self._event.get("cut"):
            yield f"the log has only the start of {listed(cut, 'and')}; give its earlier files too"
        if self._today and not self._is_unchanged:
            yield from self._todays_answer(self._today)

    def _deciding_policies(self) -> Iterator[str]:
        """Yield a line for each policy that decided the call, and the text of each forbid.

        An id may stand for another text today, so the text is shown only if nothing changed.
        """
        event, ids = self._event, self._event.get("policies") or []
        for id_ in ids:
            own = (
                policy
                for policy in self._project.engine.policies.policies
                if policy.id == id_ and policy.tenant in (None, event.get("tenant"))
            )
            policy = next(own, None) if self._is_unchanged else None
            yield f"decided by: {policy or id_}"
            if policy and not policy.permits:
                yield from (f"    {line}" for line in policy.text.splitlines())
        if event.get("outcome") == "deny" and not ids and not event.get("detail"):
            yield "decided by: no policy permits this call"

    def _would_take(self, label: str) -> Iterator[str]:
        today = self._today
        if self._event.get("outcome") == "limited" and label.startswith("it "):
            yield f"{label}: waiting until the limit has room"
        elif self._ways:
            to_be_shown = self._call and self._call.input is None
            note = ", to be shown it; the line has no arguments to judge" if to_be_shown else ""
            yield f"{label}: {', or '.join(self._ways)}{note}"
            if self._unchecked:
                missing = listed(sorted(self._unchecked), "and")
                yield f"    that may not be enough: the line does not have {missing}"
        elif today and today.decision.outcome in ("deny", "hidden"):
            forbids = [policy.id for policy in today.policies if not policy.permits]
            enough = "no scope, and no one role, group or entitlement, is enough"
            if forbids:
                yield f"{label}: a call that {listed(forbids, 'and')} does not forbid; {enough}"
            else:
                yield f"{label}: {enough}"
            if self._doubtful:
                missing = listed(sorted(self._doubtful), "and")
                yield f"    as far as the line shows: it does not have {missing}"
        elif needs := narration.recorded_needs(self._event):
            yield f"{label}: {' and '.join(needs)}"

    def _todays_answer(self, today: _TodaysAnswer) -> Iterator[str]:
        yield ""
        yield f"today's policies, on the same facts: {today.decision}"
        if today.lacks:
            missing = listed(today.lacks, "and")
            yield f"    that may be wrong: they read {missing}, which the line does not have"
        yield from (f"decided by: {policy}" for policy in today.policies)
        if not today.decision.allowed:
            yield from self._would_take("today it would take")

    def as_json(self) -> dict[str, Any]:
        event, today = self._event, self._today
        recorded = narration.recorded_needs(event)
        ways = self._ways if self._is_unchanged else []
        answer = today and today.decision.as_json() | {
            "policies": [policy.as_json() for policy in today.policies],
            "would_take": self._ways,
            "not_recorded": today.lacks,
        }
        return {
            "action": event.get("tool"),
            "outcome": event.get("outcome"),
            "policies": event.get("policies", []),
            "would_take": ways or ([" and ".join(recorded)] if recorded else []),
            "would_take_unchecked": sorted(self._unchecked),
            "policies_changed": not self._is_unchanged,
            "today": answer,
        }


def _unlogged(logged: object, reads: Reads | None, shape: Shape | None, name: str) -> Iterator[str]:
    """Yield the names of the arguments that today's policies read and the line may lack.

    One that a line lacks was either absent or unread at the time, and one that was only tested with
    `has` stands there as true.
    """
    if reads is None and isinstance(shape, Record):
        reads = dict.fromkeys(shape.fields)
    if not reads or not isinstance(logged, dict):
        if logged is True and reads != {} and shape != Scalar("Bool"):
            yield name.rstrip(".")
        return
    for key, inner in reads.items():
        if key not in logged:
            yield name + key
        elif isinstance(shape, Record) and logged[key] is not None:
            yield from _unlogged(logged[key], inner, shape.fields.get(key), f"{name}{key}.")
