"""Page tokens, which say where a search goes on.

A token is encrypted, because it holds an id that may not have been allowed.
"""

import hashlib
import json
from typing import NamedTuple

from cryptography.fernet import Fernet, InvalidToken

from relayauth.config.limits import EVALUATIONS
from relayauth.decisions.asker import Asker
from relayauth.decisions.messages import Page, Search
from relayauth.guard.http.errors import HttpError
from relayauth.state.store import stored_secret
from relayauth.store_keys import key_of

_KEY = key_of("secret", "pages")

Position = str | int | None
"""The last candidate that a search has gone through, or None before the first."""


class PagePosition(NamedTuple):
    """Where a page of a search begins, and how many results it may have."""

    after: Position
    limit: int


async def place_of(asker: Asker, search: Search) -> PagePosition:
    """Return where the requested page begins, from the search's page token if it has one.

    Raises an HttpError, 400, for a token that was given to another asker or for another query.
    """
    page = search.page or Page()
    limit = EVALUATIONS if page.limit is None else min(page.limit, EVALUATIONS)
    if not page.token:
        return PagePosition(None, limit)
    try:
        query, *rest = json.loads((await _cipher(asker)).decrypt(page.token.encode()))
    except InvalidToken:
        raise HttpError(400, "page.token is not one of ours; search again without it") from None
    place = PagePosition(*rest)
    if query != _digest(asker, search) or (page.limit is not None and limit != place.limit):
        raise HttpError(400, "page.token is for another asker, query or limit")
    return place


async def token_for(asker: Asker, search: Search, place: PagePosition) -> str:
    payload = json.dumps([_digest(asker, search), *place])
    return (await _cipher(asker)).encrypt(payload.encode()).decode()


def _digest(asker: Asker, search: Search) -> str:
    caller, query = asker.verified.caller, search.model_dump(exclude={"page"})
    parts = [caller.tenant, caller.subject, caller.client, type(search).__name__, query]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


async def _cipher(asker: Asker) -> Fernet:
    """Return the cipher for page tokens.

    Its key is in the state store, so that any replica can give the next page.
    """
    key = await stored_secret(asker.runtime.store, _KEY, lambda: Fernet.generate_key().decode())
    return Fernet(key)
