"""Every other way into a server."""

import asyncio
import json
import sys

import pytest
from fastmcp import Client, Context, FastMCP, FastMCPApp
from fastmcp.client.transports import StdioTransport
from fastmcp.exceptions import ToolError
from fastmcp.server.middleware.caching import ResponseCachingMiddleware
from fastmcp.server.providers.addressing import hashed_backend_name
from fastmcp.server.transforms import PromptsAsTools, ResourcesAsTools
from fastmcp.server.transforms.search import RegexSearchTransform
from mcp import MCPError
from mcp_types import RequestParams
from mcp_types.methods import SPEC_CLIENT_METHODS, SPEC_CLIENT_NOTIFICATION_METHODS

from relayauth.guard.messages.methods import METHODS
from relayauth.loading.offline import examine
from tests.harness import LEGACY, MODERN, PERMIT_ALL, RESOURCE, write_project
from tests.servers import (
    DEVELOPER,
    HAS_LISTEN,
    MAPPING,
    MODEL,
    ON_APPLICATION,
    counting_server,
    forbid,
    permit,
)


def test_the_table_has_every_method_of_the_protocol():
    of_tasks = {method for method in METHODS if method.startswith("tasks/")}  # the SDK lacks them
    assert METHODS.keys() - of_tasks == SPEC_CLIENT_METHODS | SPEC_CLIENT_NOTIFICATION_METHODS


@pytest.mark.parametrize("method", ["tasks/get", "vendor/dump"])
async def test_a_method_that_is_not_in_the_table_is_denied(site, method):
    server, ran = counting_server()

    async def handler(_ctx, _params):
        ran.append(method)
        return {}

    server._mcp_server.add_request_handler(method, RequestParams, handler)
    await site.start(server)
    assert (await site.user().request(method)).text == "Method not found"
    assert site.audit("request")[-1]["outcome"] == "deny"
    assert ran == []


async def test_an_unpinned_call_runs_the_version_that_is_listed(site):
    server = FastMCP("test")
    server.tool(lambda: "one", name="calc", version="1", tags={"stable"})
    server.tool(lambda: "two", name="calc", version="2")
    await site.start(
        server,
        'permit (principal, action in Action::"tag:stable", resource); permit (principal in Role::"admin", action, resource);',
    )
    user = site.user()
    assert [
        tool["_meta"]["fastmcp"]["version"]
        for tool in (await user.request("tools/list")).result["tools"]
    ] == ["1"]
    assert (await user.call("calc")).text == "one"
    assert (
        await user.call("calc", _meta={"fastmcp": {"version": "2"}})
    ).text == "Unknown tool: 'calc'"
    assert (await site.user(roles="admin").call("calc")).text == "two"


async def test_an_app_tool_is_judged_under_its_hashed_name_too(site):
    app, server = FastMCPApp("contacts"), FastMCP("test")

    @app.tool()
    def save(port: int) -> str:
        return "saved"

    server.add_provider(app)
    await site.start(
        server, permit("save", 'principal in Role::"admin" && context.input.port == 1')
    )
    name = hashed_backend_name("contacts", "save")
    assert (await site.user().call(name, {"port": 1})).text == f"Unknown tool: {name!r}"
    assert (
        "Insufficient permissions"
        in (await site.user(roles="admin").call(name, {"port": "2"})).text
    )
    assert (await site.user(roles="admin").call(name, {"port": "1"})).text == "saved"


async def test_a_mounted_servers_inner_calls_are_judged(site):
    (child, ran), parent = counting_server("secret", "open"), FastMCP("parent")
    child.resource("doc://{name}", name="doc")(lambda name: f"text of {name}")

    @child.tool
    async def relay(target: str, ctx: Context) -> str:
        if target == "list":
            return " ".join(tool.name for tool in await ctx.fastmcp.list_tools())
        if "://" in target:
            return (await ctx.read_resource(target)).contents[0].content
        return (await ctx.fastmcp.call_tool(target)).content[0].text

    parent.mount(child, namespace="ns")
    await site.start(
        parent,
        permit("ns_relay")
        + permit("ns_open")
        + permit("resource:doc", 'context.input.name == "ok"'),
    )
    user = site.user()
    assert not (await user.call("ns_relay", {"target": "secret"})).ok
    assert not (await user.call("ns_relay", {"target": "doc://private"})).ok
    assert (await user.call("ns_relay", {"target": "open"})).text == "done"
    assert (await user.call("ns_relay", {"target": "doc://ok"})).text == "text of ok"
    assert (await user.call("ns_relay", {"target": "list"})).text == "open relay"
    assert ran == ["open"]


