"""What an agent is told of a call that waits. The text is for a model, and `_meta` for programs."""

from relayauth.approvals.records import ApprovalRequest, in_iso
from relayauth.guard.messages.shown import as_visible_json
from relayauth.guard.request import ApprovalNeededError

META_KEY = "relayauth/approval"


def not_yet(request: ApprovalRequest, url: str, now: float) -> ApprovalNeededError:
    expires_at, status = in_iso(request.expires_at), "denied" if request.denial else "pending"
    meta = {"id": request.id, "status": status, "url": url, "expires_at": expires_at}
    text = _denied(request) if request.denial else _pending(request, url, now)
    return ApprovalNeededError(text, {META_KEY: meta})


def _pending(request: ApprovalRequest, url: str, now: float) -> str:
    lacking = request.approvals_needed - len(request.approvers)
    more = "more" if request.approvers else "other"
    approval = f"approval by {lacking} {more} {'person' if lacking == 1 else 'people'}"
    if request.waiting_for(now) == "confirmation":
        needs = "the user's confirmation" + (f", and then {approval}" if lacking > 0 else "")
        step = f"Ask the user to open {url} and confirm it there."
    else:
        needs = approval
        step = f"Tell the user, who can pass this link to someone who may approve it: {url}"
    lines = [f"{request.action} did not run. It needs {needs}."]
    if request.reason:
        lines.append(f"The reason: {request.reason}")
    if request.repeats:
        lines.append("The same call was allowed a moment ago. Go on only if it is to run twice.")
    lines += [
        step,
        "Once that is done, send the same call again with the same arguments, before "
        f"{in_iso(request.expires_at)}. Sending it earlier does no harm, but other arguments need "
        "a request of their own.",
    ]
    return "\n".join(lines)


def _denied(request: ApprovalRequest) -> str:
    assert request.denial is not None
    is_own = request.denial.sign_in.subject == request.requester.subject
    lines = [f"{request.action} did not run. {'The user' if is_own else 'An approver'} denied it."]
    if request.denial.comment:
        lines.append(f"Their comment: {as_visible_json(request.denial.comment)}")
    lines.append(
        f"Do not send this call again. The answer holds until {in_iso(request.expires_at)}."
    )
    return "\n".join(lines)
