"""The ways in which arguments name resources and other entities."""

import pytest
from fastmcp import FastMCP

from tests.gateway.peers import start_gateway
from tests.harness import PERMIT_ALL
from tests.servers import forbid, permit
from tests.sources.helpdesk import SUSPENDED

OWNS = "resource.owner == principal.subject"
MOVE = {
    "resource": {"entity": "Ticket", "argument": "change.ticket"},
    "entities": {"to": "Project"},
}


@pytest.fixture(params=["local", "gateway"])
def start(request, site, desk, peers):
    async def started(policies, tools, server=desk.server):
        config = {"entities": desk.entities() | {"Repository": {}}, "tools": tools}
        if request.param == "local":
            return await site.start(server, policies, **config)
        upstreams = {"desk": {"url": (await peers(server)).url, "prefix": False}}
        return await start_gateway(site, policies, upstreams=upstreams, **config)

    return started


async def test_a_nested_argument_and_a_further_entity(site, desk, start):
    frozen = forbid("move_ticket", "context.input has to && context.input.to.frozen")
    outside = forbid("move_ticket", 'context.input has to && context.input.to in Org::"suspended"')
    await start(permit("move_ticket", OWNS) + frozen + outside, {"move_ticket": MOVE})

    async def move(ticket, **to):
        return await site.user().call(
            "move_ticket", {"change": {"ticket": ticket, "note": "private"}, **to}
        )

    assert (await move("T-3", to="web")).ok
    assert desk.asked == [("Project", ["web"]), ("Ticket", ["T-3"])]
    assert site.audit("call")[0]["input"] == {"change": {"ticket": "T-3"}, "to": "web"}
    assert (await move("T-1")).ok
    denied = [await move("T-1", to=to) for to in ("old", "bad", "gone")] + [
        await move("T-2", to="web")
    ]
    assert {reply.text for reply in denied} == {"Insufficient permissions to execute move_ticket"}


@pytest.mark.parametrize("nested", [False, True])
async def test_every_resource_in_a_list_must_be_allowed(site, desk, start, nested):
    tool, argument = ("edit_tickets", "changes[].ticket") if nested else ("delete_tickets", "ids")
    await start(
        permit(tool, OWNS) + SUSPENDED,
        {tool: {"resource": {"entity": "Ticket", "argument": argument}}},
    )

    def call(*ids):
        changes = [{"ticket": id_, "note": "private"} for id_ in ids]
        return site.user().call(tool, {"changes": changes} if nested else {"ids": ids})

    assert (await call("T-1", "T-3", "T-1")).ok
    assert desk.asked == [("Ticket", ["T-1", "T-3"]), ("Project", ["old", "web"])]
    for other in ("T-2", "T-4", "T-9"):
        assert (
            await call("T-1", other, "T-3")
        ).text == f"You do not have entitlements for ticket {other}"
    assert "is empty or missing" in (await call()).text
    assert "over the limit of 1000 ids" in (await call(*map(str, range(1001)))).text
    assert "private" not in str(site.audit("call"))
    desk.rows["Ticket"] += [{"id": str(n), "owner": "user-1", "project": "web"} for n in range(300)]
    assert (await call(*map(str, range(300)))).ok
    for other in ("T-2", "T-4"):
        assert (await call(*map(str, range(300)), other)).text.endswith(f"ticket {other}")


@pytest.mark.parametrize(
    ("template", "named", "good", "bad"),
    [
        ("{owner}/{repo}", "a/b", ("a", "b"), [("a/b", "c"), ("a", "b/"), ("a", ".."), ("", "b")]),
        (
            "gh:{owner}::{repo}",
            "gh:a::b:c",
            ("a", "b:c"),
            [("a:", "b"), ("a", ":b"), ("a::b", "c")],
        ),
    ],
)
async def test_an_id_is_built_from_arguments_that_cannot_pose_as_others(
    site, start, template, named, good, bad
):
    server = FastMCP("code")

    @server.tool
    def get(owner: str, repo: str) -> str:
        return "code"

    await start(PERMIT_ALL, {"get": {"resource": {"entity": "Repository", "id": template}}}, server)
    replies = [await site.user().call("get", {"owner": o, "repo": r}) for o, r in (good, *bad)]
    assert [reply.ok for reply in replies] == [True] + [False] * len(bad)
    assert site.audit("call")[0]["resource"] == f'Repository::"{named}"'
    assert 'the argument "owner" holds the separator' in replies[1].text