async def test_completion_serves_nothing_that_is_hidden(site):
    server = FastMCP("test")
    for name in ("open", "secret"):
        server.prompt(name=name)(lambda app: app)
    server.resource("secret://{app}", name="secret")(lambda app: app)
    server.completion(lambda _ref, _argument, _context: ["app-alpha", "app-gamma"])
    policies = permit("prompt:open", "resource in principal.applications.read")
    await site.start(server, policies, tenant=MAPPING, prompts={"open": ON_APPLICATION}, **MODEL)
    user = site.user(**DEVELOPER)

    async def complete(**ref):
        return (
            await user.request(
                "completion/complete", {"ref": ref, "argument": {"name": "app", "value": ""}}
            )
        ).result

    assert (await complete(type="ref/prompt", name="open"))["completion"] == {
        "values": ["app-alpha"]
    }
    absent = await complete(type="ref/prompt", name="absent")
    assert absent["completion"]["values"] == []
    assert await complete(type="ref/prompt", name="secret") == absent
    assert await complete(type="ref/resource", uri="secret://{app}") == absent


async def events_of(response):
    return [
        json.loads(line[6:]) async for line in response.aiter_lines() if line.startswith("data: {")
    ]


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["expiry", "revocation", "policy"])
@pytest.mark.skipif(not HAS_LISTEN, reason="this FastMCP has no subscriptions/listen")
async def test_a_subscription_takes_readable_uris_only_and_ends_with_access(modern_site, ending):
    site, server = modern_site, FastMCP("test")
    server.resource("doc://{name}", name="doc")(lambda name: name)
    await site.start(server, permit("resource:doc", 'context.input.name == "open"'))
    wanted = {
        "notifications": {"resourceSubscriptions": ["doc://open", "doc://secret", "absent://x"]}
    }
    async with site.user(expires_in=100).stream("subscriptions/listen", wanted) as response:
        if ending == "expiry":
            site.clock.advance(101)
        elif ending == "revocation":
            await site.installed.runtime.resolver.revocations.subject("acme", "user-1", 60)
        else:
            (site.folder / "cedar" / "policies.cedar").write_text("")
        events = await asyncio.wait_for(events_of(response), 30)
    assert events[0]["params"]["notifications"] == {"resourceSubscriptions": ["doc://open"]}
    assert "result" in events[-1]


async def test_a_legacy_stream_ends_when_its_token_does(modern_site):
    site = await modern_site.start(counting_server()[0])
    wire = site.wire(site.token(expires_in=100), era=LEGACY)
    await wire.open()
    async with site.http.stream("GET", site.url, headers=wire.wire_headers()) as response:
        assert response.status_code == 200
        site.clock.advance(101)
        assert await asyncio.wait_for(events_of(response), 30) == []


async def test_a_cache_that_was_added_first_does_not_outlast_access(site):
    server, _ = counting_server()
    server.add_middleware(ResponseCachingMiddleware())
    await site.start(
        server,
        permit("act", 'principal in Role::"admin"'),
        tenant={"verify": ["jwt", "userinfo"], "cache_ttl": 0},
    )
    server.middleware.insert(0, ResponseCachingMiddleware())
    user = site.user(roles=["admin"])
    assert (await user.call("act")).ok
    assert await user.tools() == ["act"]
    site.provider.set_claims("user-1", roles=[])
    assert not (await user.call("act")).ok
    assert await user.tools() == []


async def test_search_finds_and_calls_only_what_the_caller_could(site):
    server, ran = counting_server("open", "secret")
    server.add_transform(RegexSearchTransform())
    await site.start(
        server,
        permit("search_tools") + permit("call_tool") + permit("open", "context.input.port == 80"),
    )
    user = site.user()
    assert [tool["name"] for tool in (await user.call("search_tools", {"pattern": "."})).data] == [
        "open"
    ]
    assert not (await user.call("call_tool", {"name": "secret"})).ok
    assert not (await user.call("call_tool", {"name": "open", "arguments": {"port": 22}})).ok
    assert (await user.call("call_tool", {"name": "open"})).ok
    assert ran == ["open"]


