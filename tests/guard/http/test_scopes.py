"""Challenges that a client can act on."""

import pytest
from fastmcp import Context
from fastmcp.server.event_store import EventStore

from tests.harness import PERMIT_ALL
from tests.servers import counting_server, forbid, permit

FACTS = [["read:employee", "read:private", "read:fact"], ["read:all"]]


def needs(*scopes, when="true"):
    held = " || ".join(
        f"context.scopes.containsAll({str(s.split()).replace(chr(39), chr(34))})" for s in scopes
    )
    return forbid("act", f"{when} && !({held})")


async def test_the_group_with_the_fewest_missing_scopes_is_named_whole(site):
    server, ran = counting_server()
    await site.start(server, tools={"act": {"scopes": FACTS}})
    assert (await site.user(scopes="read:employee read:private").call("act")).challenge == FACTS[0]
    assert (await site.user().call("act")).challenge == ["read:all"]
    assert (await site.user(scopes="read:* *").call("act")).challenge == ["read:all"]
    assert ran == []
    assert (await site.user(scopes="read:all").call("act")).ok


async def test_one_challenge_names_method_tool_and_policy_scopes_and_the_upgrade_works(site):
    server, ran = counting_server()
    scopes = {"connect": "mcp", "list": "lister", "call": "caller"}
    await site.start(
        server,
        PERMIT_ALL + needs("ssh", when="context.input.port == 22"),
        scopes=scopes,
        tools={"act": {"scopes": "write"}},
    )
    user = site.user(scopes="mcp")
    assert (await user.request("tools/list")).challenge == ["lister"]
    assert (await user.call("act")).challenge == ["caller", "write"]
    for held in ("mcp", "mcp ssh", "mcp caller write"):
        user.token = site.token(scopes=held)
        assert (await user.call("act", {"port": 22})).challenge == ["caller", "write", "ssh"]
    user.token = site.token(scopes="mcp caller write ssh")
    assert (await user.call("act", {"port": 22})).ok
    assert ran == ["act"]


@pytest.mark.parametrize(
    ("policies", "held", "expected"),
    [
        (needs("a b", "c"), "", ["c"]),
        (needs("a b", "c d e"), "c d", ["c", "d", "e"]),
        (needs("broad", "narrow"), "", ["narrow"]),
        (
            needs("a")
            + needs("b", when="context.input.port == 80")
            + needs("c", when="context.input.port == 1"),
            "",
            ["a", "b"],
        ),
        (
            needs(" ".join(f"s{n:02}" for n in range(12))),
            "",
            [f"s{n:02}" for n in range(12)],
        ),
        (needs("a") + forbid("act", "!context.confirmed"), "", ["a"]),
    ],
    ids=[
        "fewest",
        "fewest missing",
        "narrowest",
        "only those that apply",
        "past the search bound",
        "before a confirmation",
    ],
)
async def test_policies_challenge_for_the_cheapest_scopes(modern_site, policies, held, expected):
    catalog = {"broad": {"implies": ["narrow", "other"]}}
    await modern_site.start(
        counting_server()[0], PERMIT_ALL + policies, scopes={"catalog": catalog}
    )
    assert (await modern_site.user(scopes=held).call("act")).challenge == expected


async def test_there_is_no_challenge_when_more_scopes_would_not_help(site):
    policies = PERMIT_ALL + needs("more") + forbid("act", "context.input.port == 23")
    policies += forbid(
        "act", "context.input.port == 24 && !context.scopes.contains(context.input.app)"
    )
    await site.start(counting_server()[0], policies, tools={"act": {"scopes": "write"}})
    for arguments in ({"port": 23}, {"port": 24, "app": 'x"\r\ny'}):
        reply = await site.user().call("act", arguments)
        assert (reply.status, reply.text) == (200, "Insufficient permissions to execute act")


async def test_implied_scopes_count_and_include_granted_adds_the_tokens_own(site):
    catalog = {"admin": {"implies": "write"}, "write": {"implies": "read"}}
    scopes = {"connect": "mcp", "include_granted": True, "catalog": catalog}
    await site.start(
        counting_server("act", "other")[0],
        scopes=scopes,
        tools={"act": {"scopes": "read"}, "other": {"scopes": "more"}},
    )
    user = site.user(scopes="mcp admin")
    assert (await user.call("act")).ok
    assert (await user.call("other")).challenge == ["more", "mcp", "admin"]


