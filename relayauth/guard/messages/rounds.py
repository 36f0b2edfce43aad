"""A modern call whose tool asks a question comes again with the answer. It is still one call.

So that history counts it once, each question carries the name of a record that says what the call
has added. The record can be spent once. Without it, the next round counts as a new call.
"""

import json
import secrets

from relayauth.access.history.call_history import Recorded
from relayauth.access.history.series import Addition
from relayauth.state.store import Store
from relayauth.store_keys import key_of

_LASTS = 3600


async def keep_for_the_next_round(store: Store, tenant: str, recorded: Recorded) -> str:
    name = secrets.token_urlsafe(24)
    added = {key: [own.amount, sorted(own.members)] for key, own in recorded.items()}
    await store.swap(key_of("round", tenant, name), None, json.dumps(added), _LASTS)
    return name


async def take_from_the_last_round(store: Store, tenant: str, name: str) -> Recorded:
    (text,) = await store.read(key := key_of("round", tenant, name))
    if text is None or not await store.swap(key, text, None, None):
        return {}
    added = json.loads(text).items()
    return {key: Addition(amount, frozenset(members)) for key, (amount, members) in added}
