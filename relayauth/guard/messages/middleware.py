"""The outermost FastMCP middleware. Calls that tools make themselves come through here too."""

import logging
from typing import Any

from fastmcp.server.middleware import CallNext, Middleware, MiddlewareContext
from fastmcp.tools.base import ToolResult
from mcp import MCPError

from relayauth.components.inventory import Entry
from relayauth.config.settings import Kind
from relayauth.errors import UnavailableError
from relayauth.guard.arguments.authorized import USES, authorized_call
from relayauth.guard.http.errors import HttpError, as_http_error
from relayauth.guard.messages import lists
from relayauth.guard.messages.calls import handle_call
from relayauth.guard.messages.judging import Call
from relayauth.guard.messages.tidying import undecided_call
from relayauth.guard.request import (
    ApprovalNeededError,
    DeniedError,
    RefusedToolError,
    RelayedError,
    authenticated,
)
from relayauth.guard.runtime import Runtime

logger = logging.getLogger("relayauth")


class Guard(Middleware):
    """The first middleware of a protected server. It filters lists, and has each call judged."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._has_explained = False

    async def __call__(self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]) -> Any:
        return await self.judge(context, call_next, None)

    async def judge(
        self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any], found: Entry | None
    ) -> Any:
        """Filter a list, or have a call judged and run.

        Any other message is passed on. `found` is the component, if the gateway has looked it up
        for this very request.
        """
        method = context.method or ""
        kind = USES.get(method)
        # A dict is a request that has failed already, shown to middleware on its way out.
        if (kind is None and method not in lists.LISTS) or isinstance(context.message, dict):
            return await call_next(context)
        request = authenticated.get()
        if request is None or request.audit is not self._runtime.audit:
            # Called from Python, or mounted under a server that has verified no token for us.
            if kind is None:
                self._explain_empty_lists()
                return []
            raise _as_mcp_error(kind, HttpError(401, "A bearer token is required"))
        request.inner_requests += request.decided
        outer, waiting = authorized_call.set(None), undecided_call.set(None)
        try:
            if kind is None:
                listed = await call_next(context)
                return await lists.visible(self._runtime, request, method, listed)
            call = Call(self._runtime, request, kind, context, request.decided, found)
            return await _refusing_in_mcp(call, call_next)
        finally:
            authorized_call.reset(outer)
            undecided_call.reset(waiting)

    def _explain_empty_lists(self) -> None:
        if not self._has_explained:
            self._has_explained = True
            logger.warning(
                "%s is protected, so it lists nothing without a token, as in fastmcp inspect. Run "
                "relayauth schema to see every action, or connect over HTTP with a token",
                self._runtime.server.name,
            )


async def _refusing_in_mcp(call: Call, call_next: CallNext[Any, Any]) -> Any:
    try:
        return await handle_call(call, call_next)
    except RelayedError as relayed:
        raise (relayed if call.is_nested else relayed.error) from None
    except ApprovalNeededError as error:
        if call.kind != "tool":
            raise MCPError(403, str(error), error.meta) from None
        if call.is_nested:  # the tool that made the call must not take a refusal for its result
            raise RefusedToolError(str(error), log_level=logging.DEBUG) from None
        return ToolResult(str(error), meta=error.meta, is_error=True)
    except DeniedError as error:
        raise _as_mcp_error(call.kind, HttpError(403, str(error))) from None
    except (HttpError, UnavailableError) as error:
        call.request.refuse(refused := as_http_error(error))
        raise _as_mcp_error(call.kind, refused) from None


def _as_mcp_error(kind: Kind, error: HttpError) -> Exception:
    """Return a refusal in the form that MCP has for this kind of component.

    A tool's error is a result, for the model to read. Any other is a JSON-RPC error.
    """
    if kind == "tool":
        return RefusedToolError(error.message, log_level=logging.DEBUG)
    return MCPError(error.status, error.message, error.data or None)
