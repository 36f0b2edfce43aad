"""Subscriptions, which FastMCP would take for any URI and keep for ever."""

import asyncio
from dataclasses import replace
from functools import partial
from typing import Any

from fastmcp import Context
from fastmcp.exceptions import FastMCPError, NotFoundError
from mcp import MCPError
from mcp.server.context import CallNext, HandlerResult, ServerRequestContext
from mcp.server.subscriptions import SUBSCRIPTION_ID_META_KEY
from mcp_types import INVALID_PARAMS
from pydantic import ValidationError

from relayauth.access import layers
from relayauth.access.decision import HIDDEN, Decision
from relayauth.access.loader import Loader
from relayauth.config.limits import ADDRESS_LENGTH
from relayauth.guard.arguments.validation import arguments_of
from relayauth.guard.messages import lists
from relayauth.guard.request import McpRequest
from relayauth.guard.runtime import Runtime, while_token_is_valid
from relayauth.hooks.server import canonical_uri, sdk_server

_MOST_URIS = 1000


async def subscribe(
    runtime: Runtime, request: McpRequest, ctx: ServerRequestContext[Any, Any], call_next: CallNext
) -> HandlerResult:
    params = dict(ctx.params or {})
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
    await asyncio.sleep(0)  # one request may name a thousand
    if not isinstance(uri, str) or len(uri) > ADDRESS_LENGTH:
        return HIDDEN
    try:
        async with Context(fastmcp=runtime.server):
            address = await canonical_uri(runtime.server, uri)
            if (found := await lists.find(runtime, request, "resource", address, None)) is None:
                return HIDDEN
            validate = partial(arguments_of, found.path, {}, found.operation.input)
            decision, _ = await layers.call(
                request.principal, found.operation, validate, runtime.clock(), loader
            )
    except (FastMCPError, NotFoundError, ValidationError):
        return HIDDEN
    return decision
