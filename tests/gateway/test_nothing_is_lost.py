"""What an upstream says, and what a client can do, in each pairing of the two eras."""

import asyncio
import gzip
import json
import zlib

import pytest
from fastmcp import Client, FastMCP
from fastmcp.server.middleware import Middleware
from starlette.responses import RedirectResponse, Response, StreamingResponse

from relayauth.gateway.relay import conversation
from relayauth.gateway.sessions import http_client
from tests.gateway.peers import answering, tool
from tests.gateway.puppet import Puppet, error, event, note, text
from tests.harness import LEGACY, MODERN, PERMIT_ALL, eventually
from tests.servers import forbid

PAGE = {"mode": "url", "message": "Connect your account", "url": "https://example.com/connect"}
CONNECT = error(-32042, "Not connected", {"elicitations": [PAGE | {"elicitationId": "e1"}]})
FORM = {"message": "Colour?", "requestedSchema": {"type": "object", "properties": {}}}
YES = {"action": "accept", "content": {"colour": "blue"}}
ROWS = {"entities": {"Page": {}}, "tools": {"a": {"rows": "Page"}}}


@pytest.fixture(params=["aiohttp", "httpx"])
def either_client(request, monkeypatch):
    monkeypatch.setattr(http_client, "has_aiohttp", lambda: request.param == "aiohttp")


def raw(request, result, **options):
    """`result` is JSON text, as bytes."""
    body = b'{"jsonrpc": "2.0", "id": %d, "result": %s}' % (request["id"], result)
    return Response(options.pop("pack", bytes)(body), media_type="application/json", **options)


async def start_with_middleware(site, peers, puppet, **config):
    """Such a server gets an upstream's replies as FastMCP's objects."""
    puppet.peer, server = await peers(answering(puppet.answer)), FastMCP(middleware=[Middleware()])
    await site.start(server, upstreams={"up": {"url": puppet.peer.url, "prefix": False}}, **config)


@pytest.mark.parametrize("has_middleware", [False, True])
async def test_the_page_at_which_to_connect_an_account_arrives(site, peers, puppet, has_middleware):
    puppet.on["tools/call"] = CONNECT
    await (start_with_middleware if has_middleware else lambda *_: puppet.start(site, peers))(
        site, peers, puppet
    )
    reply = await site.user().call("a")
    if site.era == LEGACY:
        assert reply.message["error"] == CONNECT["error"]
    else:  # that era has retired the code
        assert reply.result["isError"]
        assert reply.text == f"Not connected\n{PAGE['message']} {PAGE['url']}"


@pytest.mark.parametrize("action", ["accept", "decline"])
async def test_a_modern_client_that_opens_pages_is_asked_to(modern_site, peers, puppet, action):
    replies = [CONNECT, text("connected")]
    puppet.on["tools/call"] = lambda _request: replies.pop(0)
    await puppet.start(modern_site, peers)
    user = modern_site.user(answer={"action": action}, capabilities={"elicitation": {"url": {}}})
    assert (await user.call("a")).ok == (action == "accept")
    assert user.asked == [("elicitation/create", PAGE)]
    assert "inputResponses" not in str(puppet.sent("tools/call"))


@pytest.mark.parametrize(
    "declared",
    [
        {"elicitation": {}},
        {"elicitation": {"url": {}}},
        {"elicitation": {"form": {}, "url": {}}, "sampling": {}},
        {"sampling": {"tools": {}}},
        {
            "extensions": {
                "io.modelcontextprotocol/ui": {"mimeTypes": ["text/html;profile=mcp-app"]}
            }
        },
    ],
    ids=str,
)
async def test_the_upstream_is_told_the_callers_own_modes(site, peers, puppet, declared):
    await puppet.start(site, peers)
    never = {"roots": {}, "experimental": {"x": {}}}
    assert (await site.user(capabilities=declared | never).call("a")).ok
    assert puppet.told_abilities() == declared


