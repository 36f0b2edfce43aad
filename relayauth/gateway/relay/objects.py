"""Turns an upstream's result into FastMCP's objects, for the row filter and a server's own code."""

import base64
from typing import Any

import mcp_types as types
from fastmcp.prompts.base import Message, PromptResult
from fastmcp.resources.base import ResourceContent, ResourceResult
from fastmcp.tools.base import RawStructuredToolResult, ToolResult

from relayauth.config.settings import Kind
from relayauth.gateway.failure import UpstreamError
from relayauth.gateway.sessions.messages import Members, parsed
from relayauth.guard.messages import confirmation


class _OwnContent(ResourceContent):
    """A resource's content that keeps the URI and the MIME type that the upstream gave.

    FastMCP would give each content the URI that was asked for, and make up a MIME type.
    """

    uri: str = ""

    def to_mcp_resource_contents(self, uri: Any) -> Any:
        made = super().to_mcp_resource_contents(self.uri)
        return made.model_copy(update={"mime_type": self.mime_type})


def as_object(kind: Kind, result: Members) -> Any:
    """Parse an upstream's result into FastMCP's object. Raises UpstreamError if it is malformed."""
    values = parsed(result)
    try:
        if kind == "tool":
            return _tool_result(types.CallToolResult.model_validate({"content": [], **values}))
        if kind == "prompt":
            prompt = types.GetPromptResult.model_validate(values)
            messages = [Message(message.content, message.role) for message in prompt.messages]
            return PromptResult(messages, prompt.description, prompt.meta)
        return _resource_result(types.ReadResourceResult.model_validate(values))
    except ValueError as error:
        raise UpstreamError("The upstream's reply is malformed", type(error).__name__) from None


def as_a_question(kind: Kind, result: Members) -> Any:
    """Parse an upstream's question into FastMCP's object. Raises UpstreamError if malformed."""
    try:
        return confirmation.as_a_question(
            kind, types.InputRequiredResult.model_validate(parsed(result))
        )
    except ValueError as error:
        raise UpstreamError("The upstream's reply is malformed", type(error).__name__) from None


def as_members(result: ToolResult | ResourceResult | PromptResult, address: str) -> Members:
    """Return as JSON a result that the guard has made: a filtered result, or an error."""
    if isinstance(result, ToolResult):
        members: Members = {
            "content": list(map(_dumped, result.content)),
            "isError": result.is_error,
        }
        if result.structured_content is not None:
            members["structuredContent"] = result.structured_content
        return members | ({"_meta": result.meta} if result.meta else {})
    if isinstance(result, PromptResult):
        return _dumped(result.to_mcp_prompt_result())
    return _dumped(result.to_mcp_result(address))


def _dumped(model: Any) -> Members:
    members: Members = model.model_dump(mode="json", by_alias=True, exclude_none=True)
    return members


def _tool_result(result: types.CallToolResult) -> ToolResult:
    structured = result.structured_content
    is_object = structured is None or isinstance(structured, dict)
    # Constructed, not validated: it has just been parsed.
    return (ToolResult if is_object else RawStructuredToolResult).model_construct(
        content=result.content,
        structured_content=structured,
        meta=result.meta,
        is_error=result.is_error,
    )


def _resource_result(result: types.ReadResourceResult) -> ResourceResult:
    contents: list[ResourceContent] = [
        _OwnContent.model_construct(
            content=given.text if hasattr(given, "text") else base64.b64decode(given.blob),
            mime_type=given.mime_type,
            meta=given.meta,
            uri=given.uri,
        )
        for given in result.contents
    ]
    made = ResourceResult(contents, result.meta)
    return made.model_copy(update={"ttl_ms": result.ttl_ms}) if result.ttl_ms else made
