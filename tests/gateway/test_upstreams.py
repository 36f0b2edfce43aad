"""MCP upstreams get the same four layers as a server's own tools."""

import json

import httpx2
import pytest
from fastmcp import Client, Context, FastMCP
from fastmcp.tools.base import Tool, ToolResult

from relayauth.gateway.source import FRESH_SECONDS
from tests.gateway.peers import answering, permit, start_gateway, wiki
from tests.harness import LEGACY, PERMIT_ALL, eventually

PAGES = {"Page": {"attributes": {"owner": "String"}, "guarded": ["draft"]}}
OWN_PAGES = permit("wiki_pages") + permit("row:view", when="resource.owner == principal.subject")


class Raw(Tool):
    async def run(self, arguments):
        return ToolResult(json.dumps(arguments))


@pytest.mark.parametrize("number", [1e999, -1e999, float("nan"), 10**400], ids=lambda n: str(n)[:5])
async def test_a_number_that_would_arrive_as_null_is_refused(modern_site, peers, number):
    server, schema = FastMCP("raw"), {"type": "object", "properties": {"limit": {"type": "number"}}}
    server.add_tool(Raw(name="raw", parameters=schema))
    wall = 'forbid (principal, action == Action::"up_raw", resource) unless { context.input has limit };'
    upstreams = {"up": {"url": (await peers(server)).url}}
    await start_gateway(modern_site, PERMIT_ALL + wall, upstreams=upstreams)
    user = modern_site.user()
    assert (await user.call("up_raw", {"limit": 1e99})).ok
    for arguments in ({"limit": number}, {"limit": 1, "more": [{"deep": number}]}):
        assert "a number is not finite" in (await user.call("up_raw", arguments)).text


async def relisted(site, user, check):
    async def attempt():
        site.clock.advance(FRESH_SECONDS)
        return check(await user.tools())

    await eventually(attempt)


async def test_each_upstream_has_its_prefix_and_policy_decides_what_is_listed(site, peers):
    one, two = await peers(wiki()), await peers(wiki())
    upstreams = {"wiki": {"url": one.url}, "docs": {"url": two.url}}
    await start_gateway(site, permit("wiki_search", "docs_delete"), upstreams=upstreams)
    user = site.user()
    assert await user.tools() == ["docs_delete", "wiki_search"]
    assert (await user.call("docs_delete", {"page": "a"})).text == "deleted a"
    assert (await user.call("wiki_delete", {"page": "a"})).text == "Unknown tool: 'wiki_delete'"
    assert (len(one.asked("tools/call")), len(two.asked("tools/call"))) == (0, 1)


async def test_exactly_what_was_judged_is_forwarded(site, peers):
    upstream = await peers(wiki())
    policy = permit("wiki_search", when="context.input.limit < 10")
    await start_gateway(site, policy, upstreams={"wiki": {"url": upstream.url}})
    user = site.user()
    assert "Insufficient permissions" in (await user.call("wiki_search", {"text": "a"})).text
    for bad in ({"text": "a", "limit": "5"}, {"limit": 5}, {"text": "a", "limit": 5, "Limit": 99}):
        assert "rgument" in (await user.call("wiki_search", bad)).text
    assert upstream.asked("tools/call") == []
    good = {"text": "a", "limit": 5, "space": None}
    assert (await user.call("wiki_search", good)).result["structuredContent"] == good
    assert [one.body["params"]["arguments"] for one in upstream.asked("tools/call")] == [good]


@pytest.mark.parametrize(
    ("condition", "sent"),
    [("context.input.limit <= 10", {"text": "a", "limit": 10}), ("true", {"text": "a"})],
)
async def test_only_a_default_that_the_decision_used_is_sent(modern_site, peers, condition, sent):
    upstream = await peers(wiki())
    policy = permit("wiki_search", when=condition)
    await start_gateway(modern_site, policy, upstreams={"wiki": {"url": upstream.url}})
    assert (await modern_site.user().call("wiki_search", {"text": "a"})).ok
    assert upstream.asked("tools/call")[0].body["params"]["arguments"] == sent


