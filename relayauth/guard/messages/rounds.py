"""Keeps the rounds of a modern call together as one call.

A modern call whose tool asks a question comes again with the answer. So that history counts it once
and its approvals still stand, each question carries the name of a record of both. The record can be
spent once. Without it, the next round counts as a new call.
"""

import json
import secrets
from typing import NamedTuple

from relayauth.access.history.call_history import Recorded
from relayauth.access.history.series import Addition
from relayauth.guard.messages.shown import ShownCall
from relayauth.guard.runtime import Runtime
from relayauth.store_keys import key_of

_LASTS = 3600


class LastRound(NamedTuple):
    """What a call's earlier rounds have recorded in history, and the approvals that it had."""

    recorded: Recorded
    approvals: int
    approval: str | None
    first_round_at: float


async def keep_for_the_next_round(runtime: Runtime, shown: ShownCall, recorded: Recorded) -> str:
    name, arguments = secrets.token_urlsafe(24), shown.arguments
    added = {key: [addition.amount, sorted(addition.members)] for key, addition in recorded.items()}
    first_round_at = shown.request.first_round_at or runtime.clock()
    text = json.dumps([added, arguments.approvals, arguments.approval, first_round_at])
    await runtime.store.swap(await _key(shown, name), None, text, _LASTS)
    return name


async def take_from_the_last_round(
    runtime: Runtime, shown: ShownCall, name: str
) -> LastRound | None:
    (text,) = await runtime.store.read(key := await _key(shown, name))
    if text is None or not await runtime.store.swap(key, text, None, None):
        return None
    added, approvals, approval, first_round_at = json.loads(text)
    if (age := runtime.clock() - first_round_at) >= _stays_one_call_for(shown):
        return None
    if (options := runtime.settings.approvals) is None or age >= options.expires:
        approvals, approval = 0, None  # or an unanswered question would keep an approval alive
    recorded = {
        key: Addition(amount, frozenset(members)) for key, (amount, members) in added.items()
    }
    return LastRound(recorded, approvals, approval, first_round_at)


def _stays_one_call_for(shown: ShownCall) -> float:
    """Return for how many seconds after its first round a call can go on as the same call.

    A client must not save up calls, and finish them when their entries have left the window.
    """
    action = shown.request.principal.action(shown.operation)
    windows = (action.settings.history[name].within for name in action.effects.counts_towards)
    return min([_LASTS, *windows])


async def _key(shown: ShownCall, name: str) -> str:
    """Return the store's key for a round's record. No other call or caller has that key."""
    return key_of("round", shown.request.caller.tenant, name, await shown.call_digest())
