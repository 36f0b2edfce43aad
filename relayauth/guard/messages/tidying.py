"""Where a call whose arguments were not valid is looked at again: after each of a server's own
middleware. See `_TidiedCall` in `calls.py`."""

from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

from fastmcp import FastMCP
from fastmcp.server.middleware import CallNext, Middleware, MiddlewareContext

from relayauth.guard.arguments.authorized import USES


class Undecided(NamedTuple):
    root: FastMCP[Any]
    """The protected server."""
    is_filtered: bool
    admit: Callable[[MiddlewareContext[Any], CallNext[Any, Any], bool], Awaitable[Any]]


undecided_call: ContextVar[Undecided | None] = ContextVar("relayauth.undecided", default=None)
"""Set while middleware runs for a call that has no Permit yet."""


class Checkpoint(Middleware):
    def __init__(self, *, is_last: bool) -> None:
        self._is_last = is_last

    async def __call__(self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]) -> Any:
        if (undecided := undecided_call.get()) is None or context.method not in USES:
            return await call_next(context)
        return await undecided.admit(context, call_next, not self._is_last)


def with_checkpoints(chain: list[Middleware]) -> list[Middleware]:
    """FastMCP's own middleware tidies no arguments, so none follows that."""
    others = [middleware for middleware in chain if not isinstance(middleware, Checkpoint)]
    left, placed = sum(map(_is_own, others)), list[Middleware]()
    for middleware in others:
        placed.append(middleware)
        if _is_own(middleware):
            left -= 1
            placed.append(Checkpoint(is_last=left == 0))
    return placed


def has_own_middleware(server: FastMCP[Any]) -> bool:
    return any(map(_is_own, server.middleware))


def _is_own(middleware: Middleware) -> bool:
    return not type(middleware).__module__.startswith(("fastmcp.", "relayauth."))