async def test_resources_and_prompts_as_tools_are_judged_as_themselves(site):
    server = FastMCP("test")
    for name in ("open", "secret"):
        server.resource(f"doc://{name}", name=name)(lambda: "the text")
        server.prompt(name=name)(lambda: "the text")
    server.add_transform(ResourcesAsTools(server))
    server.add_transform(PromptsAsTools(server))
    await site.start(server, PERMIT_ALL + forbid("resource:secret") + forbid("prompt:secret"))
    user = site.user()
    for tool in ("list_resources", "list_prompts"):
        assert [one["name"] for one in (await user.call(tool)).data] == ["open"]
    for tool, key, pattern in [("read_resource", "uri", "doc://{}"), ("get_prompt", "name", "{}")]:
        assert "the text" in (await user.call(tool, {key: pattern.format("open")})).raw
        assert "the text" not in (await user.call(tool, {key: pattern.format("secret")})).raw


async def test_tools_added_to_a_running_server_are_covered(site, caplog):
    server = FastMCP("test")

    def add(name, **options):
        def tool(port: int) -> str:
            return "done"

        server.tool(tool, name=name, **options)

    add("first", tags={"net"})
    await site.start(
        server,
        'permit (principal, action in Action::"tag:net", resource) when { context.input.port == 80 };',
    )
    add("fits", tags={"net"})
    add("uncovered")
    server.tool(lambda port: "done", name="misfit", tags={"net"})
    user = site.user()
    assert [
        (await user.call(name, {"port": 80})).ok for name in ("fits", "uncovered", "misfit")
    ] == [True, False, False]
    assert not (await user.call("fits", {"port": 22})).ok
    assert "every call of misfit is denied" in caplog.text


async def test_in_memory_and_direct_calls_need_a_token(modern_site, monkeypatch):
    server, ran = counting_server("act", "secret")
    site = await modern_site.start(server, permit("act"))
    with pytest.raises(ToolError, match="bearer token is required"):
        await server.call_tool("act")
    assert await server.list_tools() == []
    with pytest.raises(MCPError, match="bearer token is required"):
        async with Client(server, mode="legacy") as client:
            await client.call_tool("act")
    assert ran == []
    monkeypatch.setenv("RELAYAUTH_TOKEN", site.token())
    async with Client(server) as client:
        assert [tool.name for tool in await client.list_tools()] == ["act"]


SCRIPT = """
from fastmcp import FastMCP
from relayauth import RelayAuth, current_caller
mcp = RelayAuth.from_file("relayauth.yaml").protect(FastMCP("test"))
mcp.tool(lambda: current_caller().subject, name="who")
mcp.tool(lambda: "ran", name="secret")
mcp.run(show_banner=False)
"""


@pytest.mark.slow
async def test_over_stdio_the_token_comes_from_the_environment(tmp_path, identity_provider, era):
    write_project(
        tmp_path,
        {"resource": RESOURCE, "tenants": {"acme": {"issuer": identity_provider.issuer}}},
        permit("who"),
    )
    environment = {
        "RELAYAUTH_TOKEN": f"Bearer {identity_provider.token('user-1', audience=RESOURCE)}\n"
    }
    transport = StdioTransport(
        sys.executable,
        ["-c", SCRIPT],
        environment,
        str(tmp_path),
        keep_alive=False,
        log_file=tmp_path / "log",
    )
    async with Client(transport, mode=MODERN if era == MODERN else "legacy") as client:
        assert [tool.name for tool in await client.list_tools()] == ["who"]
        assert (await client.call_tool("who")).content[0].text == "user-1"
        with pytest.raises(ToolError, match="Unknown tool"):
            await client.call_tool("secret")


DOORS = """
from fastmcp import Context, FastMCP
from fastmcp.tools import Tool
from fastmcp.utilities.tasks import TaskConfig
mcp = FastMCP("test")
mcp.custom_route("/status", ["GET"])(lambda request: None)
@mcp.tool
async def chatty(ctx: Context) -> list[dict]: ...
for name in ("background", "filtered_background"):
    mcp.add_tool(Tool.from_function(lambda: [], name=name)).task_config = TaskConfig(mode="optional")
"""


async def test_doors_that_cannot_be_closed_are_warned_of(tmp_path):
    (tmp_path / "server.py").write_text(DOORS)
    tools = {"chatty": {"rows": "Rule"}, "filtered_background": {"rows": "Rule"}}
    config = {
        "resource": RESOURCE,
        "server": "server.py:mcp",
        "tenants": {"a": {"issuer": "https://a.example"}},
        "tools": tools,
        **MODEL,
    }
    _, findings = await examine(write_project(tmp_path, config))
    assert {(finding.warning, finding.message) for finding in findings} == {
        (True, "the custom route /status answers with no token"),
        (True, "any log or progress text that chatty sends reaches the client unfiltered"),
        (True, "background runs in line on a protected server, and never as a background task"),
        (
            True,
            "filtered_background runs in line on a protected server, and never as a background task",
        ),
    }
