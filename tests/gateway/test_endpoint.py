"""The gateway's own HTTP endpoint answers as the MCP SDK's transport does, and holds a reply once."""

import asyncio
import tracemalloc

import pytest
from fastmcp import Client, Context, FastMCP
from fastmcp.server.event_store import EventStore
from fastmcp.server.middleware import Middleware
from starlette.middleware import Middleware as AsgiMiddleware
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.responses import StreamingResponse

from relayauth.gateway.entrance import response
from tests.gateway.peers import answering, permit, scripted, start_gateway, tool
from tests.gateway.puppet import Puppet, note, text
from tests.harness import LEGACY, MODERN

MEGABYTE = 1024 * 1024


async def start(site, peers, puppet, server=None, **options):
    puppet.peer = await peers(answering(puppet.answer))
    upstreams = {"up": {"url": puppet.peer.url, "prefix": False}}
    server = server or FastMCP("gateway")
    await site.start(server, app=lambda built: built.http_app(**options), upstreams=upstreams)


async def reporting(request):
    yield note("progress", progressToken=request["params"]["_meta"]["progressToken"], progress=1)
    yield text("done")


@pytest.mark.parametrize(
    "options",
    [{}, {"json_response": True}, {"stateless_http": True}, {"event_store": EventStore}],
    ids=["usual", "json", "stateless", "event store"],
)
async def test_each_way_to_build_the_app_is_kept_to(site, peers, options):
    options = {key: value() if callable(value) else value for key, value in options.items()}
    (puppet := Puppet(MODERN)).on["tools/call"] = reporting
    await start(site, peers, puppet, **options)
    reply = await site.user().call("a", _meta={"progressToken": 1})
    assert (reply.text, len(reply.messages)) == ("done", 1 if "json_response" in options else 2)
    assert ("\nid: " in f"\n{reply.raw}") == ("event_store" in options and site.era == LEGACY)


async def test_the_apps_own_middleware_sees_a_relayed_call(site, peers):
    async def stamp(request, call_next):
        answer = await call_next(request)
        answer.headers["X-Seen"] = "yes"
        return answer

    stamping = AsgiMiddleware(BaseHTTPMiddleware, dispatch=stamp)
    await start(site, peers, Puppet(MODERN), middleware=[stamping])
    reply = await site.user().call("a")
    assert (reply.text, reply.headers["x-seen"]) == ("done", "yes")


async def test_the_servers_own_middleware_and_tools_get_an_upstreams_result(site, peers, puppet):
    class Shouting(Middleware):
        async def on_call_tool(self, context, call_next):
            result = await call_next(context)
            result.content[0].text += "!"
            return result

    server = FastMCP("own")

    @server.tool
    async def outer(ctx: Context) -> str:
        return (await ctx.fastmcp.call_tool("a")).content[0].text

    await start(site, peers, puppet, server)
    user = site.user()
    assert [(await user.call(name)).text for name in ("a", "outer")] == ["done", "done"]
    server.add_middleware(Shouting())
    assert [(await user.call(name)).text for name in ("a", "outer")] == ["done!", "done!!"]


async def test_a_tool_that_a_session_has_disabled_stays_so(modern_site, peers):
    server, modern_site.era = FastMCP("own"), LEGACY

    @server.tool
    async def lock(ctx: Context) -> None:
        await ctx.disable_components(names={"a"})

    await start(modern_site, peers, Puppet(MODERN), server)
    assert (await (user := modern_site.user()).call("lock")).ok
    assert (await user.call("a")).text == "Unknown tool: 'a'"


async def test_a_legacy_session_serves_only_its_owner_and_only_until_it_ends(modern_site, peers):
    await start(modern_site, peers, puppet := Puppet(MODERN))
    modern_site.era = LEGACY
    user, other = modern_site.user(), modern_site.user("user-2")
    await user.open()
    await other.open()
    other.session = user.session
    assert (await other.call("a")).status == 404
    other.session = None
    assert (await other.call("a")).status == 400
    await modern_site.http.delete(modern_site.url, headers=user.wire_headers())
    assert (await user.call("a")).status == 404
    assert puppet.sent("tools/call") == []


@pytest.mark.slow
async def test_a_relayed_call_keeps_its_legacy_session_from_idling_out(modern_site, peers):
    async def slowly(_request):
        await asyncio.sleep(6)
        return text("done")

    (puppet := Puppet(MODERN)).on["tools/call"], modern_site.era = slowly, LEGACY
    await start(modern_site, peers, puppet, session_idle_timeout=5)
    user = modern_site.user()
    assert (await user.call("a")).ok
    assert await user.tools() == ["a"]


