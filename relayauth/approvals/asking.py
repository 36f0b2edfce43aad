"""A call that needs someone's yes: its request is found or opened, and is spent exactly once."""

import asyncio
from contextlib import suppress
from dataclasses import replace

from relayauth.access import layers
from relayauth.access.decide import predict
from relayauth.access.history.call_history import CallHistory
from relayauth.approvals.opening import open_request
from relayauth.approvals.requests import HeldRequest, Requests
from relayauth.approvals.telling import not_yet
from relayauth.approvals.url_elicitation import offer_link
from relayauth.errors import UnavailableError
from relayauth.guard.messages.confirmation import why_it_cannot_ask
from relayauth.guard.messages.judging import (
    Call,
    Judged,
    Question,
    confirm_in_the_client,
    judge_again,
    record,
)
from relayauth.guard.messages.shown import ShownCall

_NEEDS_A_YES = ("confirm", "approval")
_MOST_TRIES = 32
"""How often a call looks for its request. A try fails only when another call or answer has changed
the request."""


async def ask_people(requests: Requests, call: Call, judged: Judged) -> Judged | Question:
    """Get the confirmation or the approvals that a call needs, and judge the call with them.

    Raises ApprovalNeededError while the request is pending, and once it is denied.
    """
    tenant, has_offered_link = call.request.caller.tenant, False
    for _ in range(_MOST_TRIES):
        shown = await ShownCall.of(call.request, judged.operation, judged.arguments)
        held = await requests.for_call(tenant, await shown.call_digest())
        if held is None and _client_can_confirm(call, judged):
            answered = await confirm_in_the_client(call, judged)
            if isinstance(answered, Question) or answered.decision.outcome != "approval":
                return answered
            judged = answered
            continue
        if held is None:
            held = await open_request(requests, shown, judged.decision)
        elif not held.record.denial:
            if (outcome := await _with_its_answers(requests, call, judged, shown, held)) is None:
                continue
            if isinstance(outcome, Judged):
                return outcome
            held = outcome
        if held is None:
            continue
        request, now = held.record, call.runtime.clock()
        url = requests.url_of(request.id)
        record(call.request, judged, approval=request.id)
        if request.waiting_for(now) == "confirmation" and not has_offered_link:
            has_offered_link = True
            offered = await offer_link(call, shown, request.id, url)
            if isinstance(offered, Question):
                return offered
            if offered:
                continue
        raise not_yet(request, url, now)
    raise UnavailableError("a request for approval keeps changing")


def _client_can_confirm(call: Call, judged: Judged) -> bool:
    context = call.context.fastmcp_context
    return judged.decision.outcome == "confirm" and not why_it_cannot_ask(
        context, call.is_nested, "form"
    )


async def _with_its_answers(
    requests: Requests, call: Call, judged: Judged, shown: ShownCall, held: HeldRequest
) -> Judged | HeldRequest | None:
    """Judge a call with the answers that its request has so far.

    Returns the call's last judgement, or the request if the call must wait on. None means that the
    request has changed, and must be looked up again.
    """
    request, now = held.record, call.runtime.clock()
    stored = await requests.call_of(request)
    arguments = await shown.as_earlier(stored.as_kept) if stored else None
    if arguments is None:  # the tool has changed, and would not run with what people were shown
        if await requests.replace(held, expires_at=now):
            requests.audit(request, "expired", reason="the tool now gets other values")
        return None
    approvals = len(request.approvers)
    arguments = replace(
        arguments, confirmed=request.is_confirmed, approvals=approvals, approval=request.id
    )
    answered = await _predicted(call, judged._replace(arguments=arguments))
    decision = answered.decision
    if decision.allowed:
        return await _spend(requests, call, answered, held)
    if decision.outcome not in _NEEDS_A_YES:
        return answered
    needs = {
        "reason": decision.message,
        "approvals_needed": decision.approvals or min(approvals, request.approvals_needed),
        "needs_confirmation": decision.outcome == "confirm"
        or (request.needs_confirmation and request.is_confirmed),
    }
    if all(getattr(request, name) == value for name, value in needs.items()):
        return held
    return await requests.replace(held, **needs)  # the policies, entities or history have changed


async def _predicted(call: Call, judged: Judged) -> Judged:
    """Predict the decision on a call.

    This spends nothing, so a call that is sent early leaves its request and history alone.
    """
    runtime, request = call.runtime, call.request
    history = CallHistory(runtime.store, request.verified.sign_in, "asks")
    history.recorded = judged.history.recorded
    action, loader = request.principal.action(judged.operation), request.loader()
    decision = await layers.decide_call(
        request.principal, action, judged.arguments, runtime.clock(), loader, predict, history
    )
    return judged._replace(decision=decision)


async def _spend(
    requests: Requests, call: Call, judged: Judged, held: HeldRequest
) -> Judged | None:
    """Spend a request on its call, and judge the call for a Permit.

    Of all parallel calls, one takes the request. It gives it back unless it gets a Permit. Returns
    None if the request must be looked up again.
    """
    call.runtime.audit.check_writable()
    if (taken := await requests.replace(held, spent_at=call.runtime.clock())) is None:
        return None
    will_run = False
    try:
        judged = await judge_again(call, judged)
        if judged.decision.permit:
            request = taken.record
            call.request.record(
                "approval",
                outcome="spent",
                approval=request.id,
                tool=request.action,
                approvers=request.approvers,
            )
            will_run = True
    finally:
        if not will_run:
            with suppress(UnavailableError):
                await asyncio.shield(requests.replace(taken, spent_at=None))
    return None if judged.decision.outcome in _NEEDS_A_YES else judged
