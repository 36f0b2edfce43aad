"""One audit line in words. Nothing here asks a policy: it tells only what the line recorded."""

import json
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Any
from zoneinfo import ZoneInfo

import msgspec

from relayauth.audit.reading import Event
from relayauth.core.values import Entity
from relayauth.policy.plans.words import counted, listed

_OUTCOMES_OF_A_CALL = {
    "allow": "allowed",
    "deny": "denied",
    "challenge": "refused for a scope that the token lacks",
    "confirm": "held until the person confirms it",
    "approval": "held until it is approved",
    "limited": "stopped by a limit",
    "hidden": "refused: it is hidden from this caller, who was told that it is unknown",
    "unknown": "refused: the server has nothing of that name, or has it disabled",
    "invalid": "refused: its arguments were not valid, so no policy was asked",
    "error": "denied after an error, which the server's log has",
    "unavailable": "not judged: something that it needs was down",
    "rejected": "refused: its subject was not accepted",
}
_SAID_ELSEWHERE = frozenset(
    {"v", "time", "event", "outcome", "request_id", "policy_version", "cut", "principal", "token"}
    | {"tenant", "subject", "subject_name", "client", "token_id", "scopes"}
)
_TYPES: dict[str, Any] = {
    **dict.fromkeys(("policy_version", "tool", "outcome"), str | None),
    **dict.fromkeys(("scopes", "needs", "policies"), list[str]),
    **dict.fromkeys(("approvals", "approvals_needed", "rows_kept"), int),
    **dict.fromkeys(("fields_removed", "fields_masked"), int),
    "rows": dict[str, list[str]],
    "cut": dict[str, str],
}


def without_odd_fields(event: Event) -> Event:
    """Return a copy of the event without the fields that have an unexpected type."""
    sound = dict(event)
    for name in _TYPES.keys() & event.keys():
        try:
            msgspec.convert(event[name], _TYPES[name])
        except ValueError:
            del sound[name]
    return sound


def time_in_words(event: Event, zone: str) -> str:
    moment = datetime.fromisoformat(event["time"])
    in_utc = f"{moment.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"
    if zone == "UTC":
        return in_utc
    return f"{in_utc}, which is {moment.astimezone(ZoneInfo(zone)):%A %H:%M} in {zone}"


def call_in_words(event: Event) -> Iterator[str]:
    """Yield the lines that tell a `call` or `decision` event: request, outcome and facts read."""
    target = str(event.get("tool") or "a call")
    if resource := event.get("resource"):
        target += "" if str(resource).startswith("Server::") else f" on {resource}"
    outcome = str(event.get("outcome"))
    asked = "asked over AuthZEN" if event["event"] == "decision" else "call"
    yield f"{asked}: {target}"
    if event.get("input"):
        yield f"arguments: {_as_text(event['input'])}"
    yield f"decision: {_OUTCOMES_OF_A_CALL.get(outcome, outcome)}"
    if event.get("reason"):
        yield f"the caller was told: {event['reason']}"
    if event.get("detail"):
        yield f"cause: {event['detail']}"
    if event.get("confirmed"):
        yield "the person had confirmed it"
    if approvals := event.get("approvals"):
        yield f"it had {counted(approvals, 'approval')}, in the request {event.get('approval')}"
    for type_, rows in _mapping(event.get("entities")).items():
        for id_, row in _mapping(rows).items():
            values = "could not be loaded" if row is None else _as_text(row)
            yield f"read: {Entity(type_, id_)} {values}"
    for name, value in _mapping(event.get("history")).items():
        yield f"read: history.{name} {'was unknown' if value is None else _as_text(value)}"


def recorded_needs(event: Event) -> list[str]:
    """Return what a refused call still needed, such as `scope x` or `1 approval`.

    This is read from the audit event's own fields. No policy is asked.
    """
    held = event.get("scopes") or ()
    needs = [f"scope {scope}" for scope in event.get("needs") or () if scope not in held]
    if event.get("outcome") == "confirm":
        needs.append("confirmation")
    if approvals := event.get("approvals_needed"):
        needs.append(counted(approvals, "approval"))
    return needs


def other_event_in_words(event: Event) -> str:
    match event["event"], event.get("outcome"):
        case "verification", "accepted":
            unknown = f"; unknown: {event['detail']}" if event.get("detail") else ""
            return f"token: accepted{unknown}"
        case "verification", "refused":
            return (
                f"token: refused ({event.get('reason')}): {event.get('detail') or 'none was sent'}"
            )
        case "result", "failed":
            return f"result: {event.get('tool')} ran and failed: {event.get('detail')}"
        case "result", "allow":
            return f"result: {'; '.join(_rows_in_words(event))}"
        case "result", _:
            withheld = f"{event.get('tool')} ran, and its result was withheld"
            return f"result: {withheld}: {event.get('detail')}"
    others = (name for name in event if name not in _SAID_ELSEWHERE and event[name] is not None)
    details = ", ".join(f"{name} {_as_text(event[name])}" for name in others)
    return f"{event['event']}: {event.get('outcome')}" + (f" ({details})" if details else "")


def _rows_in_words(event: Event) -> Iterator[str]:
    named = [f"{type_} {listed(ids, 'and')}" for type_, ids in _mapping(event.get("rows")).items()]
    given = f"{counted(event.get('rows_kept') or 0, 'row')} given"
    yield f"{given} ({'; '.join(named)})" if named else given
    if dropped := event.get("rows_dropped"):
        yield f"{dropped} left out"
    for key, verb in (("fields_removed", "removed"), ("fields_masked", "masked")):
        if event.get(key):
            yield f"{counted(event[key], 'field')} {verb}"
    yield from _mapping(event.get("malformed"))
    yield from _mapping(event.get("unknown"))


def _mapping(value: object) -> Mapping[str, Any]:
    return value if isinstance(value, dict) else {}


def _as_text(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)
