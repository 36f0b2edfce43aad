"""Announcing a request's events, as Standard Webhooks specify. No argument is ever in one."""

import asyncio
import base64
import hmac
import json

import httpx

from relayauth.approvals.records import ApprovalRequest, in_iso
from relayauth.approvals.requests import Requests
from relayauth.config.approvals import Notify, signing_key

TIMEOUT = 10


async def announce(
    requests: Requests, notify: Notify, request: ApprovalRequest, number: int
) -> str | None:
    """Send the request's event of that number.

    Returns None if the receiver took it, and otherwise what went wrong.
    """
    runtime, body = requests.runtime, _body(request, number, requests.url_of(request.id))
    id_, timestamp = f"msg_{request.id}_{number}", str(int(runtime.clock()))
    signature = hmac.digest(
        signing_key(notify.secret), f"{id_}.{timestamp}.{body}".encode(), "sha256"
    )
    headers = {
        "Content-Type": "application/json",
        "webhook-id": id_,
        "webhook-timestamp": timestamp,
        "webhook-signature": f"v1,{base64.b64encode(signature).decode()}",
    }
    try:
        async with (
            asyncio.timeout(TIMEOUT),
            runtime.http.get().stream("POST", notify.url, content=body, headers=headers) as reply,
        ):
            return None if reply.is_success else f"it answered HTTP {reply.status_code}"
    except TimeoutError:
        return f"it gave no answer in {TIMEOUT} s"
    except httpx.HTTPError as error:  # its text may have the URL, which is often a secret
        return f"it could not be reached ({type(error).__name__})"


def _body(request: ApprovalRequest, number: int, url: str) -> str:
    event = request.events[number]
    data = {
        "id": request.id,
        "url": url,
        "status": event.status,
        "waiting_for": event.waiting_for,
        "action": request.action,
        "reason": request.reason,
        "requester": request.requester.model_dump(),
        "expires_at": in_iso(request.expires_at),
    }
    name = "requested" if event.status == "pending" else event.status
    return json.dumps({"type": f"approval.{name}", "timestamp": in_iso(event.at), "data": data})
