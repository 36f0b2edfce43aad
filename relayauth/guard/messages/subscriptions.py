"""Guards subscriptions, which FastMCP would take for any URI and keep for ever."""

from dataclasses import replace
from typing import Any

from mcp import MCPError
from mcp.server.context import CallNext, HandlerResult, ServerRequestContext
from mcp.server.subscriptions import SUBSCRIPTION_ID_META_KEY
from mcp_types import INVALID_PARAMS
from mcp_types.version import MODERN_PROTOCOL_VERSIONS

from relayauth.access.decision import Decision
from relayauth.access.loader import Loader
from relayauth.guard.messages.reads import decide_read
from relayauth.guard.request import McpRequest
from relayauth.guard.runtime import Runtime, while_token_is_valid
from relayauth.hooks.server import sdk_server

_MOST_URIS = 1000


async def subscribe(
    runtime: Runtime, request: McpRequest, ctx: ServerRequestContext[Any, Any], call_next: CallNext
) -> HandlerResult:
    params = dict(ctx.params or {})
    if (ctx.method == "resources/subscribe") == (ctx.protocol_version in MODERN_PROTOCOL_VERSIONS):
        return await call_next(ctx)  # the method is of the other era, and the SDK says so
    if ctx.method == "resources/subscribe":
        uri = params.get("uri")
        served = sdk_server(runtime.server).get_request_handler(ctx.method)
        if served and not (await _decide(runtime, request, uri, request.loader())).allowed:
            request.record("request", method=ctx.method, outcome="deny")
            raise MCPError(INVALID_PARAMS, f"Resource not found: {uri!r}", {"uri": uri})
        return await call_next(ctx)
    wanted = params.get("notifications")
    asked = wanted.get("resourceSubscriptions") if isinstance(wanted, dict) else None
    asked = asked if isinstance(asked, list) else []
    # The acknowledgement lists what is honoured. A hidden URI is left out like an absent one.
    loader = request.loader()
    decided = [(uri, await _decide(runtime, request, uri, loader)) for uri in asked[:_MOST_URIS]]
    uris = [uri for uri, decision in decided if decision.allowed]
    on_entities = [
        uri for uri, decision in decided if decision.allowed and decision.evidence.entities
    ]
    if isinstance(wanted, dict):
        params["notifications"] = {**wanted, "resourceSubscriptions": uris}
    hidden = len(asked) - len(uris)
    request.record("request", method=ctx.method, outcome="allow", shown=len(uris), hidden=hidden)
    request.decided = True

    async def still_allowed(again: McpRequest, has_changed: bool) -> bool:
        nonlocal on_entities
        loader, due = again.loader(), uris if has_changed else on_entities
        decided = [(uri, await _decide(runtime, again, uri, loader)) for uri in due]
        on_entities = [uri for uri, decision in decided if decision.evidence.entities]
        return all(decision.allowed for _, decision in decided)

    result = await while_token_is_valid(
        runtime, request, lambda: call_next(replace(ctx, params=params)), still_allowed
    )
    return result or {"resultType": "complete", "_meta": {SUBSCRIPTION_ID_META_KEY: ctx.request_id}}


async def _decide(runtime: Runtime, request: McpRequest, uri: object, loader: Loader) -> Decision:
    _, decision = await decide_read(runtime, request, uri, loader)
    return decision
