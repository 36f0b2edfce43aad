"""A server with what the conformance suite's scenarios ask for, under the names they use."""

import asyncio
from itertools import count

import mcp_types as types
from fastmcp import Context, FastMCP
from fastmcp.exceptions import ToolError
from fastmcp.prompts.base import Message
from fastmcp.tools.base import Tool, ToolResult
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
    "$defs": {
        "address": {
            "$anchor": "addressDef",
            "type": "object",
            "properties": {"city": {"type": "string"}},
        }
    },
    "properties": {"address": {"$ref": "#/$defs/address"}},
    "allOf": [{"anyOf": [{"required": ["phone"]}, {"required": ["email"]}]}],
    "if": {"required": ["contactMethod"]},
    "then": {"required": ["phone"]},
    "else": {"required": ["email"]},
    "additionalProperties": False,
}
WITH_A_HEADER = {
    "type": "object",
    "properties": {"region": {"type": "string", "x-mcp-header": "Region"}},
}
SAMPLING = types.CreateMessageRequest(
    params=types.CreateMessageRequestParams(
        messages=[types.SamplingMessage(role="user", content=types.TextContent(text="Say hello"))],
        max_tokens=50,
    )
)


class Echo(Tool):
    async def run(self, arguments):
        return ToolResult(str(arguments))


def form(field, kind="string"):
    schema = {"type": "object", "properties": {field: {"type": kind}}, "required": [field]}
    params = types.ElicitRequestFormParams(message=f"Give {field}", requested_schema=schema)
    return types.ElicitRequest(params=params)


def asking(state=None, **questions):
    """A tool or prompt that asks these questions until it has all of their answers."""

    def ask(ctx: Context):
        if questions.keys() <= (ctx.input_responses or {}).keys() and ctx.request_state == state:
            return f"Hello, state-ok: {ctx.input_responses}"
        return types.InputRequiredResult(input_requests=questions, request_state=state)

    return ask


def embedded(uri):
    contents = types.TextResourceContents(uri=uri, mime_type="text/plain", text="inside")
    return types.EmbeddedResource(type="resource", resource=contents)


async def elicit(ctx, properties):
    schema = {"type": "object", "properties": properties}
    return (await ctx.session.elicit_form("Tell me", schema, ctx.request_id)).model_dump_json()


def build():
    server = FastMCP("conformance", dereference_schemas=False)
    _add_tools(server)
    _add_what_the_modern_era_needs(server)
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
        Echo(name="json_schema_2020_12_tool", description="d", parameters=WITH_DEFINITIONS)
    )


def _add_what_the_modern_era_needs(server):
    def multi_round(ctx: Context):
        step = {None: "step1", "step1": "step2"}.get(ctx.request_state)
        question = {step: form("name" if step == "step1" else "color")}
        return (
            types.InputRequiredResult(input_requests=question, request_state=step)
            if step
            else "done"
        )

    def capabilities(ctx: Context):
        declared = ctx.session.client_capabilities
        questions = {"sampling": SAMPLING, "elicitation": form("name")}
        wanted = {key: question for key, question in questions.items() if getattr(declared, key)}
        return asking(**wanted)(ctx)

    def changing(add, notify):
        async def change():
            add(lambda: "new", name=f"added_{next(numbers)}", description="d")
            await notify()
            return "changed"

        return change

    async def log(ctx: Context):
        await ctx.info("logged")
        return "logged"

    roots, numbers = types.ListRootsRequest(), count()
    rounds = {
        "elicitation": asking(user_name=form("name")),
        "sampling": asking(capital_question=SAMPLING),
        "list_roots": asking(client_roots=roots),
        "request_state": asking("state", confirm=form("ok", "boolean")),
        "tampered_state": asking("state", confirm=form("ok", "boolean")),
        "multiple_inputs": asking(
            "state", user_name=form("name"), greeting=SAMPLING, client_roots=roots
        ),
        "multi_round": multi_round,
        "capabilities": capabilities,
    }
    tools = {f"test_input_required_result_{name}": ask for name, ask in rounds.items()} | {
        "test_missing_capability": asking(answer=SAMPLING),
        "test_streaming_elicitation": asking(user_name=form("name")),
        "test_logging_tool": log,
        "test_trigger_tool_change": changing(server.tool, lambda: server.notify_tools_changed()),
        "test_trigger_prompt_change": changing(
            server.prompt, lambda: server.notify_prompts_changed()
        ),
    }
    for name, function in tools.items():
        server.tool(function, name=name, description=name)
    server.add_tool(Echo(name="test_header_argument", description="d", parameters=WITH_A_HEADER))
    prompt = asking(user_context=form("context"))
    server.prompt(prompt, name="test_input_required_result_prompt", description="d")
