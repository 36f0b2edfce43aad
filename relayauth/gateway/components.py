"""An upstream's tools, prompts and resources as FastMCP components.

Policies, lists and reviews know them as they know a server's own. Each is listed as the upstream
lists it, and says which request a use of it comes to.
"""

import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote

import mcp_types as types
from fastmcp.prompts.base import Prompt, PromptArgument
from fastmcp.resources.base import Resource
from fastmcp.resources.template import ResourceTemplate, expand_uri_template
from fastmcp.tools.base import Tool
from mcp.shared.inbound import find_invalid_x_mcp_header, mcp_param_headers, x_mcp_header_map
from pydantic import Field, InstanceOf, PrivateAttr

from relayauth.components.kinds import Component, SelfExpanding, Snapshotted
from relayauth.config.settings import Kind
from relayauth.gateway.origin import Origin, Serving
from relayauth.gateway.relay.forwarding import Outgoing
from relayauth.gateway.sessions.entries import Entry
from relayauth.gateway.templates import Template, is_beyond_fastmcp
from relayauth.guard.arguments.json_schema import validator_of
from relayauth.policy.cedar.shapes import input_shape


class UpstreamTool(Tool, Snapshotted):
    origin: InstanceOf[Origin] = Field(exclude=True, repr=False)
    pin: bool = Field(default=False, exclude=True)
    header_arguments: dict[tuple[str, ...], str] = Field(default={}, exclude=True)
    """The arguments that a modern request repeats in its headers, by their paths."""

    def is_pinned(self) -> bool:
        return self.pin

    def outgoing(self, _address: str, arguments: Mapping[str, Any]) -> Outgoing:
        return Outgoing(
            "tools/call",
            {"name": self.origin.entry.name, "arguments": arguments},
            self.origin.is_filtered,
            mcp_param_headers(self.header_arguments, arguments),
            needs_a_task=bool(self.execution and self.execution.task_support == "required"),
        )

    async def run(self, arguments: dict[str, Any]) -> Any:
        return await self.origin.run(self.outgoing(self.name, arguments))

    def to_mcp_tool(self, **overrides: Any) -> types.Tool:
        return super().to_mcp_tool(**{"title": self.title, **overrides})


class UpstreamPrompt(Prompt, Snapshotted):
    origin: InstanceOf[Origin] = Field(exclude=True, repr=False)

    def outgoing(self, _address: str, arguments: Mapping[str, Any]) -> Outgoing:
        params = {"name": self.origin.entry.name, "arguments": arguments}
        return Outgoing("prompts/get", params, self.origin.is_filtered)

    async def render(self, arguments: dict[str, Any] | None = None) -> Any:
        return await self.origin.run(self.outgoing(self.name, arguments or {}))

    def to_mcp_prompt(self, **overrides: Any) -> types.Prompt:
        as_sent = _as_sent(self.origin.entry, "arguments")
        return super().to_mcp_prompt(**overrides).model_copy(update=as_sent)


class UpstreamResource(Resource, Snapshotted):
    origin: InstanceOf[Origin] = Field(exclude=True, repr=False)

    def outgoing(self, _address: str, _arguments: Mapping[str, Any]) -> Outgoing:
        params = _as_sent(self.origin.entry, "uri")
        return Outgoing("resources/read", params, self.origin.is_filtered)

    async def read(self) -> Any:
        return await self.origin.run(self.outgoing(str(self.uri), {}))

    def to_mcp_resource(self, **overrides: Any) -> types.Resource:
        as_sent = _as_sent(self.origin.entry, "size", "mime_type")
        return super().to_mcp_resource(**overrides).model_copy(update=as_sent)


