"""Upstreams that keep their sessions, streams and ids in unusual ways."""

import asyncio
import json
import sys
from pathlib import Path

import pytest
from fastmcp import Context, FastMCP
from starlette.responses import JSONResponse, Response

from relayauth.gateway.entrance import response
from relayauth.gateway.relay import suspended
from relayauth.gateway.sessions.exchange import Exchange
from relayauth.gateway.sessions.messages import Notification
from relayauth.gateway.source import FRESH_SECONDS
from tests.gateway.peers import answering, permit, start_gateway, tool
from tests.gateway.puppet import Puppet, error, event, note, text
from tests.harness import LEGACY, MODERN, PERMIT_ALL, eventually
from tests.servers import forbid

FORM = {"message": "Colour?", "requestedSchema": {"type": "object", "properties": {}}}
YES = {"action": "accept", "content": {}}


def intercepted(puppet, instead):
    """`instead(http, body)` gives a Response, or None to let the puppet answer."""
    plain = puppet.answer

    async def answer(http):
        return instead(http, await http.json() if http.method == "POST" else {}) or await plain(
            http
        )

    puppet.answer = answer
    return puppet


@pytest.mark.parametrize("status", [200, 400])
async def test_a_session_that_is_forgotten_with_an_ordinary_error_is_replaced(site, peers, status):
    forgotten = set()

    def forgetting(http, body):
        if http.method == "GET":
            return Response(status_code=405)
        if http.headers.get("mcp-session-id") in forgotten:
            return JSONResponse({"jsonrpc": "2.0", "id": body.get("id"), **error(-32000)}, status)
        return None

    await (puppet := intercepted(Puppet(LEGACY), forgetting)).start(site, peers)
    assert (await (user := site.user()).call("a")).ok
    forgotten.update(puppet.streams)
    site.clock.advance(FRESH_SECONDS)
    assert (await user.call("a")).ok


@pytest.mark.parametrize(
    "reply",
    [
        Response(status_code=202),
        Response("", media_type="text/event-stream"),
        Response("what?", media_type="text/plain"),
        JSONResponse({"error": "unknown method"}),
    ],
    ids=["accepted", "no event", "text", "not JSON-RPC"],
)
async def test_any_reply_but_its_own_to_discover_leads_to_initialize(modern_site, peers, reply):
    def odd(_http, body):
        return reply if body.get("method") == "server/discover" else None

    await intercepted(Puppet(LEGACY), odd).start(modern_site, peers)
    assert (await modern_site.user().call("a")).ok


async def test_an_id_may_come_back_as_text_and_a_stream_may_have_a_bom(site, peers, puppet):
    def reply(request):
        progress = note("progress", progressToken=str(request["id"]), progress=1)
        events = event(progress) + event({"id": str(request["id"]), "result": text("done")})
        return Response(f"\ufeff{events}", media_type="text/event-stream")

    puppet.on["tools/call"] = reply
    await puppet.start(site, peers)
    answer = await site.user().call("a", _meta={"progressToken": 1})
    assert (answer.text, len(answer.messages)) == ("done", 2)


async def test_a_stream_that_is_refused_ends_no_call(modern_site, peers):
    streams, is_refused = [], asyncio.Event()

    def refusing(http, _body):
        if http.method != "GET" or http.headers["mcp-session-id"] == "session-1":
            return None
        streams.append(http.headers.get("last-event-id"))
        if len(streams) == 1:
            return Response("id: 1\nretry: 1\ndata:\n\n", media_type="text/event-stream")
        if len(streams) == 3:
            is_refused.set()
        return Response(status_code=400)

    async def slowly(_request):
        await is_refused.wait()
        await asyncio.sleep(0.05)
        return text("done")

    (puppet := intercepted(Puppet(LEGACY), refusing)).on["tools/call"] = slowly
    await puppet.start(modern_site, peers)
    assert (await modern_site.user().call("a")).text == "done"
    assert streams[:3] == [None, "1", None]