async def test_a_long_silence_is_broken_by_pings(site, peers, monkeypatch):
    monkeypatch.setattr(response, "PING_SECONDS", 0.01)
    is_pinged = asyncio.Event()

    async def slowly(_request):
        await is_pinged.wait()
        return text("done")

    (puppet := Puppet(MODERN)).on["tools/call"] = slowly
    await start(site, peers, puppet)
    await (user := site.user()).open()
    async with user.stream("tools/call", {"name": "a"}) as answer:
        lines = []
        async for line in answer.aiter_lines():
            is_pinged.set()
            lines.append(line)
    assert (lines[0], '"done"' in lines[-2]) == (": ping", True)


ODD_REQUESTS = {
    "a wrong Mcp-Name": ({"Mcp-Name": "other"}, {}),
    "no events accepted": ({"Accept": "application/json"}, {}),
    "not JSON": ({"Content-Type": "text/plain"}, {}),
    "an unknown version": ({"MCP-Protocol-Version": "1999-01-01"}, {}),
    "arguments that are a list": ({}, {"arguments": []}),
    "a state that is forged": ({}, {"requestState": "forged"}),
    "a wrong argument": ({}, {"arguments": {"n": "x"}}),
    "a wrong header argument": ({"Mcp-Param-N": "2"}, {"arguments": {"n": 1}}),
    "a forbidden argument": ({"Mcp-Param-N": "13"}, {"arguments": {"n": 13}}),
    "a hidden tool": ({"Mcp-Name": "hidden"}, {"name": "hidden"}),
    "a scope that is lacking": ({"Mcp-Name": "scoped"}, {"name": "scoped"}),
}


async def test_an_odd_request_gets_the_answer_that_it_would_get_from_the_sdk(site, peers):
    puppet, server = Puppet(MODERN), FastMCP("gateway")
    puppet.lists["tools"] = [tool("a", n={"type": "integer", "x-mcp-header": "N"})]
    puppet.lists["tools"] += [tool("hidden"), tool("scoped")]
    peer = await peers(answering(puppet.answer))
    policies = permit("scoped") + permit(
        "a", when="!(context.input has n && context.input.n == 13)"
    )
    upstreams, tools = {"up": {"url": peer.url, "prefix": False}}, {"scoped": {"scopes": ["s"]}}
    await site.start(server, policies, upstreams=upstreams, tools=tools)

    async def answers():
        found = {}
        for name, (headers, params) in ODD_REQUESTS.items():
            await (user := site.user()).tools()
            user.headers = headers
            reply = await user.request("tools/call", {"name": "a", **params})
            said = reply.message.get("error") or reply.message.get("result", {}).get("content")
            found[name] = (reply.status, said)
        return found

    ours = await answers()
    server.add_middleware(Middleware())  # from now on FastMCP gets every request
    assert ours == await answers()


async def test_a_client_in_this_process_is_relayed_too(modern_site, peers, monkeypatch):
    server = FastMCP("gateway")
    await start(modern_site, peers, Puppet(MODERN), server)
    monkeypatch.setenv("RELAYAUTH_TOKEN", modern_site.token())
    for mode in ("auto", "legacy"):
        async with Client(server, mode=mode) as client:
            assert (await client.call_tool("a")).content[0].text == "done"


def large_reply(request, kind, is_a_stream):
    """Ten megabytes, of which the upstream itself never holds more than a small part."""
    opening = {"content": '[{"type":"text","text":"', "contents": '[{"uri":"a://b","text":"'}[kind]

    async def parts():
        yield f'{"data: " * is_a_stream}{{"id":{request["id"]},"result":{{"{kind}":{opening}'
        for _ in range(160):
            yield b"x" * 65536
        yield '"}]}}\n\n'

    return StreamingResponse(
        parts(), media_type=f"{'text/event-stream' if is_a_stream else 'application/json'}"
    )


async def peak_while_reading(user, method, params):
    await user.tools()
    tracemalloc.start()
    try:
        async with user.stream(method, params) as answer:
            size = sum([len(part) async for part in answer.aiter_raw()])
        assert size > 10 * MEGABYTE
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("is_a_stream", [False, True])
@pytest.mark.parametrize("method", ["tools/call", "resources/read"])
async def test_a_large_reply_is_held_once(site, peers, method, is_a_stream):
    puppet, is_a_call = Puppet(LEGACY), method == "tools/call"
    puppet.lists["resources"] = [{"name": "r", "uri": "a://b"}]
    kind = "content" if is_a_call else "contents"
    puppet.on[method] = lambda request: large_reply(request, kind, is_a_stream)
    await start(site, peers, puppet)
    params = {"name": "a"} if is_a_call else {"uri": "a://b"}
    assert await peak_while_reading(site.user(), method, params) < 15 * MEGABYTE


@pytest.mark.slow
async def test_so_is_a_large_reply_of_a_process(site):
    await start_gateway(site, upstreams={"up": scripted(site.folder, tools=[tool("a")])})
    call = {"name": "up_a", "arguments": {"pad": 10 * MEGABYTE}}
    assert await peak_while_reading(site.user(), "tools/call", call) < 15 * MEGABYTE