async def test_a_tool_that_only_some_clients_are_offered_is_listed_for_those(site, peers):
    puppet = Puppet(MODERN)

    def listed(request):
        declared = request["params"]["_meta"]["io.modelcontextprotocol/clientCapabilities"]
        return {"tools": [tool("a"), *([tool("asks")] if "elicitation" in declared else [])]}

    puppet.on["tools/list"] = listed
    await puppet.start(site, peers)
    able, plain = site.user(answer=YES), site.user()
    assert (await able.call("asks")).ok
    assert (await able.tools(), await plain.tools()) == (["a", "asks"], ["a"])
    assert (await plain.call("asks")).text == "Unknown tool: 'asks'"


async def test_codes_are_put_in_a_modern_clients_terms(modern_site, peers, puppet):
    needed = {"requiredCapabilities": {"sampling": {}}}
    puppet.lists["resources"] = [{"name": "r", "uri": "test://r"}]
    puppet.on |= {"tools/call": error(-32021, data=needed), "resources/read": error(-32002)}
    await puppet.start(modern_site, peers)
    user = modern_site.user()
    call = await user.call("a")
    assert (call.status, call.message["error"]) == (400, error(-32021, data=needed)["error"])
    read = await user.request("resources/read", {"uri": "test://r"})
    assert read.message["error"]["code"] == -32602
    for uri in ("test://r", "test://absent"):
        reply = await user.request("resources/subscribe", {"uri": uri})
        assert (reply.status, reply.message["error"]["code"]) == (404, -32601)


@pytest.mark.parametrize("has_middleware", [False, True])
async def test_each_content_keeps_its_uri_or_is_left_out(site, peers, puppet, has_middleware):
    puppet.lists["resources"] = [{"name": n, "uri": f"docs://{n}"} for n in ("all", "keys", "rows")]
    puppet.lists["resourceTemplates"] = [{"name": "page", "uriTemplate": "docs://pages/{name}"}]
    kept = ["docs://all", "docs://pages/home", "notes://unlisted"]
    left_out = ["docs://keys", "docs://%6Beys", "DOCS://keys/", "docs://rows", "docs://pages/hr"]
    left_out += [
        "docs://pages/h%72",
        "docs://pages/hr/2",
        "docs://x/../keys",
        "docs://keys#1",
        "docs://keys?v=1",
    ]
    puppet.on["resources/read"] = {"contents": [{"uri": u, "text": u} for u in left_out + kept]}
    policies = PERMIT_ALL + forbid("resource:keys", "true")
    policies += forbid("resource:page", 'context.input.name == "hr"')
    config = {"entities": {"Page": {}}, "resources": {"rows": {"rows": "Page"}}}
    if has_middleware:
        await start_with_middleware(site, peers, puppet, policies=policies, **config)
    else:
        await puppet.start(site, peers, policies, **config)
    reply = await site.user().request("resources/read", {"uri": "docs://all"})
    assert reply.result["contents"] == [{"uri": uri, "text": uri} for uri in kept]
    assert (site.audit("request")[-1]["shown"], site.audit("request")[-1]["hidden"]) == (3, 10)


async def test_a_tool_with_an_invalid_header_argument_is_left_out(site, peers, puppet, caplog):
    puppet.lists["tools"].append(tool("bad", n={"type": "number", "x-mcp-header": "N"}))
    await puppet.start(site, peers)
    assert await site.user().tools() == ["a"]
    assert "'bad' of upstream \"up\" is left out: property 'n': x-mcp-header" in caplog.text