async def test_closing_does_not_wait_for_a_session_that_is_opening(modern_site, peers):
    puppet, is_held, is_over = Puppet(LEGACY), asyncio.Event(), asyncio.Event()
    plain = puppet.answer

    async def holding(http):
        if http.headers.get("mcp-session-id") == "session-2" and http.method == "POST":
            is_held.set()
            await is_over.wait()
        return await plain(http)

    puppet.answer = holding
    await puppet.start(modern_site, peers, upstream={"timeout": "1h"})
    call = asyncio.create_task(modern_site.user().call("a"))
    await is_held.wait()
    (connections,) = modern_site.installed.runtime.server.providers[-1].connections
    await asyncio.wait_for(connections.close(), 60)
    is_over.set()
    assert not (await call).ok


@pytest.mark.slow
async def test_a_stuck_process_behind_a_wrapper_is_ended_too(modern_site):
    stubborn = (
        "import os, runpy, signal, time; signal.signal(signal.SIGTERM, signal.SIG_IGN);"
        f"runpy.run_path({__file__.replace('test_odd_sessions', 'stdio_upstream')!r}); time.sleep(60)"
    )
    command = ["sh", "-c", '"$@"; true', "sh", sys.executable, "-c", stubborn]
    await start_gateway(modern_site, upstreams={"up": {"command": command}})
    pid = (await modern_site.user().call("up_about")).data["pid"]

    def has_ended():
        try:
            with open(f"/proc/{pid}/stat") as status:
                return status.read().rpartition(") ")[2].startswith("Z")
        except (FileNotFoundError, ProcessLookupError):
            return True

    if not Path("/proc/self").exists():
        pytest.skip("there is no /proc in which to watch the process")
    assert not has_ended()
    await modern_site._stack.aclose()
    await eventually(has_ended)


async def test_an_upstream_that_never_pauses_times_out_all_the_same():
    exchange = Exchange(1)
    assert exchange.offer(Notification("notifications/message", {}), 1)
    with pytest.raises(TimeoutError):
        await exchange.next(asyncio.get_running_loop().time())


@pytest.mark.parametrize(("limit", "value"), [("_CALLS_OF_A_PERSON", 1), ("SECONDS_TO_ANSWER", 0)])
async def test_a_question_that_is_never_answered_gives_up_its_call(
    modern_site, peers, monkeypatch, limit, value
):
    monkeypatch.setattr(suspended, limit, value)
    (puppet := Puppet(LEGACY)).ask("elicitation/create", FORM, lambda _answer: text("done"))
    await puppet.start(modern_site, peers)
    user = modern_site.user(answer=YES)
    first = (await user.request("tools/call", {"name": "a"})).result
    await user.request("tools/call", {"name": "a"})
    await eventually(lambda: puppet.sent("notifications/cancelled"))
    again = {"name": "a", "requestState": first["requestState"]}
    assert "has ended" in (await user.request("tools/call", again)).text


async def test_an_answer_goes_to_the_call_that_asked_among_several_of_one_tool(modern_site, peers):
    puppet, server = Puppet(LEGACY), FastMCP("own")
    puppet.lists["tools"] = [tool("first"), tool("second")]
    puppet.ask("elicitation/create", FORM, lambda _answer: text("of second"))
    asking, seen = puppet.on["tools/call"], []
    puppet.on["tools/call"] = lambda r: text("of first") if "first" in str(r) else asking(r)

    @server.tool
    async def both(ctx: Context):
        seen.append((await ctx.fastmcp.call_tool("first")).content[0].text)
        return await ctx.fastmcp.call_tool("second")

    upstreams = {"up": {"url": (await peers(answering(puppet.answer))).url, "prefix": False}}
    await modern_site.start(server, upstreams=upstreams)
    assert (await modern_site.user(answer=YES).call("both")).text == "of second"
    assert seen == ["of first", "of first"]


async def test_no_ping_begins_a_response_that_the_sdk_is_to_write(site, peers, monkeypatch):
    monkeypatch.setattr(response, "PING_SECONDS", 0.01)

    async def slowly(_request):
        await asyncio.sleep(0.3)
        return {"tools": []}

    await (puppet := Puppet(MODERN)).start(site, peers)
    puppet.on["tools/list"] = slowly
    user = site.user(capabilities={"sampling": {}})  # such a client's first call waits for its list
    assert (await user.call("absent")).text == "Unknown tool: 'absent'"


