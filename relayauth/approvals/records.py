"""What is kept of a request. Later releases must read these: add only fields with defaults."""

from datetime import UTC, datetime
from typing import Literal

from pydantic import BaseModel, Field

from relayauth.consent.storage.records import SignIn, StoredRecord

Status = Literal["pending", "approved", "denied", "expired", "spent"]
WaitingFor = Literal["confirmation", "approval"]
Verdict = Literal["approve", "deny"]

KEPT_AFTER_EXPIRY = 86400
"""For how many seconds a request is kept after it expires, so that an old link still says what
happened, and a webhook can still be sent."""


class Requester(BaseModel):
    """Whose call it is, and through which agent."""

    tenant: str
    subject: str
    name: str
    client: str | None
    client_name: str | None = None
    """What the consent page called the client."""


class Answer(BaseModel):
    """A person's yes or no to a request. A yes from the requester confirms the call."""

    sign_in: SignIn
    claims_mark: list[str | None]
    name: str
    decision: Verdict
    comment: str
    at: float


class Event(BaseModel):
    """A change that the webhook announces."""

    status: Status
    waiting_for: WaitingFor | None
    at: float


class ApprovalRequest(StoredRecord):
    """The part of a request that changes. The call itself is a StoredCall."""

    id: str
    requester: Requester
    action: str
    reason: str
    """The `@reason` of the forbid that an approval lifts."""
    opened_at: float
    expires_at: float
    approvals_needed: int
    needs_confirmation: bool
    is_confirmed_in_client: bool = False
    repeats: str | None = None
    """The id of a request for the same call, which had just been spent when this one was opened."""
    answers: list[Answer] = Field(default_factory=list)
    spent_at: float | None = None
    events: list[Event] = Field(default_factory=list)

    @property
    def tenant(self) -> str:
        return self.requester.tenant

    @property
    def denial(self) -> Answer | None:
        return next((answer for answer in self.answers if answer.decision == "deny"), None)

    @property
    def approvers(self) -> list[str]:
        """The other people who have said yes, each once."""
        agreed = {answer.sign_in.subject for answer in self.answers if answer.decision == "approve"}
        return sorted(agreed - {self.requester.subject})

    @property
    def is_confirmed(self) -> bool:
        own = self.answer_of(self.requester.subject)
        return self.is_confirmed_in_client or (own is not None and own.decision == "approve")

    def answer_of(self, subject: str) -> Answer | None:
        return next((answer for answer in self.answers if answer.sign_in.subject == subject), None)

    def status(self, now: float) -> Status:
        if self.denial:
            return "denied"
        if self.spent_at is not None:
            return "spent"
        if now >= self.expires_at:
            return "expired"
        return "pending" if self._lacks else "approved"

    def waiting_for(self, now: float) -> WaitingFor | None:
        return self._lacks if self.status(now) == "pending" else None

    @property
    def _lacks(self) -> WaitingFor | None:
        """The kind of answer that the request still lacks, if any.

        The requester confirms before anyone else is troubled.
        """
        if self.needs_confirmation and not self.is_confirmed:
            return "confirmation"
        return "approval" if len(self.approvers) < self.approvals_needed else None

    def with_its_event(self, now: float) -> "ApprovalRequest":
        """Note how the request stands, unless that is the last thing that was noted."""
        status = self.status(now)
        event = Event(
            status="approved" if status == "spent" else status,
            waiting_for=self.waiting_for(now),
            at=now,
        )
        last = self.events[-1] if self.events else None
        if last and (last.status, last.waiting_for) == (event.status, event.waiting_for):
            return self
        return self.model_copy(update={"events": [*self.events, event]})


def in_iso(moment: float) -> str:
    return f"{datetime.fromtimestamp(moment, UTC):%Y-%m-%dT%H:%M:%SZ}"
