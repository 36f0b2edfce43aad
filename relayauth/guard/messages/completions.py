"""Guards `completion/complete`, which would serve values for hidden prompts and templates."""

from dataclasses import replace
from typing import Any

from fastmcp import Context
from mcp.server.context import CallNext, HandlerResult, ServerRequestContext

from relayauth.access.completions import Completion
from relayauth.access.reading import arguments_read
from relayauth.guard.messages import lists
from relayauth.guard.request import McpRequest
from relayauth.guard.runtime import Runtime
from relayauth.hooks.server import completion_target

_NOTHING = {"type": "ref/prompt", "name": "\0"}


async def complete(
    runtime: Runtime, request: McpRequest, ctx: ServerRequestContext[Any, Any], call_next: CallNext
) -> HandlerResult:
    params, principal = dict(ctx.params or {}), request.principal
    reference = params.get("ref")
    reference = reference if isinstance(reference, dict) else {}
    key = reference.get("name" if reference.get("type") == "ref/prompt" else "uri")
    if not isinstance(key, str):
        return await call_next(replace(ctx, params={**params, "ref": None}))  # refused as invalid
    async with Context(fastmcp=runtime.server, session=ctx.session):
        target = await completion_target(runtime.server, str(reference.get("type")), key)
    action = None
    if target and await lists.is_visible(runtime, request, target):
        action = request.principal.action(await runtime.inventory.operation(target))
    if action is None or not principal.holds_scopes_of(action):
        request.record("request", method=ctx.method, outcome="deny")
        # FastMCP answers for it as for anything else that it does not have.
        return await call_next(replace(ctx, params={**params, "ref": _NOTHING}))
    request.record("request", method=ctx.method, tool=action.name, outcome="allow")
    result = await call_next(ctx)
    if not isinstance(result, dict):
        return result
    argument, reads = params["argument"]["name"], arguments_read(principal, action)
    if reads is not None and argument not in reads and not action.fault:
        return result
    given = (params.get("context") or {}).get("arguments") or {}
    completion = Completion(principal, argument, given, runtime.clock(), request.loader())
    values = await completion.usable(action, result["completion"]["values"])
    return {**result, "completion": {"values": values}}  # with no total, which counts the rest
