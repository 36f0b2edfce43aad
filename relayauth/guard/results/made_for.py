"""A result that rests on calls which its component made as the caller is for that caller alone.

A cache that does not tell callers apart would give one caller what another was permitted.
"""

import hashlib
from typing import Any

from relayauth.access.principal import Principal
from relayauth.audit.callers import identity_of

_MADE_FOR = "relayauth/made-for"


class MadeForAnotherError(Exception):
    pass


def marked_for(result: Any, principal: Principal) -> Any:
    """A mark that is there already stays: a cache further in may have given that result."""
    if not hasattr(result, "meta") or _MADE_FOR in (result.meta or {}):
        return result
    return result.model_copy(update={"meta": {**(result.meta or {}), _MADE_FOR: _name(principal)}})


def if_made_for(result: Any, principal: Principal) -> Any:
    """The result without its mark. Raises MadeForAnotherError."""
    if _MADE_FOR not in (meta := getattr(result, "meta", None) or {}):
        return result
    if meta[_MADE_FOR] != _name(principal):
        raise MadeForAnotherError
    others = {key: value for key, value in meta.items() if key != _MADE_FOR}
    return result.model_copy(update={"meta": others or None})


def _name(principal: Principal) -> str:
    """It differs too for two tokens of one person that have different scopes or claims."""
    who = (identity_of(principal.caller), principal.judged_claims)
    return hashlib.sha256(ascii(who).encode()).hexdigest()
