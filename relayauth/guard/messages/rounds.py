"""A modern call whose tool asks a question comes again with the answer. It is still one call.

So that history counts it once and its approvals still stand, each question carries the name of a
record of both. The record can be spent once. Without it, the next round counts as a new call.
"""

import json
import secrets
from typing import NamedTuple

from relayauth.access.history.call_history import Recorded
from relayauth.access.history.series import Addition
from relayauth.guard.messages.shown import ShownCall
from relayauth.state.store import Store
from relayauth.store_keys import key_of

_LASTS = 3600


class LastRound(NamedTuple):
    recorded: Recorded
    approvals: int
    approval: str | None


async def keep_for_the_next_round(store: Store, shown: ShownCall, recorded: Recorded) -> str:
    name, arguments = secrets.token_urlsafe(24), shown.arguments
    added = {key: [own.amount, sorted(own.members)] for key, own in recorded.items()}
    text = json.dumps([added, arguments.approvals, arguments.approval])
    await store.swap(await _key(shown, name), None, text, _LASTS)
    return name


async def take_from_the_last_round(store: Store, shown: ShownCall, name: str) -> LastRound | None:
    (text,) = await store.read(key := await _key(shown, name))
    if text is None or not await store.swap(key, text, None, None):
        return None
    added, approvals, approval = json.loads(text)
    recorded = {
        key: Addition(amount, frozenset(members)) for key, (amount, members) in added.items()
    }
    return LastRound(recorded, approvals, approval)


async def _key(shown: ShownCall, name: str) -> str:
    """No other call, and no other caller, finds the record."""
    return key_of("round", shown.request.caller.tenant, name, await shown.call_digest())
