"""Checkpoints at which a call whose arguments were not valid is looked at again.

A checkpoint follows each of a server's own middleware, which may have mended the arguments. See
`_TidiedCall` in `calls.py`.
"""

from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

from fastmcp import FastMCP
from fastmcp.server.middleware import CallNext, Middleware, MiddlewareContext

from relayauth.guard.arguments.authorized import USES


class Undecided(NamedTuple):
    """A call that is passing through the server's middleware, and has no Permit yet."""

    root: FastMCP[Any]
    """The protected server."""
    is_filtered: bool
    admit: Callable[[MiddlewareContext[Any], CallNext[Any, Any], bool], Awaitable[Any]]


undecided_call: ContextVar[Undecided | None] = ContextVar("relayauth.undecided", default=None)
"""The call that middleware is running for, while that call has no Permit yet."""


class Checkpoint(Middleware):
    """Middleware that tries again to admit a call whose arguments were not valid before."""

    def __init__(self, *, is_last: bool) -> None:
        self._is_last = is_last

    async def __call__(self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]) -> Any:
        if (undecided := undecided_call.get()) is None or context.method not in USES:
            return await call_next(context)
        return await undecided.admit(context, call_next, not self._is_last)


def with_checkpoints(chain: list[Middleware]) -> list[Middleware]:
    """Return the chain with a Checkpoint after each of the server's own middleware.

    FastMCP's own middleware tidies no arguments, so no Checkpoint follows it.
    """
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
