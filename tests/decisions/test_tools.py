"""An evaluation of a tool gives the answer that the call would get."""

import random
from collections import Counter
from typing import Annotated

import pytest
from fastmcp import FastMCP
from fastmcp.server.auth import require_scopes
from fastmcp.server.middleware import AuthMiddleware
from fastmcp.tools import ToolResult
from pydantic import AfterValidator, BaseModel

from tests.decisions.ledger import act, question, start, thing, token, user
from tests.harness import PERMIT_ALL
from tests.servers import forbid, permit
from tests.sources.helpdesk import FROZEN, ON_TICKET, OWNERS, SUSPENDED

SERVER = thing("server", "any")


def ticket(id_, **properties):
    return thing("ticket", id_, **properties)


async def helpdesk(site, desk, policies=OWNERS + FROZEN, tools=None, **config):
    tools = tools or {"delete_ticket": ON_TICKET}
    config = {"entities": desk.entities(), "tools": tools, "actions": {}, **config}
    return await start(site, desk.server, policies, **config)


async def test_it_runs_nothing_and_spends_no_limit(site, desk):
    tools = {"delete_ticket": ON_TICKET | {"rate_limit": "1/1h"}}
    service, relayed = await helpdesk(site, desk, tools=tools), site.token()
    for subject in (token(relayed), token(relayed), user("user-1")):
        assert await service.allows(subject, "delete_ticket", ticket("T-1"))
    assert (desk.ran, site.audit("call")) == ([], [])
    assert (await site.wire(relayed).call("delete_ticket", {"ticket_id": "T-1"})).ok


async def test_a_false_answer_says_what_would_change_it(modern_site, desk):
    site = modern_site
    tools = {"delete_ticket": ON_TICKET | {"scopes": "tickets:delete", "confirm": True}}
    service = await helpdesk(site, desk, tools=tools, scopes={"connect": "mcp"})

    async def context(subject, id_="T-1"):
        reply = await service.ask(subject, "delete_ticket", ticket(id_))
        assert reply["decision"] is False
        return reply["context"]

    assert (await context(token(site.token())))["scopes"] == ["mcp"]
    assert (await context(token(site.token(scopes="mcp"))))["scopes"] == ["tickets:delete"]
    with_all = token(site.token(scopes="mcp tickets:delete"))
    assert (await context(with_all))["confirmation"] is True
    assert (await context("user-1"))["confirmation"] is True  # no gate applies without a token
    assert await context(with_all, "T-3") == {"reason": "The project is frozen"}


async def test_a_hidden_tool_is_answered_as_one_that_does_not_exist(modern_site, desk):
    service = await helpdesk(modern_site, desk)
    hidden, absent = [await service.ask("user-1", one, SERVER) for one in ("move_ticket", "other")]
    assert (
        hidden["context"]["reason"].replace("move_ticket", "other") == absent["context"]["reason"]
    )
    assert [line["outcome"] for line in modern_site.audit("decision")] == ["hidden", "unknown"]
    assert desk.asked == []


async def test_the_resource_fills_the_arguments_that_name_it(modern_site):
    server = FastMCP("test")

    class Where(BaseModel):
        number: int

    @server.tool
    def nested(where: Where) -> None: ...
    @server.tool
    def many(numbers: list[int]) -> None: ...
    @server.tool
    def built(owner: str, number: int) -> None: ...

    tools = {
        "nested": {"resource": {"entity": "Box", "argument": "where.number"}},
        "many": {"resource": {"entity": "Box", "argument": "numbers"}},
        "built": {"resource": {"entity": "Box", "id": "box:{owner}/{number}"}},
    }
    policies = (
        'permit (principal, action, resource) when { resource in [Box::"7", Box::"box:me/7"] };'
    )
    service = await start(
        modern_site, server, policies, entities={"Box": {}}, tools=tools, actions={}
    )
    for action, id_, expected in (
        ("nested", "7", True),
        ("nested", "8", False),
        ("nested", "seven", False),
        ("many", "7", True),
        (act("many", numbers=[7, 8]), "7", False),
        (act("nested", where={"number": 7}), "7", True),
        (act("nested", where={"number": 7}), "8", False),
        (act("nested", where=5), "7", False),
        ("built", "box:me/7", True),
        ("built", "me/7", False),
        ("built", "box:me/7/7", False),
        (act("built", owner="me"), "box:you/7", False),
    ):
        assert await service.allows("clerk", action, thing("box", id_)) is expected, (action, id_)
    reply = await service.ask("clerk", "nested", SERVER)
    assert reply["context"] == {"reason": "nested: its resource is of the type Box"}