class UpstreamTemplate(ResourceTemplate, SelfExpanding, Snapshotted):
    origin: InstanceOf[Origin] = Field(exclude=True, repr=False)
    _template: Template | None = PrivateAttr(default=None)

    def matches(self, uri: str) -> dict[str, Any] | None:
        """Return the values in a URI that matches this template, or else None.

        A path with `..` never matches, because the upstream would read another than the one judged.
        """
        if has_dot_segments(uri):
            return None
        return self._template.match(uri) if self._template else super().matches(uri)

    def expand(self, values: dict[str, Any]) -> str:
        if self._template:
            return self._template.expand(values)
        return expand_uri_template(self.uri_template, values)

    def outgoing(self, address: str, _arguments: Mapping[str, Any]) -> Outgoing:
        return self._read_of(self.matches(address) or {})

    async def _read(self, uri: str, params: dict[str, Any]) -> Any:
        return await self.origin.run(self._read_of(params))

    def to_mcp_template(self, **overrides: Any) -> types.ResourceTemplate:
        as_sent = _as_sent(self.origin.entry, "mime_type")
        return super().to_mcp_template(**overrides).model_copy(update=as_sent)

    def _read_of(self, values: dict[str, Any]) -> Outgoing:
        """Return the read to send upstream, with its URI built again from the judged values.

        Any query that those values do not cover is left out.
        """
        return Outgoing("resources/read", {"uri": self.expand(values)}, self.origin.is_filtered)


Remote = UpstreamTool | UpstreamPrompt | UpstreamResource | UpstreamTemplate


def origin_of(component: Component | None) -> Origin | None:
    return component.origin if isinstance(component, Remote) else None


def uri_sent_for(component: Component, address: str) -> str | None:
    """Return the URI that a read of this address sends, or None if it is not an upstream's."""
    if isinstance(component, UpstreamResource | UpstreamTemplate):
        return str(component.outgoing(address, {}).params["uri"])
    return None


def has_dot_segments(uri: str) -> bool:
    return not {".", ".."}.isdisjoint(re.split(r"[/\\]", unquote(uri.partition("?")[0])))


def _as_sent(entry: Entry, *fields: str) -> dict[str, Any]:
    """Return some fields as the upstream listed them.

    This is for the fields that FastMCP's components lack, or fill with a default.
    """
    return {field: getattr(entry, field) for field in fields}


def respelt(template: ResourceTemplate, values: dict[str, Any]) -> str | None:
    """Return the URI that a read comes to where FastMCP cannot work it out, and otherwise None."""
    is_own = isinstance(template, UpstreamTemplate) and template._template
    return template.expand(values) if is_own and isinstance(template, SelfExpanding) else None


def component_of(entry: Entry, name: str, serving: Serving | None, *, pin: bool = False) -> Remote:
    """Make a FastMCP component of an upstream's entry.

    Raises if the entry is malformed. The component gets no tags, because those would rest on the
    upstream's own word.
    """
    kinds: dict[type, Kind] = {types.Tool: "tool", types.Prompt: "prompt"}
    origin = Origin(serving, entry, kinds.get(type(entry), "resource"), name)
    common: dict[str, Any] = {"name": name, "origin": origin}
    common |= _as_sent(entry, "title", "description", "icons", "meta")
    if isinstance(entry, types.Tool):
        schema = entry.input_schema
        validator_of(schema)
        input_shape(schema)
        if fault := find_invalid_x_mcp_header(schema):
            raise ValueError(fault)
        common |= _as_sent(entry, "output_schema", "annotations", "execution")
        common |= {"parameters": schema, "header_arguments": x_mcp_header_map(schema), "pin": pin}
        return UpstreamTool.model_validate(common)
    if isinstance(entry, types.Prompt):
        arguments = [
            PromptArgument(
                name=argument.name,
                description=argument.description,
                required=bool(argument.required),
            )
            for argument in entry.arguments or ()
        ]
        return UpstreamPrompt.model_validate({"arguments": arguments, **common})
    common |= {"mime_type": entry.mime_type or "text/plain", "annotations": entry.annotations}
    if isinstance(entry, types.Resource):
        return UpstreamResource.model_validate({"uri": entry.uri, **common})
    pattern = entry.uri_template
    template = Template(pattern) if is_beyond_fastmcp(pattern) else None
    common |= {"parameters": template.schema if template else _schema_of(pattern)}
    made = UpstreamTemplate.model_validate({"uri_template": pattern, **common})
    made._template = template
    return made


def _schema_of(template: str) -> dict[str, Any]:
    """Return a JSON Schema of a template's variables, so that policies can read them."""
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
