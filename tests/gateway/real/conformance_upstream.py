"""A server with what the conformance suite's scenarios ask for, under the names they use."""

import asyncio

import mcp_types as types
from fastmcp import Context, FastMCP
from fastmcp.exceptions import ToolError
from fastmcp.prompts.base import Message
from fastmcp.tools.base import Tool
from mcp.shared.message import ServerMessageMetadata

IMAGE = types.ImageContent(type="image", data="iVBORw==", mime_type="image/png")
DEFAULTS = {
    "name": {"type": "string", "default": "John Doe"},
    "age": {"type": "integer", "default": 30},
    "score": {"type": "number", "default": 95.5},
    "status": {"type": "string", "enum": ["active", "inactive", "pending"], "default": "active"},
    "verified": {"type": "boolean", "default": True},
}
PLAIN = {"type": "string", "enum": ["option1", "option2"]}
TITLED = [{"const": "value1", "title": "One"}, {"const": "value2", "title": "Two"}]
ENUMS = {
    "untitledSingle": PLAIN,
    "titledSingle": {"type": "string", "oneOf": TITLED},
    "legacyEnum": {"type": "string", "enum": ["opt1", "opt2"], "enumNames": ["One", "Two"]},
    "untitledMulti": {"type": "array", "items": PLAIN},
    "titledMulti": {"type": "array", "items": {"anyOf": TITLED}},
}
WITH_DEFINITIONS = {
    "$schema": "https://json-schema.org/draft/2020-12/schema",
    "type": "object",
    "$defs": {"address": {"type": "object", "properties": {"city": {"type": "string"}}}},
    "properties": {"address": {"$ref": "#/$defs/address"}},
    "additionalProperties": False,
}


def embedded(uri):
    contents = types.TextResourceContents(uri=uri, mime_type="text/plain", text="inside")
    return types.EmbeddedResource(type="resource", resource=contents)


async def elicit(ctx, properties):
    schema = {"type": "object", "properties": properties}
    return (await ctx.session.elicit_form("Tell me", schema, ctx.request_id)).model_dump_json()


def build():
    server = FastMCP("conformance", dereference_schemas=False)
    _add_tools(server)
    server.resource("test://static-text", name="text", description="d")(lambda: "static text")
    server.resource("test://static-binary", name="binary", mime_type="image/png")(
        lambda: b"\x89PNG"
    )
    server.resource("test://watched-resource", name="watched")(lambda: "watched")
    server.resource("test://template/{id}/data", name="template")(lambda id: f"data for {id}")
    for name, render in {
        "test_simple_prompt": lambda: "simple",
        "test_prompt_with_arguments": lambda arg1, arg2: f"{arg1} and {arg2}",
        "test_prompt_with_embedded_resource": lambda resourceUri: [Message(embedded(resourceUri))],
        "test_prompt_with_image": lambda: [Message(IMAGE)],
    }.items():
        server.prompt(render, name=name, description=name)
    server.completion(lambda ref, argument, context: [f"{argument.value}ing"])

    async def accept(request, params):
        return types.EmptyResult()

    low = server._mcp_server
    low.add_request_handler("resources/subscribe", types.SubscribeRequestParams, accept)
    low.add_request_handler("resources/unsubscribe", types.UnsubscribeRequestParams, accept)
    return server


def _add_tools(server):
    def test_error_handling():
        raise ToolError("on purpose")

    async def test_tool_with_logging(ctx: Context):
        for step in ("started", "working", "done"):
            await ctx.info(step)
        return "logged"

    async def test_tool_with_progress(ctx: Context):
        for done in (0, 50, 100):
            await ctx.report_progress(done, 100)
        await asyncio.sleep(0.2)  # the suite's client drops progress that comes with the result
        return "progressed"

    async def test_sampling(prompt: str, ctx: Context):
        message = types.SamplingMessage(role="user", content=types.TextContent(text=prompt))
        params = types.CreateMessageRequestParams(messages=[message], max_tokens=100)
        related = ServerMessageMetadata(related_request_id=ctx.request_id)
        question = types.CreateMessageRequest(params=params)
        answer = await ctx.session.send_request(question, types.CreateMessageResult, None, related)
        return answer.content.text

    async def test_elicitation(message: str, ctx: Context):
        return await elicit(ctx, {"username": {"type": "string"}, "email": {"type": "string"}})

    async def test_elicitation_sep1034_defaults(ctx: Context):
        return await elicit(ctx, DEFAULTS)

    async def test_elicitation_sep1330_enums(ctx: Context):
        return await elicit(ctx, ENUMS)

    tools = {name: one for name, one in locals().items() if name.startswith("test_")}
    audio = types.AudioContent(type="audio", data="UklGRg==", mime_type="audio/wav")
    text = types.TextContent(text="several")
    tools |= {
        "test_simple_text": lambda: "simple text",
        "test_image_content": lambda: IMAGE,
        "test_audio_content": lambda: audio,
        "test_embedded_resource": lambda: embedded("test://embedded-resource"),
        "test_multiple_content_types": lambda: [text, IMAGE, embedded("test://mixed")],
        "test_reconnection": lambda: "still here",
    }
    for name, function in tools.items():
        server.tool(function, name=name, description=name)
    server.add_tool(
        Tool(name="json_schema_2020_12_tool", description="d", parameters=WITH_DEFINITIONS)
    )