async def test_a_balancers_cookie_goes_back_within_its_session(site, peers, either_client):
    puppet, pinned = Puppet(LEGACY), {}
    plain = puppet.answer

    async def balanced(http):
        session = http.headers.get("mcp-session-id")
        if http.headers.get("cookie") != pinned.get(session):
            return Response(status_code=404)
        response = await plain(http)
        if session := response.headers.get("mcp-session-id"):
            response.set_cookie("node", session, httponly=True)
            pinned[session] = f"node={session}"
        return response

    puppet.answer = balanced
    await puppet.start(site, peers)
    for subject in ("user-1", "user-2", "user-1"):
        reply = await site.user(subject).call("a")
        assert (reply.text, reply.headers.get("set-cookie")) == ("done", None)


async def test_no_cookie_goes_back_over_a_connection_that_callers_share(modern_site, peers):
    puppet, headers = Puppet(MODERN), {"Set-Cookie": "who=user-1"}
    puppet.on["tools/call"] = lambda request: raw(request, b'{"content": []}', headers=headers)
    await puppet.start(modern_site, peers)
    for subject in ("user-1", "user-2"):
        assert (await modern_site.user(subject).call("a")).ok
    assert [seen for seen in puppet.peer.seen if "cookie" in seen.headers] == []


@pytest.mark.parametrize(
    ("sent", "arrives"),
    [
        (rb'"cut \ud83d"', "cut \ufffd"),
        (b'"cut \xf0\x9f"', "cut \ufffd"),
        (b'"whole \\ud83d\\ude00", "n": NaN', "whole 😀"),
    ],
    ids=["half a pair", "half of the bytes", "NaN"],
)
async def test_a_result_that_a_strict_client_could_not_read_arrives(
    site, peers, puppet, sent, arrives
):
    result = b'{"content": [{"type": "text", "text": %s}]}' % sent
    puppet.on["tools/call"] = lambda request: raw(request, result)
    await puppet.start(site, peers)

    mode = "legacy" if site.era == LEGACY else "auto"
    async with Client(site.url, auth=site.token(), mode=mode) as client:
        assert (await client.call_tool("a")).content[0].text == arrives


async def test_numbers_keep_their_digits_and_line_breaks_end_no_event(site, peers, puppet):
    numbers = b"[0.10000000000000000001,\r\n 1e999,\n 123456789012345678901234567890]"

    def reply(request):
        start = event(note("progress", progressToken=request["id"], progress=1)).encode()
        body = raw(request, b'{"content": [], "structuredContent": {"n": %s}}' % numbers).body
        data = b"".join(b"data: %s\r" % line for line in body.splitlines())
        return Response(start + data + b"\r", media_type="text/event-stream")

    puppet.on["tools/call"] = reply
    await puppet.start(site, peers)
    reply = await site.user().call("a", _meta={"progressToken": 1})
    assert len(reply.messages) == 2
    assert b"".join(numbers.split()).decode() in reply.raw.replace(" ", "")


@pytest.mark.parametrize(("name", "pack"), [("gzip", gzip.compress), ("deflate", zlib.compress)])
async def test_a_compressed_reply_arrives(modern_site, peers, puppet, either_client, name, pack):
    result, headers = json.dumps(text("a" * 1_000_000)).encode(), {"Content-Encoding": name}
    puppet.on["tools/call"] = lambda request: raw(request, result, pack=pack, headers=headers)
    await puppet.start(modern_site, peers)
    assert (await modern_site.user().call("a")).text == "a" * 1_000_000


@pytest.mark.parametrize(("reports", "arrives"), [(20, True), (10_000, False)])
@pytest.mark.slow
async def test_progress_keeps_a_call_alive_up_to_a_maximum(
    modern_site, peers, puppet, monkeypatch, reports, arrives
):
    async def work(request):
        for step in range(reports):
            yield note(
                "progress", progressToken=request["params"]["_meta"]["progressToken"], progress=step
            )
            await asyncio.sleep(0.25)
        yield text("done")

    monkeypatch.setattr(conversation, "TIMEOUTS_WITH_PROGRESS", 10 if arrives else 2)
    puppet.on["tools/call"] = work
    await puppet.start(modern_site, peers, upstream={"timeout": 4})
    reply = await modern_site.user().call("a")
    assert reply.text == "done" if arrives else "did not answer in 8 s" in reply.text


