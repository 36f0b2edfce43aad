"""`completion/complete`, which would otherwise serve values for hidden prompts and templates."""

from dataclasses import replace
from typing import Any

from fastmcp import Context
from mcp.server.context import CallNext, HandlerResult, ServerRequestContext

from relayauth.guard import lists
from relayauth.guard.admission import Admission
from relayauth.guard.runtime import Runtime
from relayauth.policy.fold import RESOURCE, Facts
from relayauth.policy.values import Entity

_NOTHING = {"type": "ref/prompt", "name": "\0"}


async def complete(
    runtime: Runtime, admission: Admission, ctx: ServerRequestContext[Any, Any], call_next: CallNext
) -> HandlerResult:
    params, standing = dict(ctx.params or {}), admission.seat.standing
    reference = params.get("ref")
    reference = reference if isinstance(reference, dict) else {}
    key = reference.get("name" if reference.get("type") == "ref/prompt" else "uri")
    if not isinstance(key, str):
        return await call_next(replace(ctx, params={**params, "ref": None}))  # refused as invalid
    async with Context(fastmcp=runtime.server, session=ctx.session):
        target = await runtime.server._completion_target(str(reference.get("type")), key)
    action = None
    if target and await lists.is_visible(runtime, admission, target):
        action = admission.version.engine.action(await runtime.catalog.operation(target))
    if action is None or not any(map(admission.caller.scopes.issuperset, action.gate)):
        admission.record("request", method=ctx.method, outcome="deny")
        # FastMCP answers for it as for anything else that it does not have.
        return await call_next(replace(ctx, params={**params, "ref": _NOTHING}))
    admission.record("request", method=ctx.method, tool=action.name, outcome="allow")
    result = await call_next(ctx)
    named = action.declared.resource
    if named and isinstance(result, dict) and params["argument"]["name"] == named.argument:
        # Offer only the resources that the caller could go on to use.
        plan = standing.plan(action)
        values = [
            value
            for value in result["completion"]["values"]
            if plan.given(Facts(values={RESOURCE.path: Entity(named.entity, value)})).possible()
        ]
        return {**result, "completion": {"values": values}}
    return result