@pytest.mark.parametrize("hide", [False, True])
async def test_a_tool_that_lacks_only_a_scope_is_listed_with_it_unless_hidden(site, hide):
    server, _ = counting_server("act", "by_policy", "free")
    policies = (
        permit("act") + permit("free") + permit("by_policy", 'context.scopes.contains("more")')
    )
    await site.start(
        server, policies, scopes={"hide_unscoped": hide}, tools={"act": {"scopes": FACTS}}
    )
    tools = (await site.user().request("tools/list")).result["tools"]
    listed = {tool["name"]: tool["_meta"].get("relayauth/scopes") for tool in tools}
    assert listed == (
        {"free": None} if hide else {"act": FACTS, "by_policy": [["more"]], "free": None}
    )
    assert (await site.user().call("act")).status == (200 if hide else 403)


@pytest.mark.parametrize("usual", [True, False])
async def test_without_step_up_a_shortfall_is_a_tool_error_that_names_the_scopes(site, usual):
    server, ran = counting_server("act", "by_policy")
    await site.start(
        server,
        permit("act") + permit("by_policy", 'context.scopes.contains("more")'),
        scopes={"connect": "mcp", "step_up": usual},
        tools={"act": {"scopes": ["read", "write"]}},
        tenant={"clients": {"app1": {}, "other": {"step_up": not usual}}},
    )
    challenged, told = ("app1", "other") if usual else ("other", "app1")
    for tool, needs in (("act", "read write"), ("by_policy", "more")):
        reply = await site.user(scopes="mcp", client_id=told).call(tool)
        assert (reply.status, reply.result["isError"]) == (200, True)
        assert reply.text == f"Insufficient scope; this needs: {needs}"
        reply = await site.user(scopes="mcp", client_id=challenged).call(tool)
        assert reply.challenge == needs.split()
    assert not ran
    assert (await site.user(client_id=told).call("act")).challenge == ["mcp"]


async def test_a_clients_ceiling_voids_scopes_and_bounds_challenges(site):
    server, ran = counting_server("act", "write", "either")
    clients = {
        "app1": {},
        "agent": {"max_scopes": ["read", "a", "b"]},
        "locked-out": {"max_scopes": []},
    }
    tools = {"write": {"scopes": "write"}, "either": {"scopes": [["write"], ["a", "b"]]}}
    await site.start(
        server,
        PERMIT_ALL + needs("write", when="context.input.port == 22"),
        tenant={"clients": clients},
        tools=tools,
        scopes={"connect": "read"},
    )
    agent = site.user(scopes="read write", client_id="agent")
    assert await agent.tools() == ["act", "either"]
    assert (await agent.call("either")).challenge == ["a", "b"]
    assert (await agent.call("act", {"port": 22})).text == "Insufficient permissions to execute act"
    assert not (await agent.call("write")).ok
    locked_out = await site.user(scopes="read", client_id="locked-out").call("act")
    assert (locked_out.status, locked_out.headers.get("www-authenticate")) == (403, None)
    assert (await site.user(scopes="read", client_id="stranger").call("act")).status == 401
    assert ran == []


async def test_a_scope_that_needs_a_resource_is_void_without_one(site):
    server, _ = counting_server("act", "implied")
    catalog = {"files": {"resource_required": True, "implies": "peek"}}
    await site.start(
        server,
        scopes={"catalog": catalog},
        tools={"act": {"scopes": "files"}, "implied": {"scopes": "peek"}},
    )
    unbound = site.user(scopes="files")
    assert (
        "the scope files counts only in a token that is bound" in (await unbound.call("act")).text
    )
    assert (await unbound.call("implied")).challenge == ["peek"]
    assert (await site.user(resource="org/repo").call("act")).challenge == ["files"]
    assert (await site.user(scopes="files", resource="org/repo").call("act")).ok


@pytest.mark.parametrize(
    "options",
    [{"json_response": True}, {"stateless_http": True}, {"event_store": EventStore()}],
    ids=lambda o: next(iter(o)),
)
async def test_the_403_is_real_in_every_mode_of_the_transport(site, options):
    await site.start(
        counting_server()[0],
        tools={"act": {"scopes": "write"}},
        app=lambda server: server.http_app(**options),
    )
    assert (await site.user().call("act")).challenge == ["write"]
    assert (await site.user(scopes="write").call("act")).ok


async def test_a_call_from_within_a_tool_gets_its_refusal_in_band(site):
    server, ran = counting_server()

    @server.tool
    async def outer(ctx: Context) -> str:
        return (await ctx.fastmcp.call_tool("act")).content[0].text

    await site.start(server, tools={"act": {"scopes": "write"}})
    reply = await site.user().call("outer")
    assert (reply.status, reply.text) == (
        200,
        "outer ran, and a call that it made was refused: Insufficient scope; this needs: write",
    )
    assert ran == []
