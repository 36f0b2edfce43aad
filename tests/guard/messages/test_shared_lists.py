"""Callers who see the same tools share one answer, and never one that is wrong for them."""

import threading

import pytest
from fastmcp import Context, FastMCP
from fastmcp.server.middleware import Middleware
from fastmcp.tools.base import Tool
from pydantic import BaseModel, PrivateAttr

from relayauth import current_caller
from relayauth.guard.messages.lists import SCOPES_META_KEY
from tests.harness import LEGACY, MODERN, PERMIT_ALL, eventually

POLICIES = """
permit (principal, action in [Action::"read", Action::"narrow"], resource);
permit (principal in Role::"admin", action == Action::"purge", resource);
permit (principal, action == Action::"mine", resource) when { principal.subject == "ann" };
"""
ROLES = {"roles": {"admin": []}}


def server_of(**options):
    server = FastMCP("test", **options)
    for name in ("read", "purge", "mine"):
        server.tool(lambda path: path, name=name)

    @server.tool
    async def narrow(context: Context) -> str:
        await context.disable_components(names={"read"})
        return "done"

    return server


async def listed(user):
    return {tool["name"]: tool for tool in (await user.request("tools/list")).result["tools"]}


async def start(site, server, **config):
    """With an answer that is ready to be shared."""
    await site.start(server, POLICIES, principal=ROLES, **config)
    assert await site.user("first").tools() == ["narrow", "read"]


@pytest.fixture
def written(monkeypatch):
    """The name of each tool that FastMCP writes out."""
    names, write = [], Tool.to_mcp_tool

    def noting(tool, **overrides):
        names.append(tool.name)
        return write(tool, **overrides)

    monkeypatch.setattr(Tool, "to_mcp_tool", noting)
    return names


async def test_list_is_written_once_and_audited_for_each_caller(site, written):
    await site.start(server_of(), PERMIT_ALL)
    first = (await site.user("ann").request("tools/list")).result
    written.clear()
    assert (await site.user("bob").request("tools/list")).result == first
    assert written == []
    lines = [(line["subject"], line["shown"], line["hidden"]) for line in site.audit("list")]
    assert lines == [("ann", 4, 0), ("bob", 4, 0)]


async def test_each_caller_gets_the_tools_that_they_may_see(site):
    await start(site, server_of())
    for _ in range(2):
        assert await site.user("bob", roles=["admin"]).tools() == ["narrow", "purge", "read"]
        assert await site.user("bob").tools() == ["narrow", "read"]
        assert await site.user("ann").tools() == ["mine", "narrow", "read"]
    assert [line["hidden"] for line in site.audit("list")] == [2, 1, 2, 1, 1, 2, 1]


async def test_scopes_that_a_caller_lacks_are_their_own(site):
    await start(site, server_of(), tools={"read": {"scopes": "files"}})
    for scopes, lacking in [("files", None), ("", [["files"]])] * 2:
        tools = await listed(site.user(scopes=scopes))
        assert tools["read"]["_meta"].get(SCOPES_META_KEY) == lacking


async def test_each_era_has_its_own_answer(modern_site):
    await start(modern_site, server_of())
    for era in (LEGACY, MODERN) * 2:
        reply = await modern_site.wire(modern_site.token(), era=era).request("tools/list")
        assert reply.result.get("cacheScope") == ("private" if era == MODERN else None)


async def test_tools_that_are_added_removed_or_disabled_show_at_once(site):
    await site.start(server := server_of(), PERMIT_ALL)
    user = site.user()
    assert await user.tools() == ["mine", "narrow", "purge", "read"]
    server.tool(lambda: "", name="late")
    assert await user.tools() == ["late", "mine", "narrow", "purge", "read"]
    server.local_provider.remove_tool("mine")
    assert await user.tools() == ["late", "narrow", "purge", "read"]
    server.disable(names={"purge"})
    assert await user.tools() == ["late", "narrow", "read"]


async def test_tool_that_is_changed_in_place_shows_at_once(site):
    await start(site, server := server_of())
    user, tool = site.user(), await server.local_provider.get_tool("read")
    tool.parameters["properties"]["path"]["description"] = "Where"
    assert (await listed(user))["read"]["inputSchema"] == tool.parameters
    tool.auth = lambda _context: False
    assert await user.tools() == ["narrow"]


async def test_tag_that_is_taken_off_in_place_hides_the_tool(site):
    server = FastMCP("test")
    server.tool(lambda: "", name="read", tags={"open"})
    server.tool(lambda: "", name="other", tags={"open"})
    await site.start(server, 'permit (principal, action in Action::"tag:open", resource);')
    user = site.user()
    assert await user.tools() == ["other", "read"]
    (await server.local_provider.get_tool("read")).tags.clear()
    assert await user.tools() == ["other"]


async def test_new_policies_show_to_a_caller_who_had_a_shared_answer(site):
    await start(site, server_of())
    user = site.user()
    assert await user.tools() == ["narrow", "read"]
    (site.folder / "cedar/policies.cedar").write_text(
        'permit (principal, action == Action::"narrow", resource);'
    )

    async def has_changed():
        return await user.tools() == ["narrow"]

    assert await eventually(has_changed)


async def test_what_a_session_has_disabled_is_hidden_from_it_alone(site):
    await start(site, server_of())
    user = site.user("bob")
    assert (await user.call("narrow")).ok
    assert await user.tools() == ["narrow"]
    assert await site.user("eve").tools() == ["narrow", "read"]


async def test_middleware_of_the_server_is_asked_for_each_list(site):
    class NothingForBob(Middleware):
        async def on_list_tools(self, context, call_next):
            return [] if current_caller().subject == "bob" else await call_next(context)

    await start(site, server := server_of())
    server.add_middleware(NothingForBob())
    assert await site.user("eve").tools() == ["narrow", "read"]
    assert await site.user("bob").tools() == []


async def test_pages_are_still_pages(site):
    await site.start(server_of(list_page_size=3), PERMIT_ALL)
    for user in (site.user("ann"), site.user("bob")):
        first = (await user.request("tools/list")).result
        rest = (await user.request("tools/list", {"cursor": first["nextCursor"]})).result
        assert (len(first["tools"]), len(rest["tools"])) == (3, 1)


async def test_malformed_request_is_refused_though_an_answer_is_at_hand(site):
    await start(site, server_of())
    reply = await site.user().request("tools/list", {"_meta": {"progressToken": []}})
    assert "error" in reply.message


async def test_a_tool_that_cannot_be_copied_is_listed_all_the_same(site):
    class Locked(BaseModel):
        _lock = PrivateAttr(default_factory=threading.Lock)

    server = FastMCP("test")
    server.tool(lambda: None, name="read", meta={"held": Locked()})
    await site.start(server)
    assert [await site.user().tools() for _ in range(2)] == [["read"]] * 2