@pytest.mark.parametrize(
    ("asked", "given"),
    [
        ("https://example.com/", "https://example.com/"),
        ("db://t/a@b", "db://t/a@b"),
        ("db://t/a", "db://t/a#1"),
        ("db://t/a", "db://t/a/rows"),
    ],
)
async def test_a_content_that_is_what_was_read_or_lies_below_it_arrives(site, peers, asked, given):
    puppet, rows = Puppet(MODERN), json.dumps([{"id": "a"}])
    puppet.lists["resources"] = [{"name": "r", "uri": "https://example.com"}]
    puppet.lists["resourceTemplates"] = [{"name": "t", "uriTemplate": "db://t/{id}"}]
    puppet.on["resources/read"] = {"contents": [{"uri": given, "text": rows}]}
    filtered = {"entities": {"Page": {}}, "resources": {name: {"rows": "Page"} for name in "rt"}}
    await puppet.start(site, peers, **filtered)
    (content,) = (await site.user().request("resources/read", {"uri": asked})).result["contents"]
    assert json.loads(content["text"]) == [{"id": "a"}]


async def test_a_query_that_was_not_judged_is_not_sent_for_a_completion(modern_site, peers, puppet):
    puppet.lists["resourceTemplates"] = [{"name": "t", "uriTemplate": "a://t/{id}"}]
    puppet.on["completion/complete"] = {"completion": {"values": []}}
    await puppet.start(modern_site, peers, permit("resource:t"))
    reference = {"type": "ref/resource", "uri": "a://t/ok?id=secret"}
    params = {"ref": reference, "argument": {"name": "id", "value": ""}}
    assert (await modern_site.user().request("completion/complete", params)).ok
    assert puppet.sent("completion/complete")[0]["ref"]["uri"] == "a://t/{id}"


async def test_no_other_spelling_of_what_is_forbidden_arrives_as_a_content(modern_site, peers):
    puppet, kept = Puppet(MODERN), "users://u/1"
    puppet.lists["resources"] = [{"name": "keys", "uri": "docs://keys?v=1"}]
    templates = {"user": "users://u/{id}", "secrets": "users://u/{id}/secrets"}
    puppet.lists["resourceTemplates"] = [
        {"name": k, "uriTemplate": v} for k, v in templates.items()
    ]
    uris = [kept, "docs://keys?v=%31", "docs://Keys?v=1", "docs://keys?v=1#a"]
    uris += [f"{kept}/{rest}" for rest in ("secrets", "secrets/", "Secrets", "secrets/0")]
    puppet.on["resources/read"] = {"contents": [{"uri": uri, "text": ""} for uri in uris]}
    policies = PERMIT_ALL + forbid("resource:keys", "true") + forbid("resource:secrets", "true")
    await puppet.start(modern_site, peers, policies)
    reply = await modern_site.user().request("resources/read", {"uri": kept})
    assert [content["uri"] for content in reply.result["contents"]] == [kept]


@pytest.mark.parametrize("varies", [False, True])
async def test_a_suspended_call_is_never_sent_again_among_two_upstreams(modern_site, peers, varies):
    quiet, asking, server, rounds = Puppet(LEGACY), Puppet(LEGACY), FastMCP("own"), []
    asking.ask("elicitation/create", FORM, lambda _answer: text("answered"))

    @server.tool
    async def both(ctx: Context):
        rounds.append(await ctx.fastmcp.call_tool("quiet_a"))
        return await ctx.fastmcp.call_tool("asking_a", {"round": len(rounds) if varies else 1})

    puppets = {"quiet": quiet, "asking": asking}
    for puppet in puppets.values():
        puppet.peer = await peers(answering(puppet.answer))
    await modern_site.start(server, upstreams={k: {"url": v.peer.url} for k, v in puppets.items()})
    reply = await modern_site.user(answer=YES).call("both")
    assert ("other arguments" if varies else "answered") in reply.text
    assert len(asking.sent("tools/call")) == 1


async def test_a_legacy_error_with_the_status_400_crosses_and_ends_no_session(site, peers):
    def refuse(request):
        return JSONResponse(
            {"jsonrpc": "2.0", "id": request["id"], **error(-32602, "bad date")}, 400
        )

    (puppet := Puppet(LEGACY)).on["tools/call"] = refuse
    await puppet.start(site, peers)
    user = site.user()
    assert [(await user.call("a")).text for _ in range(2)] == ["bad date"] * 2
    assert len({seen.headers["mcp-session-id"] for seen in puppet.peer.asked("tools/call")}) == 1
