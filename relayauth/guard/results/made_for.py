"""Keeps a result for one caller alone, if it rests on calls that were made as that caller.

A component may make such calls while it runs. A cache that does not tell callers apart would then
give one caller what another was permitted.
"""

import hashlib
from typing import Any

from relayauth.access.principal import Principal
from relayauth.audit.callers import identity_of

_MADE_FOR = "relayauth/made-for"


class MadeForAnotherError(Exception):
    """A cache has given this caller a result that was made for another."""


def marked_for(result: Any, principal: Principal) -> Any:
    """Return the result, marked as made for this caller.

    A mark that is there already stays, because a cache further in may have given that result.
    """
    if not hasattr(result, "meta") or _MADE_FOR in (result.meta or {}):
        return result
    return result.model_copy(update={"meta": {**(result.meta or {}), _MADE_FOR: _name(principal)}})


def if_made_for(result: Any, principal: Principal) -> Any:
    """Return the result without its mark. Raises MadeForAnotherError if the mark is another's."""
    if _MADE_FOR not in (meta := getattr(result, "meta", None) or {}):
        return result
    if meta[_MADE_FOR] != _name(principal):
        raise MadeForAnotherError
    others = {key: value for key, value in meta.items() if key != _MADE_FOR}
    return result.model_copy(update={"meta": others or None})


def _name(principal: Principal) -> str:
    """Return the digest that marks a result as this caller's.

    It also differs for two tokens of one person that have different scopes or claims.
    """
    who = (identity_of(principal.caller), principal.judged_claims)
    return hashlib.sha256(ascii(who).encode()).hexdigest()
