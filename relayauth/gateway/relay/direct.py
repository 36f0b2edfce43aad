"""A call, read or request for a prompt that goes from the guard straight to its upstream.

It is admitted by the same guard as any other. Only FastMCP's dispatch is left out, which would turn
the reply into objects and back. Whatever is not the plain case is left to FastMCP: a request that
is malformed, a component that is hidden, and any server whose own code may want to see the call.
"""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import mcp_types as types
from fastmcp import Context, FastMCP
from fastmcp.exceptions import FastMCPError, NotFoundError, to_mcp_error
from fastmcp.server.dependencies import bind_request_context
from fastmcp.server.middleware import MiddlewareContext
from fastmcp.server.telemetry import server_span
from mcp.server.context import ServerRequestContext
from mcp.shared.inbound import validate_mcp_param_headers
from mcp_types.methods import validate_client_request
from mcp_types.version import MODERN_PROTOCOL_VERSIONS
from opentelemetry import trace

from relayauth.access import layers
from relayauth.components.inventory import Entry
from relayauth.config.limits import ADDRESS_LENGTH
from relayauth.gateway.components import Remote, UpstreamTemplate, UpstreamTool
from relayauth.gateway.provider import Outages, Upstreams
from relayauth.gateway.relay.client import CallingClient
from relayauth.gateway.relay.eras import as_legacy, with_an_object_as_structure
from relayauth.gateway.relay.objects import as_a_question, as_members, as_object
from relayauth.gateway.relay.outcomes import Complete, NeedsInput, TaskBegun
from relayauth.gateway.relay.tasks import Tasks
from relayauth.gateway.sessions.messages import Members, meta_of
from relayauth.guard.arguments.authorized import USES, address_in, authorized_call
from relayauth.guard.messages import lists
from relayauth.guard.messages.calls import TaskHandle, UnparsedResult
from relayauth.guard.messages.confirmation import INPUT_REQUIRED
from relayauth.guard.messages.middleware import Guard
from relayauth.guard.messages.shared_lists import KNOWN_MIDDLEWARE
from relayauth.guard.request import McpRequest
from relayauth.guard.runtime import Runtime
from relayauth.hooks.server import canonical_uri, has_extensions, passes_screening
from relayauth.hooks.sessions import connection_of

_PARAMS: dict[str, Any] = {
    "tools/call": types.CallToolRequestParams,
    "resources/read": types.ReadResourceRequestParams,
    "prompts/get": types.GetPromptRequestParams,
}
_OWN_WAYS_TO_RUN = ("call_tool", "read_resource", "render_prompt")


def is_well_formed(ctx: ServerRequestContext[Any, Any]) -> bool:
    """Say whether the SDK would accept a request.

    A request that is not well formed is left to the SDK, which words the refusal.
    """
    try:
        validate_client_request(ctx.method, ctx.protocol_version, ctx.params)
    except (KeyError, ValueError):
        return False
    return connection_of(ctx.session).initialize_accepted


def is_plain(server: FastMCP[Any]) -> bool:
    """Whether no code of the server's author stands between a request and an upstream."""
    return (
        KNOWN_MIDDLEWARE.issuperset(map(type, server.middleware))
        and all(type(transform) is Outages for transform in server.transforms)
        and all(getattr(type(server), name) is getattr(FastMCP, name) for name in _OWN_WAYS_TO_RUN)
        and not has_extensions(server)
    )


class Direct:
    """Has the guard judge a request for an upstream, and sends it on without FastMCP's dispatch."""

    def __init__(self, runtime: Runtime, upstreams: Upstreams, tasks: Tasks) -> None:
        self._runtime = runtime
        self._upstreams = upstreams
        self._tasks = tasks
        self._context = Context(fastmcp=runtime.server)
        """The Context for a confirmation. It reads whichever request is bound, and keeps none."""

    async def answer(
        self, request: McpRequest, ctx: ServerRequestContext[Any, Any], client: CallingClient
    ) -> Members | None:
        """Return the result of a request, or None to leave it to FastMCP. Raises MCPError."""
        server = self._runtime.server
        if not is_plain(server) or (message := self._message_of(ctx)) is None:
            return None
        try:
            with bind_request_context(ctx):
                if (found := await self._find(request, ctx, message)) is None:
                    return None
                call = MiddlewareContext(
                    message=message, method=ctx.method, fastmcp_context=self._context
                )
                with _span(server, ctx.method, found):
                    return await _Call(self._tasks, request, client, found, call).through(server)
        except (FastMCPError, NotFoundError) as error:
            if ctx.method != "tools/call":
                raise to_mcp_error(error) from None
            return {"content": [{"type": "text", "text": str(error)}], "isError": True}

    def _message_of(self, ctx: ServerRequestContext[Any, Any]) -> Any:
        """Return the request's params as the message that the guard takes.

        Return None for a request that the SDK would refuse, or that cannot be for an upstream.
        """
        params = dict(ctx.params or {})
        is_a_read = ctx.method == "resources/read"
        address = params.get("uri" if is_a_read else "name")
        if not isinstance(address, str) or len(address) > ADDRESS_LENGTH:
            return None
        if not (is_a_read or self._upstreams.may_own(address)):
            return None
        names_a_version = "fastmcp" in meta_of(params)
        if names_a_version or not is_well_formed(ctx):
            return None
        if is_a_read:
            return _PARAMS[ctx.method](uri=address)
        return _PARAMS[ctx.method](name=address, arguments=params.get("arguments") or {})

    async def _find(
        self, request: McpRequest, ctx: ServerRequestContext[Any, Any], message: Any
    ) -> Entry | None:
        """Find the upstream's component that a request names, if the caller can see it.

        A URI in `message` is put in its canonical form.
        """
        runtime, server = self._runtime, self._runtime.server
        if ctx.method == "tools/call" and self._upstreams.are_alone:
            tool = await self._upstreams.named("tool", message.name)
            found = await runtime.inventory.reached_by(message.name, tool) if tool else None
        else:
            async with Context(fastmcp=server):  # a session may have hidden some components
                if ctx.method == "resources/read":
                    message.uri = await canonical_uri(server, message.uri)
                address = address_in(message)
                found = await lists.find(runtime, request, USES[ctx.method], address, None)
        if not found or not layers.sees(request.principal, found.operation):
            return None
        match component := found.component:
            case UpstreamTool():
                return found if _has_its_headers(ctx, component, message.arguments) else None
            case UpstreamTemplate():
                return found if passes_screening(server, component, message.uri) else None
        return found if isinstance(component, Remote) else None