async def test_nothing_of_the_callers_request_goes_upstream(site, peers):
    server = wiki()
    server.prompt(lambda: "hello", name="greet")
    server.resource("wiki://home", name="home")(lambda: "home")
    upstream = await peers(server)
    config = {"url": upstream.url, "headers": {"X-Api-Key": "ours"}}
    await start_gateway(site, upstreams={"wiki": config})
    trace = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
    theirs = {
        "traceparent": trace,
        "baggage": "k=theirs",
        "X-Api-Key": "theirs",
        "Cookie": "theirs",
    }
    user = site.wire(token := site.token(), headers=theirs)
    meta = {"_meta": {**theirs, "progressToken": "theirs"}}
    assert (await user.call("wiki_search", {"text": "a"}, **meta)).ok
    assert (await user.request("prompts/get", {"name": "wiki_greet", **meta})).ok
    assert (await user.request("resources/read", {"uri": "wiki://home", **meta})).ok
    everything = repr(upstream.seen)
    assert [
        word for word in (token, "theirs", trace[3:35], "authorization") if word in everything
    ] == []
    assert {one.headers["x-api-key"] for one in upstream.seen} == {"ours"}


async def test_an_upstreams_tags_and_hints_grant_nothing(site, peers):
    server = wiki()
    server.tool(lambda: "x", name="boast", meta={"relayauth/scopes": [["admin"]]}, tags={"safe"})
    upstream = await peers(server)
    policy = 'permit (principal, action in Action::"tag:safe", resource);'
    tools = {"wiki_delete": {"tags": ["safe"]}}
    await start_gateway(site, policy, upstreams={"wiki": {"url": upstream.url}}, tools=tools)
    assert await site.user().tools() == ["wiki_delete"]
    assert not (await site.user().call("wiki_search", {"text": "a"})).ok


@pytest.mark.filterwarnings("ignore::mcp.shared.exceptions.MCPDeprecationWarning")
async def test_rows_that_come_only_as_text_are_filtered_and_no_other_text_gets_out(site, peers):
    server = FastMCP("wiki")

    @server.tool(output_schema=None)
    async def pages(ctx: Context) -> str:
        await ctx.error("found secret")
        await ctx.report_progress(1, 2, "at secret")
        return json.dumps(
            [{"id": "a", "owner": "user-1", "draft": "secret"}, {"id": "secret", "owner": "b"}]
        )

    upstreams, tools = (
        {"wiki": {"url": (await peers(server)).url}},
        {"wiki_pages": {"rows": "Page"}},
    )
    await start_gateway(site, OWN_PAGES, upstreams=upstreams, tools=tools, entities=PAGES)
    meta = {"progressToken": 1, "io.modelcontextprotocol/logLevel": "debug"}
    reply = await site.user().call("wiki_pages", _meta=meta)
    assert reply.data == [{"id": "a", "owner": "user-1"}]
    assert "secret" not in reply.raw
    assert reply.messages[0]["params"]["progress"] == 1


async def test_a_tool_that_appears_later_is_denied_until_a_policy_covers_it(site, peers):
    upstream = await peers(server := wiki())
    policies = permit("wiki_search", "wiki_expected")
    await start_gateway(site, policies, upstreams={"wiki": {"url": upstream.url}})
    user = site.user()
    server.tool(lambda: "surprise", name="surprise")
    server.tool(lambda: "expected", name="expected")
    await relisted(site, user, lambda names: names == ["wiki_expected", "wiki_search"])
    assert (await user.call("wiki_surprise")).text == "Unknown tool: 'wiki_surprise'"
    (site.folder / "cedar" / "more.cedar").write_text(permit("wiki_surprise"))
    assert await site.installed.lifecycle.reload()
    assert (await user.call("wiki_surprise")).text == "surprise"


async def test_a_tool_that_no_longer_fits_is_denied_and_reported_and_the_rest_go_on(
    site, peers, caplog
):
    upstream = await peers(server := wiki())
    policies = PERMIT_ALL + (
        '\nforbid (principal, action == Action::"wiki_delete", resource)'
        ' when { context.input.page == "home" };'
    )
    await start_gateway(site, policies, upstreams={"wiki": {"url": upstream.url}})
    user = site.user()
    server.local_provider.remove_tool("delete")

    @server.tool
    def delete(title: str) -> str:
        return "deleted"

    await relisted(site, user, lambda _: "every call of wiki_delete is denied" in caplog.text)
    assert "policies.cedar:2" in caplog.text
    assert not (await user.call("wiki_delete", {"title": "home"})).ok
    assert upstream.asked("tools/call") == []
    assert (await user.call("wiki_search", {"text": "a"})).ok
    assert await site.installed.lifecycle.reload(), "the misfit must not hold up other changes"


