"""An upstream's tools, prompts and resources as FastMCP components.

FastMCP's own proxy components forward the caller's `_meta`, and keep one slot per connection for
whom to relay to, which does not hold once a connection is reused.
"""

import base64
import re
from collections.abc import Awaitable, Callable
from typing import Any
from urllib.parse import unquote

import mcp_types as types
from fastmcp.exceptions import ToolError
from fastmcp.prompts.base import (
    InputRequiredPromptResult,
    Message,
    Prompt,
    PromptArgument,
    PromptResult,
)
from fastmcp.resources.base import (
    InputRequiredResourceResult,
    Resource,
    ResourceContent,
    ResourceResult,
)
from fastmcp.resources.template import ResourceTemplate, expand_uri_template
from fastmcp.server.dependencies import get_context
from fastmcp.tools.base import InputRequiredToolResult, RawStructuredToolResult, Tool, ToolResult
from mcp import InputRequiredRoundsExceededError, MCPError
from pydantic import Field, PrivateAttr

from relayauth.components.kinds import Component, SelfExpanding, Snapshotted
from relayauth.config.settings import Kind
from relayauth.gateway.failure import UpstreamError
from relayauth.gateway.sessions.connections import Asker, Connections
from relayauth.gateway.sessions.entries import Entry
from relayauth.gateway.sessions.link import Link
from relayauth.gateway.sessions.relay import Relay
from relayauth.gateway.templates import Template, is_beyond_fastmcp
from relayauth.guard.arguments.json_schema import validator_of
from relayauth.guard.request import current_request
from relayauth.hooks.sessions import answer_questions, mirror_headers
from relayauth.policy.cedar.shapes import input_shape

_PROTOCOL_META = "io.modelcontextprotocol/"


class Origin:
    """Where a component comes from, and what it is called there."""

    def __init__(self, connections: Connections | None, entry: Entry, kind: Kind, name: str):
        self._connections = connections
        self._kind: Kind = kind
        self._name = name
        address = getattr(entry, "uri", None) or getattr(entry, "uri_template", name)
        self._config_names = (name, str(address))
        self.entry = entry

    def __deepcopy__(self, memo: object) -> "Origin":
        return self  # FastMCP copies components, and a connection cannot be copied

    @property
    def connections(self) -> Connections:
        if self._connections is None:
            raise UpstreamError(f"{self._name} is only described here, and cannot be used")
        return self._connections

    async def request(self, send: Callable[[Link, Relay], Awaitable[Any]]) -> Any:
        request = current_request()
        caller, settings = request.caller, request.version.settings
        keys = (*self._config_names, *settings.patterns_for(self._kind, *self._config_names))
        filtered = any(settings.component(self._kind, key).rows for key in keys)
        relay = Relay(get_context(), filtered=filtered)
        asker = Asker(
            request.subject, caller.tenant, (caller.tenant, caller.subject, caller.client), relay
        )
        try:
            return await self.connections.request(asker, lambda link: send(link, relay))
        except UpstreamError as error:
            raise error.logged() from None

    async def use(self, send: Callable[..., Awaitable[Any]]) -> Any:
        """A request that the upstream may answer with questions of its own."""
        context = get_context()
        first = (context.input_responses, context.request_state)

        async def rounds(link: Link, relay: Relay) -> Any:
            async def one_round(answers: Any, state: str | None) -> Any:
                if not link.is_modern:
                    return await send(link, relay)
                bare = {k: v.model_copy(update={"meta": None}) for k, v in (answers or {}).items()}
                terms = {"input_responses": bare or None, "request_state": state}
                result = await send(link, relay, **terms, allow_input_required=True)
                questions = getattr(result, "input_requests", None) or {}
                if not all(map(relay.may_ask, questions.values())):
                    raise UpstreamError(f"{self._name} needs input that cannot be asked for here")
                if relay.is_filtered and isinstance(result, types.InputRequiredResult):
                    result.meta = None  # the guard filters only a final result
                return result

            result = await one_round(*first)
            if not (relay.is_legacy and isinstance(result, types.InputRequiredResult)):
                return result
            try:
                return await answer_questions(
                    result, dispatch=lambda _key, question: relay.ask(question), retry=one_round
                )
            except InputRequiredRoundsExceededError:
                raise UpstreamError(f"{self._name} does not stop asking for input") from None

        result = await self.request(rounds)
        meta = {k: v for k, v in (result.meta or {}).items() if not k.startswith(_PROTOCOL_META)}
        result.meta = meta or None
        return result

    async def read(self, uri: str) -> ResourceResult:
        result = await self.use(lambda link, _, **terms: link.session.read_resource(uri, **terms))
        if isinstance(result, types.InputRequiredResult):
            return InputRequiredResourceResult(result)
        contents = [
            ResourceContent(
                one.text if hasattr(one, "text") else base64.b64decode(one.blob),
                one.mime_type,
                one.meta,
            )
            for one in result.contents
        ]
        return ResourceResult(contents, result.meta)