async def test_a_batch_loads_each_type_once_for_each_level(modern_site, desk):
    service = await helpdesk(modern_site, desk)
    items = [{"resource": ticket(f"T-{number}")} for number in (1, 2, 3, 1, 9)]
    body = question("user-1", "delete_ticket", None) | {"evaluations": items}
    assert await service.decisions(body) == [True, False, False, True, False]
    assert desk.asked == [("Ticket", ["T-1", "T-2", "T-3", "T-9"]), ("Project", ["old", "web"])]


async def test_one_items_properties_do_not_reach_another(modern_site, desk):
    service = await helpdesk(modern_site, desk, entities=desk.entities(cache_ttl="1m"))
    items = [{"resource": ticket("T-2", owner="user-1")}, {"resource": ticket("T-2")}] * 2
    body = question("user-1", "delete_ticket", None) | {"evaluations": items}
    assert await service.decisions(body) == [True, False] * 2
    assert not (await modern_site.user().call("delete_ticket", {"ticket_id": "T-2"})).ok


async def test_properties_are_not_lost_when_the_tool_respells_the_id(modern_site, desk):
    @desk.server.tool
    def close(ticket_id: Annotated[str, AfterValidator(str.upper)]) -> None: ...

    policies = OWNERS.replace("delete_ticket", "close")
    service = await helpdesk(modern_site, desk, policies, {"close": ON_TICKET})
    assert await service.allows("user-1", "close", ticket("t-1"))
    assert not await service.allows("user-1", "close", ticket("t-1", owner="user-2"))


async def test_a_tools_own_check_sees_the_subject_and_not_the_asker(modern_site):
    site, server = modern_site, FastMCP("test")
    server.tool(lambda: None, name="for_services", auth=require_scopes("decisions:ask"))
    server.tool(lambda: None, name="for_staff", auth=require_scopes("staff"))
    service = await start(site, server, PERMIT_ALL, actions={})
    relayed = token(site.token(scopes="staff"))
    assert await service.search("action", question(relayed, None, SERVER)) == ["for_staff"]
    assert not await service.allows("clerk", "for_services", SERVER)


@pytest.mark.parametrize("is_mounted", [False, True])
async def test_fastmcps_auth_middleware_counts(site, is_mounted):
    server = outer = FastMCP("test", middleware=[AuthMiddleware(auth=require_scopes("staff"))])
    server.tool(lambda: None, name="act", version="2")
    if is_mounted:
        (outer := FastMCP("outer")).mount(server)
    service = await start(site, outer, PERMIT_ALL, actions={})
    for scopes, expected in (("staff", True), ("other", False)):
        relayed = site.token(scopes=scopes)
        assert await service.allows(token(relayed), "act", SERVER) is expected
        assert (await site.wire(relayed).call("act")).ok is expected


async def test_an_auth_middleware_that_refuses_with_a_result_gives_no_true(modern_site):
    class Polite(AuthMiddleware):
        async def on_call_tool(self, context, call_next):
            return ToolResult("Not today")

    server = FastMCP("test", middleware=[Polite(auth=lambda context: True)])
    server.tool(lambda: None, name="act")
    service = await start(modern_site, server, PERMIT_ALL, actions={})
    assert not await service.allows(token(modern_site.token()), "act", SERVER)