@pytest.mark.parametrize(
    ("tool", "declared", "fault"),
    [
        (
            "move_ticket",
            {"resource": {"entity": "Ticket", "argument": "change.tickt"}},
            'did you mean "ticket"',
        ),
        (
            "move_ticket",
            {"resource": {"entity": "Ticket", "argument": "change"}},
            "must be a string",
        ),
        ("move_ticket", {"entities": {"too": "Project"}}, 'did you mean "to"'),
        ("delete_tickets", {"resource": {"entity": "Ticket", "id": "x/{ids}"}}, "cannot be a part"),
    ],
)
async def test_a_name_that_the_tool_lacks_stops_the_start(
    modern_site, desk, caplog, tool, declared, fault
):
    with pytest.raises(AssertionError, match="did not start"):
        await desk.start(modern_site, PERMIT_ALL, tools={tool: declared})
    assert fault in caplog.text


@pytest.mark.parametrize(
    ("permits", "is_told"),
    [
        (OWNS, False),
        (f'{OWNS} || (context.input has to && context.input.to in Org::"nowhere")', False),
        (
            f'{OWNS} && (if context.input has to then context.input.to in Org::"good" else true)',
            True,
        ),
        (f'{OWNS} && !(context.input has to && context.input.to == Project::"vault")', False),
        (
            f'{OWNS} || (principal in Role::"admin" && context.input has to && context.input.to in Org::"good")',
            False,
        ),
        (f'{OWNS} && context.input has to && context.input.to in Org::"good"', True),
    ],
)
async def test_a_reason_shows_a_further_entity_only_to_one_whose_permit_tests_it(
    modern_site, desk, permits, is_told
):
    frozen = '@reason("Frozen")' + forbid(
        "move_ticket", "context.input has to && context.input.to.frozen"
    )
    await desk.start(
        modern_site, permit("move_ticket", permits) + frozen, tools={"move_ticket": MOVE}
    )
    calls = ({"change": {"ticket": "T-1"}, "to": to} for to in ("old", "gone", ""))
    old, gone, empty = [(await modern_site.user().call("move_ticket", one)).text for one in calls]
    assert old == ("Frozen" if is_told else gone)
    assert 'the argument "to" is empty' in empty


async def test_many_resources_with_large_arguments_are_refused(modern_site, desk):
    tools = {"delete_tickets": {"resource": {"entity": "Ticket", "argument": "ids"}}}
    await desk.start(
        modern_site, permit("delete_tickets", '!context.input.ids.contains("x")'), tools=tools
    )
    reply = await modern_site.user().call("delete_tickets", {"ids": [*map(str, range(500))]})
    assert ("too many resources" in reply.text, desk.asked) == (True, [])


async def test_completions_of_a_built_id_are_judged_with_its_other_parts(modern_site):
    server, uri = FastMCP("code"), "code://{owner}/{repo}"
    server.resource(uri, name="code")(lambda owner, repo: "code")
    server.completion(lambda ref, argument, context: ["mine", "theirs"])
    await modern_site.start(
        server,
        permit("resource:code", 'resource == Repository::"a/mine"'),
        entities={"Repository": {}},
        resources={"code": {"resource": {"entity": "Repository", "id": "{owner}/{repo}"}}},
    )
    asked = {"ref": {"type": "ref/resource", "uri": uri}, "argument": {"name": "repo", "value": ""}}
    for more, values in (({"context": {"arguments": {"owner": "a"}}}, ["mine"]), ({}, [])):
        reply = await modern_site.user().request("completion/complete", asked | more)
        assert reply.result["completion"]["values"] == values


async def test_an_owner_hears_the_reason_when_no_further_entity_is_named(modern_site, desk):
    frozen = '@reason("Frozen")' + forbid("move_ticket", "resource.project.frozen")
    await desk.start(modern_site, permit("move_ticket", OWNS) + frozen, tools={"move_ticket": MOVE})
    assert (
        await modern_site.user().call("move_ticket", {"change": {"ticket": "T-3"}})
    ).text == "Frozen"


@pytest.mark.parametrize(
    "held", ["{a: context}.a.input", "{a: context.input, b: context.scopes}.a"]
)
async def test_an_argument_is_not_followed_through_a_record(modern_site, desk, caplog, held):
    policies = PERMIT_ALL + forbid("move_ticket", f'{held} has to && {held}.to in Org::"suspended"')
    with pytest.raises(AssertionError, match="did not start"):
        await desk.start(modern_site, policies, tools={"move_ticket": MOVE})
    assert "not loaded through a record" in caplog.text


async def test_an_empty_default_names_an_entity_that_has_no_source(modern_site):
    server = FastMCP("tasks")
    server.tool(lambda to="": "ran", name="assign")
    await modern_site.start(
        server, entities={"Project": {}}, tools={"assign": {"entities": {"to": "Project"}}}
    )
    assert (await modern_site.user().call("assign")).text == "ran"
