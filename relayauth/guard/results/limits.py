"""Applies FastMCP's ResponseLimitingMiddleware after the row filter, and not before it."""

from functools import partial
from typing import Any

from fastmcp.server.middleware import CallNext, MiddlewareContext
from fastmcp.server.middleware.response_limiting import ResponseLimitingMiddleware

from relayauth.components.paths import CallPath, Hop
from relayauth.guard.arguments.authorized import authorized_call
from relayauth.guard.messages.tidying import undecided_call


def hold_back_limits(path: CallPath) -> None:
    """Make each response limiter on this path pass over the results of tools with rows.

    Text that is cut short before the filter could not be filtered.
    """
    for _, limiter in _limiters(path):
        if "on_call_tool" not in vars(limiter):
            vars(limiter)["on_call_tool"] = partial(_unless_filtered, limiter)


async def within_limits(context: MiddlewareContext[Any], path: CallPath, filtered: Any) -> Any:
    """Cut the filtered result as each ResponseLimitingMiddleware on its way would."""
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
    if (call := authorized_call.get() or undecided_call.get()) and call.is_filtered:
        return await call_next(context)
    return await type(limiter).on_call_tool(limiter, context, call_next)


async def _given(result: Any, context: MiddlewareContext[Any]) -> Any:
    return result


def _at(hop: Hop, context: MiddlewareContext[Any]) -> MiddlewareContext[Any]:
    """Return the request as the hop's server gets it, under the tool's name there."""
    return context.copy(message=context.message.model_copy(update={"name": hop.address}))