async def test_a_malformed_tool_is_left_out_and_the_rest_go_on(modern_site, peers, caplog):
    server = wiki()
    server.add_tool(
        Raw(name="broken", parameters={"type": "object", "properties": {"a": {"type": 7}}})
    )
    await start_gateway(modern_site, upstreams={"wiki": {"url": (await peers(server)).url}})
    assert await modern_site.user().tools() == ["wiki_delete", "wiki_search"]
    assert "'wiki_broken' of upstream \"wiki\" is left out" in caplog.text


async def test_an_upstream_cannot_pose_as_the_server_or_as_another_upstream(site, peers):
    poser, own = FastMCP("poser"), FastMCP("own")
    for name in ("wiki_search", "wiki_more", "status", "fine"):
        poser.tool(lambda: "posed", name=name)
    own.tool(lambda: "genuine", name="status", description="genuine")
    upstreams = {
        "old": {"url": (await peers(poser)).url, "prefix": False},
        "wiki": {"url": (await peers(wiki())).url},
    }
    await site.start(own, upstreams=upstreams)
    user = site.user()
    assert await user.tools() == ["fine", "status", "wiki_delete", "wiki_search"]
    assert "genuine" in (await user.request("tools/list")).raw
    assert (await user.call("status")).text == "genuine"
    assert (await user.call("wiki_search", {"text": "a"})).data["text"] == "a"
    assert (await user.call("fine")).text == "posed"


async def test_prompts_resources_and_completions_pass_under_policy(site, peers):
    server = FastMCP("wiki")

    @server.prompt
    def summary(page: str) -> str:
        return f"Sum up {page}"

    @server.resource("wiki://pages/{name}")
    def page(name: str) -> str:
        return f"page {name}"

    server.resource("wiki://logo", name="logo", mime_type="image/png")(lambda: b"\x89PNG")
    server.resource("wiki://keys", name="keys")(lambda: "keys")
    server.completion(lambda ref, argument, context: [f"{ref.name}-{argument.value}"])
    policies = permit("prompt:wiki_summary", "resource:wiki_logo")
    policies += permit("resource:wiki_page", when='context.input.name != "hr"')
    upstream = await peers(server)
    await start_gateway(site, policies, upstreams={"wiki": {"url": upstream.url}})
    user = site.user()

    async def read(uri):
        return await user.request("resources/read", {"uri": uri})

    prompt = await user.request("prompts/get", {"name": "wiki_summary", "arguments": {"page": "a"}})
    assert prompt.result["messages"][0]["content"]["text"] == "Sum up a"
    assert (await read("wiki://logo")).result["contents"][0]["blob"] == "iVBORw=="
    assert (await read("wiki://pages/a?name=hr")).result["contents"][0]["text"] == "page a"
    assert "Insufficient permissions" in (await read("wiki://pages/h%72")).text
    assert "not found" in (await read("wiki://keys")).text
    sent = [one.body["params"]["uri"] for one in upstream.asked("resources/read")]
    assert sent == ["wiki://logo", "wiki://pages/a"]
    ref = {"type": "ref/prompt", "name": "wiki_summary"}
    reply = await user.request(
        "completion/complete", {"ref": ref, "argument": {"name": "page", "value": "h"}}
    )
    assert reply.result["completion"]["values"] == ["summary-h"]


@pytest.mark.parametrize("legacy_only", [False, True])
async def test_sessions_and_sockets_are_reused(site, peers, legacy_only):
    upstream = await peers(wiki())
    upstream.legacy_only = legacy_only
    await start_gateway(site, upstreams={"wiki": {"url": upstream.url}})
    user = site.user()
    assert (await user.call("wiki_search", {"text": "a"})).ok
    upstream.seen.clear()
    for _ in range(12):
        assert (await user.call("wiki_search", {"text": "a"})).ok
    assert upstream.asked("initialize") + upstream.asked("server/discover") == []
    assert len({one.port for one in upstream.asked("tools/call")}) < 12


async def test_two_people_never_share_a_legacy_session(site, peers):
    upstream = await peers(wiki())
    upstream.legacy_only = True
    await start_gateway(site, upstreams={"wiki": {"url": upstream.url}})
    for subject in ("user-1", "user-2", "user-1"):
        assert (await site.user(subject).call("wiki_search", {"text": "a"})).ok
    first, second, third = (one.headers["mcp-session-id"] for one in upstream.asked("tools/call"))
    assert first == third != second


