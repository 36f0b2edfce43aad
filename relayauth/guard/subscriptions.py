"""Subscriptions, which FastMCP would take for any URI and keep for ever."""

import asyncio
from dataclasses import replace
from typing import Any

from fastmcp import Context
from fastmcp.exceptions import FastMCPError, NotFoundError
from mcp import MCPError
from mcp.server.context import CallNext, HandlerResult, ServerRequestContext
from mcp.server.subscriptions import SUBSCRIPTION_ID_META_KEY
from mcp_types import INVALID_PARAMS
from pydantic import ValidationError

from relayauth.config.limits import ADDRESS_LENGTH
from relayauth.guard import lists
from relayauth.guard.admission import Admission
from relayauth.guard.arguments import arguments_of
from relayauth.guard.runtime import Runtime
from relayauth.guard.streams import while_admitted
from relayauth.guard.trail import follow
from relayauth.policy.decision import Allow
from relayauth.policy.judge import decide, judged_arguments

_MOST_URIS = 1000


async def subscribe(
    runtime: Runtime, admission: Admission, ctx: ServerRequestContext[Any, Any], call_next: CallNext
) -> HandlerResult:
    params = dict(ctx.params or {})
    if ctx.method == "resources/subscribe":
        uri = params.get("uri")
        served = runtime.server._mcp_server.get_request_handler(ctx.method)
        if served and not await _may_read(runtime, admission, uri):
            admission.record("request", method=ctx.method, outcome="deny")
            raise MCPError(INVALID_PARAMS, f"Resource not found: {uri!r}", {"uri": uri})
        return await call_next(ctx)
    wanted = params.get("notifications")
    asked = wanted.get("resourceSubscriptions") if isinstance(wanted, dict) else None
    asked = asked if isinstance(asked, list) else []
    # The acknowledgement lists what is honoured. Hidden and absent URIs are left out alike.
    uris = [uri for uri in asked[:_MOST_URIS] if await _may_read(runtime, admission, uri)]
    if isinstance(wanted, dict):
        params["notifications"] = {**wanted, "resourceSubscriptions": uris}
    hidden = len(asked) - len(uris)
    admission.record("request", method=ctx.method, outcome="allow", shown=len(uris), hidden=hidden)
    admission.decided = True

    async def still_allowed(again: Admission) -> bool:
        return all([await _may_read(runtime, again, uri) for uri in uris])

    result = await while_admitted(
        runtime, admission, lambda: call_next(replace(ctx, params=params)), still_allowed
    )
    return result or {"resultType": "complete", "_meta": {SUBSCRIPTION_ID_META_KEY: ctx.request_id}}


async def _may_read(runtime: Runtime, admission: Admission, uri: object) -> bool:
    await asyncio.sleep(0)  # one request may name a thousand
    if not isinstance(uri, str) or len(uri) > ADDRESS_LENGTH:
        return False
    try:
        async with Context(fastmcp=runtime.server):
            uri = await runtime.server._canonical_resource_uri(uri)
            component, visible = await lists.find(runtime, admission, "resource", uri, None)
            if component is None or not visible:
                return False
            operation = await runtime.catalog.operation(component)
            trail = await follow(runtime.server, uri, component)
            arguments = await arguments_of(trail, {}, operation.input)
    except (FastMCPError, NotFoundError, ValidationError):
        return False
    standing = admission.seat.standing
    action = admission.version.engine.action(operation)
    values = arguments.values(judged_arguments(standing, action))
    return isinstance(decide(standing, action, values, now=runtime.clock()), Allow)
