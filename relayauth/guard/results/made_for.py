"""A result that rests on calls which its component made as the caller is for that caller alone.

A cache that does not tell callers apart would give one caller what another was permitted.
"""

import hashlib
from typing import Any

from relayauth.caller import Caller

_MADE_FOR = "relayauth/made-for"


class MadeForAnotherError(Exception):
    pass


def marked_for(result: Any, caller: Caller) -> Any:
    if not hasattr(result, "meta"):
        return result
    return result.model_copy(update={"meta": {**(result.meta or {}), _MADE_FOR: _name(caller)}})


def if_made_for(result: Any, caller: Caller) -> Any:
    """The result without its mark. Raises MadeForAnotherError."""
    if _MADE_FOR not in (meta := getattr(result, "meta", None) or {}):
        return result
    if meta[_MADE_FOR] != _name(caller):
        raise MadeForAnotherError
    others = {key: value for key, value in meta.items() if key != _MADE_FOR}
    return result.model_copy(update={"meta": others or None})


def _name(caller: Caller) -> str:
    return hashlib.sha256(
        ascii((caller.tenant, caller.subject, caller.client)).encode()
    ).hexdigest()
