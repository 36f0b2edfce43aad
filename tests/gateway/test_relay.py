"""What an upstream says during a call reaches the caller of that call, and nobody else."""

import asyncio
import sys
from pathlib import Path

import mcp_types as types
import pytest
from fastmcp import Context, FastMCP

from tests.gateway.peers import start_gateway
from tests.harness import LEGACY, MODERN, eventually

YES = {"action": "accept", "content": {"value": "blue"}}
COLOUR = {"type": "object", "properties": {"value": {"type": "string"}}}


def asking():
    server = FastMCP("quiz")

    @server.tool
    async def colour(ctx: Context) -> str | types.InputRequiredResult:
        if ctx.request_context.protocol_version != MODERN:
            return (await ctx.elicit("Which colour?", str)).data
        if ctx.input_responses:
            return f"{ctx.input_responses['q'].content['value']}{ctx.request_state[5:]}"
        params = types.ElicitRequestFormParams(message="Which colour?", requested_schema=COLOUR)
        question = types.ElicitRequest(params=params)
        return types.InputRequiredResult(input_requests={"q": question}, request_state="state")

    return server


@pytest.mark.filterwarnings("ignore::mcp.shared.exceptions.MCPDeprecationWarning")
async def test_logs_and_progress_of_concurrent_calls_reach_their_own_callers_in_order(site, peers):
    server, together = FastMCP("jobs"), asyncio.Barrier(2)

    @server.tool
    async def work(name: str, ctx: Context) -> str:
        await together.wait()
        for step in (1, 2):
            await ctx.report_progress(step, 2, f"{name} {step}")
        await ctx.error(f"{name} done")
        return name

    await start_gateway(site, upstreams={"jobs": {"url": (await peers(server)).url}})
    meta = {"progressToken": "p", "io.modelcontextprotocol/logLevel": "debug"}
    names = ("user-1", "user-2")
    calls = (site.user(name).call("jobs_work", {"name": name}, _meta=meta) for name in names)
    for name, reply in zip(names, await asyncio.gather(*calls), strict=True):
        notes = [message["params"] for message in reply.messages[:-1]]
        said = [note.get("message") or note["data"]["msg"] for note in notes]
        assert said == [f"{name} 1", f"{name} 2", f"{name} done"]


async def test_an_upstreams_question_is_put_to_the_caller_after_our_own(site, peers):
    upstreams = {"quiz": {"url": (await peers(asking())).url}}
    await start_gateway(site, upstreams=upstreams, tools={"quiz_colour": {"confirm": True}})
    user = site.user(answer={"action": "accept", "content": {"value": "blue", "confirm": True}})
    assert (await user.call("quiz_colour")).text == "blue"
    assert len(user.questions) == 2
    assert user.questions[1] == "Which colour?"


async def test_a_client_that_cannot_be_asked_is_not(site, peers):
    await start_gateway(site, upstreams={"quiz": {"url": (await peers(asking())).url}})
    reply = await site.user().call("quiz_colour")
    assert reply.status == 400 if site.era == MODERN else reply.result["isError"]
    assert "Which colour" not in reply.raw


async def test_a_modern_upstreams_question_reaches_a_legacy_client(modern_site, peers):
    def modern_only():
        app = asking().http_app()

        async def refuse_handshakes(scope, receive, send):
            if (
                scope["type"] == "http"
                and (b"mcp-protocol-version", MODERN.encode()) not in scope["headers"]
            ):
                await send({"type": "http.response.start", "status": 400})
                return await send({"type": "http.response.body"})
            return await app(scope, receive, send)

        return refuse_handshakes

    await start_gateway(modern_site, upstreams={"quiz": {"url": (await peers(modern_only)).url}})
    user = modern_site.wire(modern_site.token(), era=LEGACY, answer=YES)
    assert (await user.call("quiz_colour")).text == "blue"


async def test_a_change_that_the_upstream_announces_is_taken_up_unasked(modern_site, peers):
    server = FastMCP("wiki")

    @server.tool
    async def grow(ctx: Context) -> str:
        server.tool(lambda: "new", name="new")
        await ctx.send_notification(types.ToolListChangedNotification())
        return "grown"

    upstream = await peers(server)
    await start_gateway(modern_site, upstreams={"wiki": {"url": upstream.url}})
    user = modern_site.wire(modern_site.token(), era=LEGACY)
    async with asyncio.timeout(30):
        await user.tools()
        await user.call("wiki_grow")
        await eventually(lambda: len(upstream.asked("tools/list")) > 1)

    async def is_served():
        return (await user.call("wiki_new")).ok

    await eventually(is_served)


@pytest.mark.slow
async def test_a_question_over_modern_stdio_reaches_only_a_client_that_can_be_asked(site):
    command = [sys.executable, str(Path(__file__).with_name("asking_upstream.py"))]
    await start_gateway(site, upstreams={"quiz": {"command": command}})
    user = site.user(answer=YES)
    assert (await user.call("quiz_colour")).text == "blue"
    assert user.questions == ["Which colour?"]
    reply = await site.user("user-2").call("quiz_colour")
    assert reply.status == 400 if site.era == MODERN else reply.result["isError"]
    assert "Which colour" not in reply.raw


async def test_a_tool_with_rows_tells_nothing_in_a_request_to_come_again(modern_site, peers):
    server = FastMCP("wiki")

    @server.tool
    def pages() -> str | types.InputRequiredResult:
        return types.InputRequiredResult(request_state="later", _meta={"so far": "a hidden row"})

    config = {"entities": {"Page": {}}, "tools": {"wiki_pages": {"rows": "Page"}}}
    upstreams = {"wiki": {"url": (await peers(server)).url}}
    await start_gateway(modern_site, upstreams=upstreams, **config)
    reply = await modern_site.user().call("wiki_pages")
    assert reply.result["resultType"] == "input_required"
    assert "a hidden row" not in reply.raw
