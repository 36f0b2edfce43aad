"""Opening the request for a call that only someone's yes would allow."""

from typing import NoReturn

from relayauth.access.decision import Decision
from relayauth.approvals.records import KEPT_AFTER_EXPIRY, ApprovalRequest, Requester
from relayauth.approvals.requests import HeldRequest, Requests, new_id
from relayauth.approvals.stored_call import StoredCall
from relayauth.config.limits import SHOWN_BYTES
from relayauth.consent.storage.grants import Grants
from relayauth.guard.arguments.validation import arguments_of
from relayauth.guard.messages.shown import UNSTEADY, ShownCall
from relayauth.guard.request import DeniedError, McpRequest


async def open_request(
    requests: Requests, call: ShownCall, decision: Decision
) -> HeldRequest | None:
    """Open a request for approval of a call.

    Returns None if a parallel call has opened one first. Raises DeniedError if none can be opened.
    """
    runtime, now = requests.runtime, requests.runtime.clock()
    expires_at, kept = now + requests.options.expires, await call.to_keep()
    ends = expires_at + KEPT_AFTER_EXPIRY
    stored = await call.offload(lambda: StoredCall.of(call, kept, ends))
    if len(stored.shown.encode(errors="replace")) > SHOWN_BYTES:
        _refuse(call, f"its arguments are over the {SHOWN_BYTES // 1024} KiB that can be shown")
    if await (await _validated_again(call)).as_earlier(stored.as_kept) is None:
        _refuse(call, UNSTEADY)
    request = ApprovalRequest(
        id=new_id(call.request.caller.tenant),
        requester=await _requester(requests, call.request),
        action=call.operation.action,
        reason=decision.message,
        opened_at=now,
        expires_at=expires_at,
        ends=ends,
        approvals_needed=decision.approvals,
        needs_confirmation=decision.outcome == "confirm" or call.arguments.confirmed,
        is_confirmed_in_client=call.arguments.confirmed,
    )
    runtime.audit.check_writable()
    try:
        held = await requests.open(request, stored, await call.call_digest())
    except DeniedError as error:
        _refuse(call, str(error))
    if held:
        call.request.record(
            "approval",
            outcome="requested",
            approval=request.id,
            tool=request.action,
            approvals_needed=request.approvals_needed,
            needs_confirmation=request.waiting_for(now) == "confirmation",
        )
    return held


async def _validated_again(call: ShownCall) -> ShownCall:
    """The call with its arguments validated anew, as they will be when it is sent again.

    Nobody is to be asked about a call that could never run.
    """
    first = call.arguments
    again = await arguments_of(first.path, first.raw, first.shape)
    return await ShownCall.of(call.request, call.operation, again)


async def _requester(requests: Requests, request: McpRequest) -> Requester:
    caller, verified, client_name = request.caller, request.verified, None
    if verified.parent and verified.session:  # a token of the consent server
        held = await Grants(requests.runtime, requests.records).get(verified.session)
        client_name = held.record.client_name if held else None
    return Requester(
        tenant=caller.tenant,
        subject=caller.subject,
        name=verified.name or caller.subject,
        client=caller.client,
        client_name=client_name,
    )


def _refuse(call: ShownCall, why: str) -> NoReturn:
    action = call.operation.action
    call.request.record("approval", outcome="refused", tool=action, reason=why)
    raise DeniedError(f"{action} did not run. It needs a person's yes, and nobody was asked: {why}")