async def test_the_bounds_of_a_client_need_the_client(modern_site):
    server = FastMCP("test")

    @server.tool
    def read(name: str) -> None: ...

    service = await start(
        modern_site,
        server,
        PERMIT_ALL,
        tenant={"clients": {"app1": {"denied_resources": ["secret"]}}},
        tools={"read": {"bind": {"argument": "name", "kind": "name"}}},
    )
    named = user("clerk", client_id="app1")
    assert await service.allows(named, act("read", name="open/x"), SERVER)
    for subject in (named, "clerk", user("clerk", client_id="other")):
        assert not await service.allows(subject, act("read", name="secret/x"), SERVER)


async def test_a_validator_that_fails_gives_no_true(modern_site):
    server = FastMCP("test")

    @server.tool
    def odd(value: Annotated[int, AfterValidator(lambda value: 1 // value)]) -> None: ...

    service = await start(modern_site, server, PERMIT_ALL, actions={})
    items = [{"action": act("odd", value=value)} for value in (1, 0, "x")]
    body = question("clerk", None, SERVER) | {"evaluations": items}
    assert await service.decisions(body) == [True, False, False]


async def test_the_tools_of_an_upstream(modern_site, desk, peers):
    site, peer = modern_site, await peers(desk.server)
    policies = OWNERS.replace('"delete_ticket"', '"desk_delete_ticket"')
    config = {"entities": desk.entities(), "tools": {"desk_delete_ticket": ON_TICKET}}
    service = await start(
        site, None, policies, upstreams={"desk": {"url": peer.url}}, actions={}, **config
    )
    for subject in ("user-1", token(site.token())):
        assert await service.search("action", question(subject, None, ticket("T-1"))) == [
            "desk_delete_ticket"
        ]
        assert not await service.allows(subject, "desk_delete_ticket", ticket("T-2"))
    assert desk.ran == []


async def test_an_upstream_that_cannot_list_its_tools_is_a_503(modern_site, desk, peers):
    peer = await peers(desk.server)
    await peer.stop()
    service = await start(modern_site, None, PERMIT_ALL, upstreams={"desk": {"url": peer.url}})
    for path in ("evaluation", "search/action"):
        response = await service.post(path, question("clerk", "desk_list_tickets", SERVER))
        assert response.status_code == 503, response.text
    assert modern_site.audit("call") == []
    assert await service.allows("clerk", "view", "I-1")


async def test_a_tool_that_takes_a_declared_actions_name_later_gets_none_of_its_permits(site):
    server = FastMCP("test")
    service = await start(site, server, PERMIT_ALL, actions={"report": {}})
    server.tool(lambda: "ran", name="report")
    assert not (await site.user().call("report")).ok
    assert await service.allows("clerk", "report", SERVER)


TESTS = [
    "resource.owner == principal.subject",
    "resource.project.frozen",
    "resource.project.maintainers.contains(principal.subject)",
    'resource in Org::"suspended"',
    'resource == Ticket::"T-2"',
    'principal in Role::"lead"',
    'principal in Group::"support"',
    '(principal has grade && principal.grade == "senior")',
    'context.scopes.contains("extra")',
    "context.confirmed",
    "context.input.force",
    "context.input.weight > 3",
    '(context.input has note && context.input.note like "urgent*")',
]


def random_policies(draw):
    def condition():
        tests = (
            draw.choice(["", "", "!"]) + f"({one})"
            for one in draw.sample(TESTS, draw.randint(1, 2))
        )
        return draw.choice([" && ", " || "]).join(tests)

    effects = ["permit"] * draw.randint(1, 3) + ["forbid"] * draw.randint(0, 1)
    return "".join(
        f'@reason("rule {number}") {effect} (principal, action == Action::"act", resource) when {{ {condition()} }};\n'
        for number, effect in enumerate(effects)
    ) + draw.choice(["", SUSPENDED])


def random_arguments(draw):
    choices = {
        "force": [True, False, "true", "no"],
        "weight": [1, 4, "9", -1, 4.0, "heavy"],
        "note": ["urgent!", " URGENT ", "later", None],
    }
    return {name: draw.choice(one) for name, one in choices.items() if draw.random() < 0.6}


@pytest.mark.parametrize("seed", range(10))
async def test_an_evaluation_and_a_real_call_never_disagree(site, desk, seed):
    draw, seen = random.Random(f"{seed} {site.era}"), Counter()

    @desk.server.tool(name="act")
    def act_on(
        ticket_id: Annotated[str, AfterValidator(str.upper)],
        force: bool = False,
        weight: Annotated[int, AfterValidator(abs)] = 5,
        note: Annotated[str, AfterValidator(lambda text: text.strip().lower())] | None = None,
    ) -> None:
        desk.ran.append(ticket_id)

    gate = draw.choice([{}, {"scopes": "act"}])
    policies = random_policies(draw)
    service = await helpdesk(site, desk, policies, {"act": ON_TICKET | gate})
    for _ in range(8):
        name = draw.choice(["user-1", "user-2", "maintainer", "chief"])
        claims = {"roles": draw.choice([[], ["lead"]]), "groups": draw.choice([[], ["support"]])}
        scopes = draw.choice(["", "act", "act", "act extra"])
        relayed = site.token(name, scopes=scopes, **claims)
        wire = site.wire(relayed)
        for _ in range(6):
            id_, arguments = (
                draw.choice(["T-1", "t-1", "T-2", "T-3", "T-4", "T-5", "T-9"]),
                random_arguments(draw),
            )
            answer = await service.ask(token(relayed), act("act", **arguments), ticket(id_))
            runs, context = len(desk.ran), answer.get("context", {})
            reply = await wire.call("act", {"ticket_id": id_, **arguments})
            about = (policies, name, claims, scopes, id_, arguments, answer, reply.raw)
            assert answer["decision"] == (len(desk.ran) > runs) == reply.ok, about
            asked, called = site.audit("decision")[-1], site.audit("call")[-1]
            for key in ("outcome", "policies", "reason", "needs", "input", "entities"):
                assert asked.get(key) == called.get(key), about
            if called["outcome"] == "deny":
                assert context["reason"] == reply.text, about
            if called["outcome"] == "challenge":
                assert set(context["scopes"]) <= set(reply.challenge), about
            if scopes == "act" and name == "chief":  # all that a token says is then given here
                by_id = await service.allows(
                    user(name, **claims), act("act", **arguments), ticket(id_)
                )
                assert by_id == reply.ok, about
            seen[called["outcome"]] += 1
    assert len(seen) > 1, seen


async def test_a_null_in_a_users_row_is_unknown_as_it_is_in_their_call(modern_site):
    server = FastMCP("test")
    server.tool(lambda: "ran", name="act")
    service = await start(
        modern_site,
        server,
        permit("act") + forbid("act", "principal has contractor && principal.contractor"),
        files={"staff": [{"id": "new", "contractor": None}, {"id": "old", "contractor": False}]},
        tenant={"claims": {"attributes": {"contractor": "contractor"}}},
        principal={"attributes": {"contractor": "Bool"}},
    )
    anywhere = thing("server", "any")
    assert not (await modern_site.user("new", contractor=True).call("act")).ok
    answer = await service.ask("new", "act", anywhere)
    assert (answer["decision"], answer["context"]["unknown"]) == (False, ["contractor"])
    assert await service.allows("old", "act", anywhere)
    assert await service.allows(user("new", contractor=False), "act", anywhere)


async def test_a_search_finds_the_resources_of_a_tool_whose_other_arguments_have_defaults(
    modern_site,
):
    server = FastMCP("test")

    @server.tool
    def close(id: str, force: bool = False, note: str = "") -> None: ...

    @server.tool
    def rename(id: str, name: str) -> None: ...

    named = {"entity": "Invoice", "argument": "id"}
    tools = {name: {"resource": named} for name in ("close", "rename")}
    service = await start(modern_site, server, PERMIT_ALL, tools=tools)
    for name, found in (("close", ["I-1", "I-2"]), ("rename", [])):
        body = {"subject": user("clerk"), "action": act(name), "resource": {"type": "invoice"}}
        assert await service.search("resource", body) == found
