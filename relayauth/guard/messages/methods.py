"""Every MCP message passes here first. A method that is not in the table is denied."""

import logging
import os
from collections.abc import Callable
from enum import Enum
from typing import Any

from mcp import MCPError
from mcp.server.context import CallNext, HandlerResult, ServerRequestContext
from mcp_types import METHOD_NOT_FOUND
from mcp_types.version import MODERN_PROTOCOL_VERSIONS

from relayauth.access import layers
from relayauth.errors import UnavailableError
from relayauth.guard.arguments.authorized import authorized_call
from relayauth.guard.http.errors import HttpError, as_http_error, no_token
from relayauth.guard.lifecycle import Lifecycle
from relayauth.guard.messages.completions import complete
from relayauth.guard.messages.subscriptions import subscribe
from relayauth.guard.request import SCOPE_KEY, McpRequest, authenticated
from relayauth.guard.runtime import Runtime, require_scopes
from relayauth.hooks.sessions import connection_of
from relayauth.identity.token import as_pasted

logger = logging.getLogger("relayauth")

Request = ServerRequestContext[Any, Any]


class Rule(Enum):
    """How an MCP method is authorized. Each value says why that is enough."""

    CONNECT = "says nothing of any component, so the connect layer is enough"
    LIST = "is filtered by the Guard middleware"
    USE = "is decided by the Guard middleware"
    COMPLETE = "is only for a prompt or template that the caller can see"
    SUBSCRIBE = "is only for resources that the caller may read"
    TASK = "is only for an upstream's task, and the caller who began it"


METHODS = {
    "initialize": Rule.CONNECT,
    "server/discover": Rule.CONNECT,
    "ping": Rule.CONNECT,
    "logging/setLevel": Rule.CONNECT,
    "resources/unsubscribe": Rule.CONNECT,
    "notifications/initialized": Rule.CONNECT,
    "notifications/cancelled": Rule.CONNECT,
    "notifications/progress": Rule.CONNECT,
    "notifications/roots/list_changed": Rule.CONNECT,
    "tools/list": Rule.LIST,
    "prompts/list": Rule.LIST,
    "resources/list": Rule.LIST,
    "resources/templates/list": Rule.LIST,
    "tools/call": Rule.USE,
    "prompts/get": Rule.USE,
    "resources/read": Rule.USE,
    "completion/complete": Rule.COMPLETE,
    "resources/subscribe": Rule.SUBSCRIBE,
    "subscriptions/listen": Rule.SUBSCRIBE,
    "tasks/get": Rule.TASK,
    "tasks/result": Rule.TASK,
    "tasks/update": Rule.TASK,
    "tasks/cancel": Rule.TASK,
    "tasks/list": Rule.TASK,
}


class Methods:
    """Authenticates each MCP message, and handles it by its method's rule in `METHODS`.

    This is a middleware of the MCP SDK's server, outside all of FastMCP's.
    """

    def __init__(
        self, runtime: Runtime, lifecycle: Lifecycle, keep_order: Callable[[], None]
    ) -> None:
        self._runtime = runtime
        self._lifecycle = lifecycle
        self._keep_order = keep_order

    async def __call__(self, ctx: Request, call_next: CallNext) -> HandlerResult:
        self._keep_order()
        request = None
        # Both are set anew: a legacy session's task has those of the request that opened it.
        previous = authenticated.set(None), authorized_call.set(None)
        try:
            request = await self._authenticate(ctx)
            request.session = ctx.session
            authenticated.set(request)
            result = await self._dispatch(request, ctx, call_next)
        except (HttpError, UnavailableError) as error:
            refused = as_http_error(error)
            if request:
                request.refuse(refused)
            if ctx.request_id is None:
                return None
            raise MCPError(refused.status, refused.message, refused.data or None) from None
        finally:
            if request:
                request.decided, request.session = True, None
            authenticated.reset(previous[0])
            authorized_call.reset(previous[1])
        if isinstance(result, dict) and "cacheScope" in result:
            result["cacheScope"] = "private"  # it depends on the token
        return result

    async def _authenticate(self, ctx: Request) -> McpRequest:
        if ctx.request is None:  # stdio, or a client in this process
            try:
                return await self._runtime.authenticate(
                    as_pasted(os.environ.get("RELAYAUTH_TOKEN", ""))
                )
            except HttpError as error:
                # A client whose first request fails tries the other era, and shows that error.
                logger.error("RELAYAUTH_TOKEN: %s", error)
                raise
        request: McpRequest | None = ctx.request.scope.get(SCOPE_KEY)
        if request is None:  # an app that was built without our verifier
            raise no_token(self._runtime.settings)
        return request

    async def _dispatch(
        self, request: McpRequest, ctx: Request, call_next: CallNext
    ) -> HandlerResult:
        if ctx.method == "initialize":
            self._runtime.pools.count_session(request, connection_of(ctx.session))
        match METHODS.get(ctx.method):
            case Rule.USE | Rule.CONNECT:
                return await call_next(ctx)
            case Rule.LIST:
                if ctx.method == "tools/list":
                    require_scopes(request, "list", layers.list_tools(request.principal))
                if ctx.protocol_version not in MODERN_PROTOCOL_VERSIONS:
                    self._lifecycle.sessions.add(connection_of(ctx.session))
                return await call_next(ctx)
            case Rule.COMPLETE:
                return await complete(self._runtime, request, ctx, call_next)
            case Rule.SUBSCRIBE:
                return await subscribe(self._runtime, request, ctx, call_next)
            case Rule.TASK if self._runtime.relays_tasks:
                return await call_next(ctx)
        request.record("request", method=ctx.method[:128], outcome="deny", reason="unknown method")
        if ctx.request_id is None:
            return None
        raise MCPError(METHOD_NOT_FOUND, "Method not found", ctx.method)
