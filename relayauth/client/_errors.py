"""The helper's own error, and the server's reason inside a runtime's."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

try:
    from relayauth.errors import RelayAuthError
except ImportError:

    class RelayAuthError(Exception):  # type: ignore[no-redef]
        """Takes the place of relayauth's own RelayAuthError where relayauth is not installed."""


__all__ = ["REFUSED", "RelayAuthError", "refusal"]

REFUSED = (401, 403, 503)


def refusal(error: BaseException) -> str | None:
    """The server's own words, if a 401, 403 or 503 led to this error; otherwise None.

    Nothing else is given, since the text of other errors can hold URLs or credentials.
    """
    return next(filter(None, map(_reason, _with_causes(error, set()))), None)


def _with_causes(error: BaseException, seen: set[int]) -> Iterator[BaseException]:
    """The error, with its causes and the members of each exception group among them.

    `__context__` is not followed: an error raised while a refusal was being handled is another
    error.
    """
    seen.add(id(error))
    yield error
    members = error.exceptions if isinstance(error, BaseExceptionGroup) else ()
    for inner in (*members, error.__cause__):
        if inner is not None and id(inner) not in seen:
            yield from _with_causes(inner, seen)


def _reason(error: Any) -> str | None:
    """The server's words in one error, if that error is a refusal.

    The error is known by its shape, since the classes differ between the versions of the MCP SDK.
    """
    with suppress(AttributeError):  # version 2 raises the JSON-RPC error
        return str(error.error.message) if error.error.code in REFUSED else None
    # Version 1 raises the HTTP response. One whose body was never read gives a RuntimeError.
    with suppress(AttributeError, LookupError, RuntimeError, TypeError, ValueError):
        body = error.response.json()
        if body["jsonrpc"] == "2.0" and body["error"]["code"] in REFUSED:
            return str(body["error"]["message"])
    return None
