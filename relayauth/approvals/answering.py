"""Who may see and answer a request, and the answer itself. The pages and the routes share it."""

from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from relayauth.access import layers
from relayauth.access.decide import decide
from relayauth.access.decision import Decision, Evidence
from relayauth.access.history.call_history import CallHistory
from relayauth.access.reading import JsonArguments
from relayauth.approvals.records import Answer, ApprovalRequest, Verdict
from relayauth.approvals.requests import Requests
from relayauth.approvals.stored_call import StoredCall
from relayauth.consent.storage.records import SignIn
from relayauth.guard.request import McpRequest

INBOX_PAGE = 50

Outcome = Literal[
    "recorded", "repeated", "answered_otherwise", "too_late", "own_call", "unconfirmed"
]


@dataclass(frozen=True, slots=True)
class AnsweringPerson:
    """Someone who has come to answer: with a token that has the scope, or on our pages."""

    request: McpRequest
    sign_in: SignIn
    claims_mark: list[str | None]
    name: str


class Seen(NamedTuple):
    """A request as one person may see it."""

    request: ApprovalRequest
    call: StoredCall
    is_own: bool
    can_answer: bool
    """Whether the request waits for an answer that this person can give."""


class Answering:
    """Finds, lists and answers requests for approval on behalf of one person."""

    def __init__(self, requests: Requests, person: AnsweringPerson) -> None:
        self._requests = requests
        self._person = person
        self._caller = person.request.caller
        self._clock = requests.runtime.clock

    async def find(self, id_: str) -> Seen | None:
        """The request with that id, as this person may see it.

        Returns None if the person's tenant has no such request, or if it is not theirs to see.
        """
        held = await self._requests.get(self._caller.tenant, id_)
        return await self._seen(held.record) if held else None

    async def inbox(self, after: str | None = None) -> tuple[list[Seen], str | None]:
        """What waits for this person, oldest first, and the `after` of the next page if any."""
        found: list[Seen] = []
        async for request in self._waiting(after):
            if (seen := await self._seen(request)) is None:
                continue
            if len(found) == INBOX_PAGE:
                return found, found[-1].request.id
            found.append(seen)
        return found, None

    async def answer(self, id_: str, verdict: Verdict, comment: str) -> tuple[Outcome, Seen] | None:
        """Record this person's answer, and return the outcome and the request as it is afterwards.

        The first answer of each person stands. Returns None if there is no such request, or if the
        person may not answer it.
        """
        while held := await self._requests.get(self._caller.tenant, id_):
            request = held.record
            if (call := await self._requests.call_of(request)) is None:
                return None
            is_own = request.requester.subject == self._caller.subject
            earlier = request.answer_of(self._caller.subject)
            decision = None if is_own or earlier else await self._decision(request, call)
            if decision and decision.permit is None:
                self._audit(request, "refused", decision, reason=decision.reason or "not permitted")
                return None
            if obstacle := self._obstacle(request, verdict):
                if obstacle != "repeated":
                    self._audit(request, "refused", decision, reason=obstacle)
                return obstacle, Seen(request, call, is_own, can_answer=False)
            self._requests.runtime.audit.check_writable()
            answers = [*request.answers, self._as_an_answer(verdict, comment)]
            if changed := await self._requests.replace(held, answers=answers):
                agreed = "confirmed" if is_own else "approved"
                self._audit(
                    request, agreed if verdict == "approve" else "denied", decision, comment=comment
                )
                return "recorded", Seen(changed.record, call, is_own, can_answer=False)
        return None

    def _obstacle(self, request: ApprovalRequest, verdict: Verdict | None = None) -> Outcome | None:
        """Why an answer of this person would change nothing, whatever the policies say."""
        if earlier := request.answer_of(self._caller.subject):
            return "repeated" if earlier.decision == verdict else "answered_otherwise"
        waiting_for = request.waiting_for(self._clock())
        if request.requester.subject == self._caller.subject:
            if waiting_for != "confirmation":
                return "own_call" if request.approvals_needed else "too_late"
        elif waiting_for != "approval":
            return "unconfirmed" if waiting_for else "too_late"
        return None

    async def _waiting(self, after: str | None) -> AsyncIterator[ApprovalRequest]:
        """The requests that this person could still answer, if the policies let them.

        If the request named by `after` has left the list, the list is given from its start.
        """
        tenant, now = self._caller.tenant, self._clock()
        entries = await self._requests.index.read(tenant)
        ids = [entry.id for entry in entries]
        for entry in entries[ids.index(after) + 1 if after in ids else 0 :]:
            held = await self._requests.get(tenant, entry.id) if now < entry.expires_at else None
            if held and self._obstacle(held.record) is None:
                yield held.record

    async def _seen(self, request: ApprovalRequest) -> Seen | None:
        if (call := await self._requests.call_of(request)) is None:
            return None
        subject = self._caller.subject
        is_own = request.requester.subject == subject
        if is_own or request.answer_of(subject) or (await self._decision(request, call)).permit:
            return Seen(request, call, is_own, can_answer=self._obstacle(request) is None)
        return None

    async def _decision(self, request: ApprovalRequest, call: StoredCall) -> Decision:
        """Cedar's word on the `approve:` action, for the same resource and arguments."""
        if not request.approvals_needed:
            return Decision("deny", message="Only the requester can confirm a call")
        runtime, own = self._requests.runtime, self._person.request

        async def arguments() -> JsonArguments:
            approvals, requester = len(request.approvers), request.requester.subject
            return JsonArguments(call.for_policies(), (), False, approvals, requester)

        history = CallHistory(runtime.store, own.verified.sign_in, "asks")
        decision, _ = await layers.call(
            own.principal,
            call.operation.approval,
            arguments,
            self._clock(),
            own.loader(),
            decide,
            history,
        )
        return decision

    def _as_an_answer(self, verdict: Verdict, comment: str) -> Answer:
        person = self._person
        return Answer(
            sign_in=person.sign_in,
            claims_mark=person.claims_mark,
            name=person.name,
            decision=verdict,
            comment=comment,
            at=self._clock(),
        )

    def _audit(
        self, request: ApprovalRequest, outcome: str, decision: Decision | None, **values: object
    ) -> None:
        own, claims = self._person.request, []
        if decision and decision.evidence.resource:
            claims.append(own.principal.audit_claims)
            values |= _as_judged(request, decision.evidence)
        own.record(
            "approval",
            *claims,
            outcome=outcome,
            approval=request.id,
            tool=request.action,
            requester=request.requester.subject,
            policies=[policy.id for policy in decision.policies] if decision else [],
            **values,
        )