class UpstreamTool(Tool, Snapshotted):
    _origin: Origin = PrivateAttr()
    pin: bool = Field(default=False, exclude=True)

    def is_pinned(self) -> bool:
        return self.pin

    async def run(self, arguments: dict[str, Any]) -> ToolResult:
        name = self._origin.entry.name

        async def send(link: Link, relay: Relay, **terms: Any) -> Any:
            mirror_headers(link.session, name, self.parameters)
            progress = relay.progress if relay.wants_progress else None
            relay.arguments = arguments
            return await link.session.call_tool(name, None, None, progress, **terms)

        try:
            result = await self._origin.use(send)
        except MCPError as error:
            raise ToolError(f"{self.name} failed: {error.message}") from None
        if isinstance(result, types.InputRequiredResult):
            return InputRequiredToolResult(result)
        structured = result.structured_content
        is_object = structured is None or isinstance(structured, dict)
        # Constructed, not validated: the SDK has just parsed it.
        return (ToolResult if is_object else RawStructuredToolResult).model_construct(
            content=result.content,
            structured_content=structured,
            meta=result.meta,
            is_error=result.is_error,
        )


class UpstreamPrompt(Prompt, Snapshotted):
    _origin: Origin = PrivateAttr()

    async def render(self, arguments: dict[str, Any] | None = None) -> PromptResult:
        name = self._origin.entry.name
        result = await self._origin.use(
            lambda link, _, **terms: link.session.get_prompt(name, arguments, **terms)
        )
        if isinstance(result, types.InputRequiredResult):
            return InputRequiredPromptResult(result)
        messages = [Message(one.content, one.role) for one in result.messages]
        return PromptResult(messages, result.description, result.meta)


class UpstreamResource(Resource, Snapshotted):
    _origin: Origin = PrivateAttr()

    async def read(self) -> ResourceResult:
        assert isinstance(self._origin.entry, types.Resource)
        return await self._origin.read(self._origin.entry.uri)


class UpstreamTemplate(ResourceTemplate, SelfExpanding, Snapshotted):
    _origin: Origin = PrivateAttr()
    _template: Template | None = PrivateAttr(default=None)

    def matches(self, uri: str) -> dict[str, Any] | None:
        """None for a path with `..`: the upstream would read another than the one judged."""
        if {".", ".."}.intersection(re.split(r"[/\\]", unquote(uri.partition("?")[0]))):
            return None
        return self._template.match(uri) if self._template else super().matches(uri)

    def expand(self, values: dict[str, Any]) -> str:
        if self._template:
            return self._template.expand(values)
        return expand_uri_template(self.uri_template, values)

    async def _read(self, uri: str, params: dict[str, Any]) -> ResourceResult:
        # Built again from the values that were judged, less any query that they do not cover.
        return await self._origin.read(self.expand(params))


Remote = UpstreamTool | UpstreamPrompt | UpstreamResource | UpstreamTemplate


def origin_of(component: Component | None) -> Origin | None:
    return component._origin if isinstance(component, Remote) else None


def respelt(template: ResourceTemplate, values: dict[str, Any]) -> str | None:
    """The URI that a read comes to, where FastMCP cannot work that out."""
    is_own = isinstance(template, UpstreamTemplate) and template._template
    return template.expand(values) if is_own and isinstance(template, SelfExpanding) else None


def component_of(
    entry: Entry, name: str, connections: Connections | None, *, pin: bool = False
) -> Remote:
    """Raises if the entry is malformed. It gets no tags: those are the upstream's own word."""
    common: dict[str, Any] = {"name": name}
    common |= {key: getattr(entry, key) for key in ("title", "description", "icons", "meta")}
    made: Remote
    kind: Kind = "resource"
    if isinstance(entry, types.Tool):
        schema = entry.input_schema
        validator_of(schema)
        input_shape(schema)
        common |= {"output_schema": entry.output_schema, "annotations": entry.annotations}
        made, kind = UpstreamTool(parameters=schema, pin=pin, **common), "tool"
    elif isinstance(entry, types.Prompt):
        arguments = [
            PromptArgument(name=one.name, description=one.description, required=bool(one.required))
            for one in entry.arguments or ()
        ]
        made, kind = UpstreamPrompt(arguments=arguments, **common), "prompt"
    else:
        common |= {"mime_type": entry.mime_type or "text/plain", "annotations": entry.annotations}
        if isinstance(entry, types.Resource):
            made = UpstreamResource.model_validate({"uri": entry.uri, **common})
        else:
            pattern = entry.uri_template
            template = Template(pattern) if is_beyond_fastmcp(pattern) else None
            schema = template.schema if template else _schema_of(pattern)
            made = UpstreamTemplate(uri_template=pattern, parameters=schema, **common)
            made._template = template
    made._origin = Origin(connections, entry, kind, name)
    return made


def _schema_of(template: str) -> dict[str, Any]:
    """A template's variables, so that policies can read them."""
    properties: dict[str, Any] = {}
    required = []
    for operator, names in re.findall(r"\{([?&]?)([^}]*)\}", template):
        for name in names.split(","):
            is_list = bool(operator) and name.endswith("*")
            name = name.rstrip("*").replace("-", "_")  # as FastMCP names what it matches
            text = {"type": "string"}
            properties[name] = {"type": "array", "items": text} if is_list else text
            required += [] if operator else [name]
    return {"type": "object", "properties": properties, "required": required}
