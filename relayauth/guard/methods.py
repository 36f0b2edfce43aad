"""Every MCP message passes here first. A method that is not in the table is denied."""

import logging
import os
from collections.abc import Callable
from enum import Enum, auto
from typing import Any

from mcp import MCPError
from mcp.server.context import CallNext, HandlerResult, ServerRequestContext
from mcp_types import METHOD_NOT_FOUND
from mcp_types.version import MODERN_PROTOCOL_VERSIONS

from relayauth.errors import UnavailableError
from relayauth.guard.admission import SCOPE_KEY, Admission, admitted
from relayauth.guard.approval import approved
from relayauth.guard.completions import complete
from relayauth.guard.lifecycle import Lifecycle
from relayauth.guard.refusal import RefusedError, no_token, refusal_for
from relayauth.guard.runtime import Runtime
from relayauth.guard.subscriptions import subscribe
from relayauth.identity.token import as_pasted

logger = logging.getLogger("relayauth")

Request = ServerRequestContext[Any, Any]


class Rule(Enum):
    CONNECT = auto()
    """Says nothing of any component, so the connect layer is enough."""
    LIST = auto()
    USE = auto()
    """These two are decided by the Guard middleware."""
    COMPLETE = auto()
    """Only for a prompt or template that the caller can see."""
    SUBSCRIBE = auto()
    """Only to resources that the caller may read."""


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
}


class Methods:
    """A middleware of the MCP SDK's server, outside all of FastMCP's."""

    def __init__(
        self, runtime: Runtime, lifecycle: Lifecycle, keep_order: Callable[[], None]
    ) -> None:
        self._runtime = runtime
        self._lifecycle = lifecycle
        self._keep_order = keep_order

    async def __call__(self, ctx: Request, call_next: CallNext) -> HandlerResult:
        self._keep_order()
        admission = None
        # Both are set anew: a legacy session's task has those of the request that opened it.
        previous = admitted.set(None), approved.set(None)
        try:
            admission = await self._admission(ctx)
            admitted.set(admission)
            result = await self._dispatch(admission, ctx, call_next)
        except (RefusedError, UnavailableError) as error:
            refusal = refusal_for(error)
            if admission:
                admission.refuse(refusal)
            if ctx.request_id is None:
                return None
            raise MCPError(refusal.status, refusal.message, refusal.data or None) from None
        finally:
            if admission:
                admission.decided = True
            admitted.reset(previous[0])
            approved.reset(previous[1])
        if isinstance(result, dict) and "cacheScope" in result:
            result["cacheScope"] = "private"  # it depends on the token
        return result

    async def _admission(self, ctx: Request) -> Admission:
        if ctx.request is None:  # stdio, or a client in this process
            try:
                return await self._runtime.admit(as_pasted(os.environ.get("RELAYAUTH_TOKEN", "")))
            except RefusedError as error:
                # A client whose first request fails tries the other era, and shows that error.
                logger.error("RELAYAUTH_TOKEN: %s", error)
                raise
        admission: Admission | None = ctx.request.scope.get(SCOPE_KEY)
        if admission is None:  # an app that was built without our verifier
            raise RefusedError(no_token(self._runtime.settings))
        return admission

    async def _dispatch(
        self, admission: Admission, ctx: Request, call_next: CallNext
    ) -> HandlerResult:
        match METHODS.get(ctx.method):
            case Rule.USE | Rule.CONNECT:
                return await call_next(ctx)
            case Rule.LIST:
                if ctx.method == "tools/list":
                    self._runtime.require_scopes(
                        admission, "list", admission.version.settings.scopes.list
                    )
                if ctx.protocol_version not in MODERN_PROTOCOL_VERSIONS:
                    self._lifecycle.sessions.add(ctx.session._connection)
                return await call_next(ctx)
            case Rule.COMPLETE:
                return await complete(self._runtime, admission, ctx, call_next)
            case Rule.SUBSCRIBE:
                return await subscribe(self._runtime, admission, ctx, call_next)
        admission.record(
            "request", method=ctx.method[:128], outcome="deny", reason="unknown method"
        )
        if ctx.request_id is None:
            return None
        raise MCPError(METHOD_NOT_FOUND, "Method not found", ctx.method)