@pytest.mark.slow
async def test_log_messages_do_not_keep_a_call_alive(modern_site, peers, puppet):
    async def babble(_request):
        while True:
            yield note("message", level="info", data="still here")
            await asyncio.sleep(0.001)

    puppet.on["tools/call"] = babble
    await puppet.start(modern_site, peers, upstream={"timeout": 4})
    assert "did not answer in 4 s" in (await modern_site.user().call("a")).text
    assert len(puppet.sent("tools/call")) == 1


async def test_a_question_on_a_legacy_sessions_own_stream_reaches_its_person(site, peers):
    puppet = Puppet(LEGACY)

    async def work(_request):
        session = puppet.peer.asked("tools/call")[-1].headers["mcp-session-id"]
        puppet.streams[session].put_nowait(
            {"id": 1, "method": "elicitation/create", "params": FORM}
        )
        return text((await puppet.answers.get())["result"]["content"]["colour"])

    puppet.on["tools/call"] = work
    await puppet.start(site, peers)
    assert (await site.user(answer=YES).call("a")).text == "blue"
    assert len(puppet.sent("tools/call")) == 1


async def test_only_its_caller_can_answer_a_suspended_call_and_only_once(modern_site, peers):
    puppet = Puppet(LEGACY)
    puppet.ask("elicitation/create", FORM, lambda answer: text(answer["content"]["colour"]))
    await puppet.start(modern_site, peers)
    user, other = modern_site.user(answer=YES), modern_site.user("user-2", answer=YES)
    asked = (await user.request("tools/call", {"name": "a"})).result
    again = {"name": "a", "requestState": asked["requestState"]}
    again["inputResponses"] = dict.fromkeys(asked["inputRequests"], YES)
    assert "Invalid or expired" in (await other.request("tools/call", again)).text
    assert (await user.request("tools/call", again)).text == "blue"
    assert "it is not repeated" in (await user.request("tools/call", again)).text
    assert len(puppet.sent("tools/call")) == 1


@pytest.mark.parametrize(
    ("method", "params"),
    [
        ("roots/list", {}),
        ("elicitation/create", PAGE),
        ("elicitation/create", {"mode": "voice", "message": "Colour?"}),
        ("sampling/createMessage", {"tools": []}),
    ],
    ids=["roots", "url", "unknown mode", "tools"],
)
async def test_no_client_is_asked_what_it_has_not_declared(site, peers, puppet, method, params):
    puppet.ask(method, params, lambda _answer: text("it was answered"))
    await puppet.start(site, peers)
    user = site.user(answer=YES, capabilities={"roots": {}, "elicitation": {}, "sampling": {}})
    assert "it was answered" not in (await user.call("a")).raw
    assert user.asked == []


async def test_roots_that_a_client_sends_unasked_do_not_cross(modern_site, peers):
    await (puppet := Puppet(MODERN)).start(modern_site, peers)
    answers = {"r": {"roots": [{"uri": "file:///"}]}, "q": YES}
    assert (await modern_site.user().call("a", inputResponses=answers)).ok
    assert puppet.sent("tools/call")[0]["inputResponses"] == {"q": YES}


@pytest.mark.parametrize(
    "reply",
    [CONNECT, error(-32603, "secret", {"row": "secret"}), text("secret") | {"isError": True}],
    ids=["page", "error", "tool error"],
)
async def test_a_tool_with_rows_lets_no_text_out(site, peers, puppet, reply):
    async def work(request):
        token = request["params"]["_meta"]["progressToken"]
        yield note(
            "progress", progressToken=token, progress=1, message="secret", _meta={"a": "secret"}
        )
        yield note("message", level="error", data="secret")
        yield reply

    puppet.on["tools/call"] = work
    await puppet.start(site, peers, **ROWS)
    user = site.user(capabilities={"elicitation": {"url": {}}})
    answer = await user.call(
        "a", _meta={"progressToken": 1, "io.modelcontextprotocol/logLevel": "debug"}
    )
    assert answer.result["isError"]
    assert [word for word in ("secret", "example.com") if word in answer.raw] == []
    assert puppet.told_abilities() == {}