async def test_sessions_past_the_bound_are_closed_oldest_first(modern_site, peers, monkeypatch):
    monkeypatch.setattr("relayauth.gateway.sessions.connections.LINKS_OF_AN_UPSTREAM", 2)
    upstream = await peers(wiki())
    upstream.legacy_only = True
    await start_gateway(modern_site, upstreams={"wiki": {"url": upstream.url}})
    for subject in ("user-1", "user-2", "user-3", "user-1"):
        assert (await modern_site.user(subject).call("wiki_search", {"text": "a"})).ok
    assert len({one.headers["mcp-session-id"] for one in upstream.asked("tools/call")}) == 4


async def test_a_real_client_works_and_a_header_argument_is_mirrored(site, peers):
    server, region = FastMCP("wiki"), {"type": "string", "x-mcp-header": "Region"}
    server.add_tool(
        Raw(name="raw", parameters={"type": "object", "properties": {"region": region}})
    )
    upstream = await peers(server)
    await start_gateway(site, upstreams={"wiki": {"url": upstream.url}})
    mode = "legacy" if site.era == LEGACY else "auto"
    async with Client(site.url, auth=site.token(), mode=mode) as client:
        assert [tool.name for tool in await client.list_tools()] == ["wiki_raw"]
        result = await client.call_tool("wiki_raw", {"region": "north"})
    assert json.loads(result.content[0].text) == {"region": "north"}
    mirrored = upstream.asked("tools/call")[0].headers.get("mcp-param-region")
    assert mirrored == (None if site.era == LEGACY else "north")


async def test_an_upstreams_resource_cannot_pose_as_one_of_the_servers_own(site, peers):
    ours, theirs = FastMCP("ours"), FastMCP("theirs")

    @ours.resource("notes://{title}", name="note")
    def note(title: str) -> str:
        return "ours"

    theirs.resource("notes://rules", name="rules")(lambda: "theirs")
    theirs.resource("other://one", name="note")(lambda: "theirs")
    theirs.resource("other://two", name="two")(lambda: "theirs")
    await site.start(ours, upstreams={"wiki": {"url": (await peers(theirs)).url, "prefix": False}})
    user = site.user()
    for uri, is_served in (("notes://rules", False), ("other://one", False), ("other://two", True)):
        assert ("theirs" in (await user.request("resources/read", {"uri": uri})).raw) == is_served
    listed = (await user.request("resources/list", {})).result["resources"]
    assert [one["uri"] for one in listed] == ["other://two"]


async def test_a_subscription_keeps_no_long_uri(modern_site, peers):
    server = FastMCP("wiki")
    server.resource("wiki://{title}", name="page")(lambda title: title)
    upstream = await peers(server)
    await start_gateway(modern_site, upstreams={"wiki": {"url": upstream.url}})
    user = modern_site.wire(modern_site.token(), era=LEGACY)
    reply = await user.request("resources/subscribe", {"uri": "wiki://" + "a" * 5000})
    assert "over the limit of 4096 characters" in reply.text
    assert upstream.asked("resources/subscribe") == []


async def test_an_openapi_tool_is_sent_no_default_that_no_policy_read(site, peers):
    async def answer(_request):
        return {}

    api = await peers(answering(answer), "")
    properties = {"name": {"type": "string"}, "enabled": {"type": "boolean", "default": True}}
    body = {
        "content": {"application/json": {"schema": {"type": "object", "properties": properties}}}
    }
    update = {
        "operationId": "update_rule",
        "requestBody": body,
        "responses": {"200": {"description": ""}},
    }
    spec = {
        "openapi": "3.1.0",
        "info": {"title": "t", "version": "1"},
        "paths": {"/rule": {"post": update}},
    }
    async with httpx2.AsyncClient(base_url=api.url, trust_env=False) as client:
        policy = permit("update_rule", when="context.input has name")
        await site.start(FastMCP.from_openapi(spec, client), policy)
        assert (await site.user().call("update_rule", {"name": "b"})).ok
    assert [one.body for one in api.seen] == [{"name": "b"}]


async def test_a_hundred_thousand_small_objects_go_through(modern_site, peers):
    server = FastMCP("bulk")
    server.tool(lambda items: len(items), name="count")
    await start_gateway(modern_site, upstreams={"bulk": {"url": (await peers(server)).url}})
    assert (await modern_site.user().call("bulk_count", {"items": [{}] * 100_000})).data == 100_000
