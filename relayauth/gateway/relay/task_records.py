"""Records who owns an upstream's task, and gives the task the id that its caller knows.

The upstream's own id never reaches a caller. An upstream may give an id again, as after a restart.
So a record is replaced or erased when the gateway sees that happen, and it names the time of
creation for when the gateway does not.
"""

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import datetime

from relayauth.gateway.sessions.connections import Lease
from relayauth.gateway.sessions.messages import Members, meta_of
from relayauth.state.store import Store
from relayauth.store_keys import key_of

RELATED_TASK = "io.modelcontextprotocol/related-task"

_KEPT_SECONDS = 7 * 24 * 3600


@dataclass(frozen=True)
class TaskRecord:
    """What the state store keeps about an upstream's task: who began it, where and when."""

    owner: str
    upstream: str
    tool: str
    upstreams_id: str
    created_at: str
    is_legacy: bool
    session: str | None
    """The id of the one session that knows the task, if no other would."""

    def is_of(self, task: Members) -> bool:
        """Say whether this record is of that task, going by the time of creation.

        An upstream may write the same time with more or fewer digits.
        """
        stated = str(task.get("createdAt"))
        with suppress(ValueError, TypeError):
            apart = datetime.fromisoformat(stated) - datetime.fromisoformat(self.created_at)
            return abs(apart.total_seconds()) < 1
        return stated == self.created_at


async def read_record(store: Store, task_id: str) -> TaskRecord | None:
    (stored,) = await store.read(key_of("task", task_id[:64]))
    return TaskRecord(**json.loads(stored)) if stored else None


async def replace_record(store: Store, task_id: str, record: TaskRecord | None) -> None:
    """Store the record of a task id, in place of any other. With None, the id has no owner."""
    key, new = key_of("task", task_id), json.dumps(asdict(record)) if record else None
    earlier: str | None = None
    while not await store.swap(key, earlier, new, _KEPT_SECONDS):
        (earlier,) = await store.read(key)


def our_task_id(lease: Lease, upstreams_id: str) -> str:
    """Return the id by which a caller knows an upstream's task.

    Two tasks get the same id only if the upstream has given one id twice, to the same party. An
    upstream may count its tasks anew for each session, or for each holder of credentials.
    """
    link = lease.link
    party = link.id if link.transport.has_state else lease.party
    return hashlib.sha256(ascii((link.label, party, upstreams_id)).encode()).hexdigest()[:32]


def with_our_task_id(message: Members, lease: Lease) -> Members:
    """Put our task id in place of the upstream's, in a message that is related to a task.

    `message` is the params or the result of a legacy upstream's message.
    """
    related = meta_of(message).get(RELATED_TASK)
    if not isinstance(related, dict):
        return message
    ours = {"taskId": our_task_id(lease, str(related.get("taskId")))}
    return {**message, "_meta": {**meta_of(message), RELATED_TASK: ours}}
