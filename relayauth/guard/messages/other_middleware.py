"""The server's own middleware, where it must act before the decision or after the filter.

All other middleware runs between the two.
"""

from collections.abc import AsyncIterator
from contextlib import suppress
from copy import deepcopy
from functools import partial
from typing import Any, NoReturn

from fastmcp.server.middleware import CallNext, MiddlewareContext
from fastmcp.server.middleware.response_limiting import ResponseLimitingMiddleware

from relayauth.components.paths import CallPath, Hop
from relayauth.guard.arguments.authorized import authorized_call


class _PassedOn(BaseException):
    """Not an Exception, so that the middleware does not take it for a failure of the tool."""


async def tidied_arguments(
    context: MiddlewareContext[Any], path: CallPath
) -> AsyncIterator[dict[str, Any]]:
    """The arguments as each middleware in turn would change them. No tool runs.

    This is for arguments that are not valid as they came: a middleware may drop a stray key, or
    parse a list that a model wrote as text. FastMCP's middleware does neither, and is passed over.
    """
    arguments = getattr(context.message, "arguments", None) or {}
    for hop in path.hops[:1] if path.wrappers else path.hops:
        for middleware in hop.server.middleware:
            if type(middleware).__module__.startswith(("fastmcp.", "relayauth.")):
                continue
            passed = None
            try:
                with suppress(Exception):  # then the caller hears what is wrong with the arguments
                    await middleware(_at(hop, context, arguments=deepcopy(arguments)), _stop)
            except _PassedOn as stopped:
                passed = stopped.args[0].message
            if passed is None or passed.name != hop.address:
                return
            if (passed.arguments or {}) != arguments:
                yield (arguments := passed.arguments or {})


async def _stop(context: MiddlewareContext[Any]) -> NoReturn:
    raise _PassedOn(context)


def hold_back_limits(path: CallPath) -> None:
    """For a tool with rows. Text that is cut short before the filter could not be filtered."""
    for _, limiter in _limiters(path):
        if "on_call_tool" not in vars(limiter):
            vars(limiter)["on_call_tool"] = partial(_unless_filtered, limiter)


async def within_limits(context: MiddlewareContext[Any], path: CallPath, filtered: Any) -> Any:
    """The filtered result, as each ResponseLimitingMiddleware on its way would cut it."""
    for hop, limiter in reversed(_limiters(path)):
        filtered = await type(limiter).on_call_tool(
            limiter, _at(hop, context), partial(_given, filtered)
        )
    return filtered


def _limiters(path: CallPath) -> list[tuple[Hop, ResponseLimitingMiddleware]]:
    return [
        (hop, middleware)
        for hop in path.all_hops()
        for middleware in hop.server.middleware
        if isinstance(middleware, ResponseLimitingMiddleware)
    ]


async def _unless_filtered(
    limiter: ResponseLimitingMiddleware,
    context: MiddlewareContext[Any],
    call_next: CallNext[Any, Any],
) -> Any:
    if (authorized := authorized_call.get()) and authorized.is_filtered:
        return await call_next(context)
    return await type(limiter).on_call_tool(limiter, context, call_next)


async def _given(result: Any, context: MiddlewareContext[Any]) -> Any:
    return result


def _at(hop: Hop, context: MiddlewareContext[Any], **changes: Any) -> MiddlewareContext[Any]:
    """The request as that server gets it."""
    return context.copy(message=context.message.model_copy(update={"name": hop.address, **changes}))