async def test_an_upstream_cannot_set_our_meta_or_an_unknown_kind_of_result(site, peers, puppet):
    puppet.on["tools/call"] = text("done") | {"_meta": {"relayauth/scopes": 1, "its/own": 2}}
    await puppet.start(site, peers)
    meta = (await site.user().call("a")).result["_meta"]
    assert ("relayauth/scopes" in meta, meta["its/own"]) == (False, 2)
    puppet.on["tools/call"] = text("done") | {"resultType": "example.com/other"}
    assert (await site.user().call("a")).ok != puppet.is_modern


async def test_a_legacy_client_gets_a_list_in_the_wrapper_that_its_schema_has(modern_site, peers):

    puppet = Puppet(MODERN)
    puppet.lists["tools"] = [tool("a", more={"outputSchema": {"type": "array"}})]
    puppet.on["tools/call"] = text("[1]") | {"structuredContent": [1]}
    await puppet.start(modern_site, peers)
    async with Client(modern_site.url, auth=modern_site.token(), mode="legacy") as client:
        assert (await client.call_tool("a")).structured_content == {"result": [1]}


async def test_a_legacy_response_that_is_closed_early_is_resumed(site, peers, either_client):
    puppet, calls = Puppet(LEGACY), []
    plain = puppet.answer

    def begin(request):
        calls.append(request["id"])
        return Response("id: 7\nretry: 1\ndata:\n\n", media_type="text/event-stream")

    async def resuming(http):
        if http.headers.get("last-event-id") != "7":
            return await plain(http)
        rest = event({"id": calls[0], "result": text("resumed")})
        return StreamingResponse([rest], media_type="text/event-stream")

    puppet.on["tools/call"], puppet.answer = begin, resuming
    await puppet.start(site, peers)
    assert ((await site.user().call("a")).text, len(calls)) == ("resumed", 1)


async def test_a_redirect_is_followed_only_within_the_origin(modern_site, peers, puppet):
    elsewhere = await peers(answering(Puppet(puppet.era).answer))
    plain, targets = puppet.answer, ["/mcp/"]

    async def redirecting(http):
        return await plain(http) if http.url.path == "/mcp/" else RedirectResponse(targets[0])

    puppet.answer = redirecting
    await puppet.start(modern_site, peers)
    assert (await modern_site.user().call("a")).ok
    targets[0] = elsewhere.url
    assert "HTTP 307" in (await modern_site.user().call("a")).text
    assert elsewhere.seen == []


async def test_a_caller_who_gives_up_is_not_waited_for(site, peers, puppet, either_client):
    began, ended = asyncio.Event(), asyncio.Event()

    async def work(_request):
        try:
            began.set()
            yield note("message", level="info", data="working")
            await asyncio.Event().wait()
        finally:
            ended.set()

    puppet.on["tools/call"] = work
    await puppet.start(site, peers)
    await (user := site.user()).open()
    call = asyncio.create_task(user.call("a"))
    await began.wait()
    if site.era == MODERN:
        call.cancel()
    else:
        await user._post({"jsonrpc": "2.0", **note("cancelled", requestId=2)})
        assert (await call).text == "Request cancelled"
    await asyncio.wait_for(ended.wait(), 30)
    if not puppet.is_modern:
        (asked,) = puppet.peer.asked("tools/call")
        await eventually(lambda: puppet.sent("notifications/cancelled"))
        assert puppet.sent("notifications/cancelled") == [{"requestId": asked.body["id"]}]