def _as_judged(request: ApprovalRequest, evidence: Evidence) -> dict[str, object]:
    """The audit fields that say what a person's answer was judged on.

    With the person's claims, these fields are enough to decide on their answer again.
    """
    values: dict[str, object] = {
        "resource": str(evidence.resource),
        "input": evidence.inputs,
        "approvals": len(request.approvers),
    }
    if evidence.entities:
        values["entities"] = evidence.entities
    if evidence.history:
        values["history"] = evidence.history
    return values


def in_words(outcome: Outcome, seen: Seen, subject: str, now: float) -> str:
    """What an answer did, for the person who sent it."""
    request = seen.request
    own = request.answer_of(subject)
    agreed = "confirmed" if seen.is_own else "approved"
    said = agreed if own and own.decision == "approve" else "denied"
    match outcome:
        case "recorded":
            return f"You {said} this request."
        case "repeated":
            return f"You had already {said} this request. Nothing has changed."
        case "answered_otherwise":
            return f"Your new answer was not recorded, because you had already {said} this request."
        case "own_call":
            return "Your answer was not recorded, because nobody approves their own call."
        case "unconfirmed":
            return (
                "Your answer was not recorded, because the requester has yet to confirm the call."
            )
        case "too_late":
            status = request.status(now)
            past = {"expired": "has expired", "spent": "has been used"}.get(
                status, f"was already {status}"
            )
            return f"Your answer was not recorded, because this request {past}."