def _has_its_headers(
    ctx: ServerRequestContext[Any, Any], tool: UpstreamTool, arguments: Members
) -> bool:
    """Say whether the arguments that a modern request repeats in headers match its body.

    A proxy may have routed the request by those headers.
    """
    if tool.header_arguments and ctx.request and ctx.protocol_version in MODERN_PROTOCOL_VERSIONS:
        return validate_mcp_param_headers(tool.parameters, arguments, ctx.request.headers) is None
    return True


def _span(server: FastMCP[Any], method: str, found: Entry) -> AbstractContextManager[object]:
    """Open the tracing span that FastMCP would have made."""
    if isinstance(trace.get_tracer_provider(), trace.ProxyTracerProvider):
        return nullcontext()  # nothing is set up to record it
    kind, address = found.operation.kind, found.path.hops[0].address
    if kind == "resource":
        return server_span(method, method, server.name, kind, address, resource_uri=address)
    named = {f"{kind}_name": address}
    return server_span(f"{method} {address}", method, server.name, kind, address, **named)


@dataclass(slots=True)
class _Call:
    """One request on its way through the guard to an upstream, and back."""

    tasks: Tasks
    request: McpRequest
    client: CallingClient
    found: Entry
    context: MiddlewareContext[Any]
    outcome: Complete | NeedsInput | TaskBegun | None = None
    """The upstream's answer, once it has been asked."""

    async def through(self, server: FastMCP[Any]) -> Members:
        """Pass the call through the guard, and return the result as the caller may have it."""
        guard = server.middleware[0]
        assert isinstance(guard, Guard)
        given = await guard.judge(self.context, self._send, self.found)
        if isinstance(given, TaskHandle):
            return dict(given.result)
        if isinstance(given, INPUT_REQUIRED):
            return self._question(given.input_required)
        outcome, address = self.outcome, address_in(self.context.message)
        if outcome is None:  # the guard's own refusal, for a call that waits for an approval
            refusal = as_members(given, address)
            return as_legacy(refusal) if self.client.is_legacy else refusal
        assert isinstance(outcome, Complete)
        result = outcome.result if isinstance(given, UnparsedResult) else as_members(given, address)
        if not self.client.is_legacy:
            return result
        if isinstance(tool := self.found.component, UpstreamTool) and outcome.is_modern:
            result = with_an_object_as_structure(result, tool.output_schema)
        return as_legacy(result)

    async def _send(self, context: MiddlewareContext[Any]) -> Any:
        """Send the request upstream.

        The guard calls this once it has a Permit. The request is made from what the Permit covers.
        """
        authorized, component = authorized_call.get(), self.found.component
        assert authorized and authorized.hops[0].component is component
        assert isinstance(component, Remote)
        kind = self.found.operation.kind
        outgoing = component.outgoing(authorized.hops[0].address, authorized.sent)
        # A task's result may never be fetched, and then its success would not be recorded.
        effects = self.request.principal.action(self.found.operation).effects
        outgoing.may_be_a_task = kind == "tool" and not effects.waits_for_the_result
        match outcome := await component.origin.send(outgoing, self.client):
            case TaskBegun():
                upstream = component.origin.connections.name
                return TaskHandle(
                    await self.tasks.begin(self.request, self.found, upstream, outcome)
                )
            case NeedsInput():
                self.outcome = outcome
                return as_a_question(kind, outcome.result)
            case Complete():
                self.outcome = outcome
                parse = partial(as_object, kind, outcome.result)
                is_error = outcome.result.get("isError")
                # History and the client must agree on whether it succeeded, whatever was written.
                is_in_doubt = effects.waits_for_the_result and not isinstance(is_error, bool | None)
                if authorized.is_filtered or is_in_doubt:
                    return parse()
                return UnparsedResult(bool(is_error), parse)

    def _question(self, asking: types.InputRequiredResult) -> Members:
        """Return a question for the client as JSON.

        The question is the guard's own, or the upstream's with the guard's ticket around its state.
        """
        if self.outcome is None:
            return asking.model_dump(mode="json", by_alias=True, exclude_none=True)
        state = {} if asking.request_state is None else {"requestState": asking.request_state}
        return {**self.outcome.result, **state, "resultType": "input_required"}
