"""The id under which a caller knows an upstream's task. The upstream's own never crosses."""

import hashlib

from relayauth.gateway.sessions.connections import Lease
from relayauth.gateway.sessions.messages import Members, meta_of

RELATED_TASK = "io.modelcontextprotocol/related-task"


def our_task_id(lease: Lease, upstreams_id: str) -> str:
    """The same for two tasks only if the upstream has given one id twice, to the same party.

    An upstream may count its tasks anew for each session, or for each holder of credentials.
    """
    link = lease.link
    party = link.id if link.transport.has_state else lease.party
    return hashlib.sha256(ascii((link.label, party, upstreams_id)).encode()).hexdigest()[:32]


def with_our_task_id(message: Members, lease: Lease) -> Members:
    """For the params or result of a message that a legacy upstream relates to a task."""
    related = meta_of(message).get(RELATED_TASK)
    if not isinstance(related, dict):
        return message
    ours = {"taskId": our_task_id(lease, str(related.get("taskId")))}
    return {**message, "_meta": {**meta_of(message), RELATED_TASK: ours}}
