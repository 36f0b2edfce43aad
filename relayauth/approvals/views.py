"""A request as the pages show it. Whatever the agent wrote is shown in full, and only as text."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from relayauth.approvals.answering import Seen
from relayauth.approvals.records import Answer, ApprovalRequest, Requester
from relayauth.config.consent import REGISTERED
from relayauth.config.limits import COMMENT_LENGTH
from relayauth.consent.browser.pages import in_words
from relayauth.guard.messages.shown import as_visible_json

_LONG = 500
_ESCAPE = re.compile(r"\\.")


@dataclass(frozen=True, slots=True)
class RequestSummary:
    """A request as the list of waiting requests shows it."""

    id: str
    action: str
    requester: str
    agent: str
    reason: str
    is_own: bool
    opened: str
    left: str


@dataclass(frozen=True, slots=True)
class ShownArgument:
    name: str
    value: str
    length: str | None
    """The length of the value if it is long, so that the reader knows how far it goes on."""


@dataclass(frozen=True, slots=True)
class ShownAnswer:
    name: str
    said: str
    comment: str
    when: str


@dataclass(frozen=True, slots=True)
class Details:
    """A request as its own page shows it."""

    summary: RequestSummary
    state: str
    subject: str | None
    """The requester's subject, if that is not their name."""
    has_own_name: bool
    """Whether the client chose its name itself."""
    address: str | None
    version: str | None
    arguments: list[ShownArgument]
    answers: list[ShownAnswer]
    is_a_repeat: bool
    is_open: bool
    can_answer: bool
    needs_someone_else: bool
    longest_comment: int = COMMENT_LENGTH


def summary(seen: Seen, now: float) -> RequestSummary:
    request = seen.request
    return RequestSummary(
        id=request.id,
        action=_as_text(request.action),
        requester=_as_text(request.requester.name),
        agent=_agent(request.requester),
        reason=request.reason,
        is_own=seen.is_own,
        opened=_in_utc(request.opened_at),
        left=in_words(max(request.expires_at - now, 0)),
    )


def details(seen: Seen, now: float) -> Details:
    request, who = seen.request, seen.request.requester
    return Details(
        summary=summary(seen, now),
        state=_state(request, now),
        subject=None if who.name == who.subject else _as_text(who.subject),
        has_own_name=(who.client or "").startswith(REGISTERED),
        version=seen.call.version and _as_text(seen.call.version),
        address=_as_text(seen.call.address) if seen.call.operation.kind == "resource" else None,
        arguments=[_argument(name, value) for name, value in seen.call.for_people().items()],
        answers=[_answer(answer, who) for answer in request.answers],
        is_a_repeat=request.repeats is not None,
        is_open=request.status(now) in ("pending", "approved"),
        can_answer=seen.can_answer,
        needs_someone_else=seen.is_own and request.waiting_for(now) == "approval",
    )


def _state(request: ApprovalRequest, now: float) -> str:
    lacking = request.approvals_needed - len(request.approvers)
    approvals = (
        f"{lacking} {'more ' if request.approvers else ''}approval{'' if lacking == 1 else 's'}"
    )
    match request.status(now):
        case "pending" if request.waiting_for(now) == "confirmation":
            then = f", and then for {approvals}" if lacking > 0 else ""
            return f"Waiting for the requester to confirm{then}."
        case "pending":
            return f"Waiting for {approvals}."
        case "approved":
            agreed = "Approved" if request.approvals_needed else "Confirmed"
            return f"{agreed}. The call can now run once, when the agent sends it again."
        case "denied":
            return "Denied. The call did not run."
        case "spent":
            return f"Used. The call was allowed to run at {_in_utc(request.spent_at or 0)}."
        case "expired":
            return "Expired. The call did not run on this request."


def _argument(name: str, value: Any) -> ShownArgument:
    """One argument as the page shows it.

    A line break in a text is shown as its escape and then made, so blank lines hide nothing.
    """
    text = as_visible_json(value, indent=2)
    broken = _ESCAPE.sub(lambda found: "\\n\n" if found[0] == "\\n" else found[0], text)
    return ShownArgument(_as_text(name), broken, f"{len(text):,}" if len(text) > _LONG else None)


def _answer(answer: Answer, requester: Requester) -> ShownAnswer:
    agreed = "confirmed" if answer.sign_in.subject == requester.subject else "approved"
    said = agreed if answer.decision == "approve" else "denied"
    return ShownAnswer(_as_text(answer.name), said, answer.comment, _in_utc(answer.at))


def _agent(requester: Requester) -> str:
    return _as_text(requester.client_name or requester.client or "a client that has no name")


def _as_text(name: str) -> str:
    return as_visible_json(name)[1:-1]


def _in_utc(moment: float) -> str:
    return f"{datetime.fromtimestamp(moment, UTC):%Y-%m-%d %H:%M} UTC"
