"""What is loaded for a call, and what follows if it cannot be."""

import asyncio

import pytest

from relayauth.config.limits import LOADED_LEVELS
from tests.harness import PERMIT_ALL, eventually
from tests.servers import YES, forbid, permit
from tests.sources.helpdesk import ENTITIES, FROZEN, ON_TICKET, OWNERS, SUSPENDED

OWNS = "resource.owner == principal.subject"
FOLDERS = {"Ticket": {"attributes": {"above": "Set<Ticket>"}, "parents": ["above"]}}


def delete(user, id_):
    return user.call("delete_ticket", {"ticket_id": id_})


@pytest.mark.parametrize(
    ("policies", "subject", "projects"),
    [
        (PERMIT_ALL, "user-1", False),
        (OWNERS, "user-1", False),
        (OWNERS, "maintainer", True),
        (OWNERS + SUSPENDED, "user-1", True),
        (permit("delete_ticket", 'resource in Project::"web"'), "user-1", False),
        (permit("delete_ticket", OWNS) + FROZEN, "user-2", False),
        (
            OWNERS + forbid("delete_ticket", 'principal in Role::"x" && resource.project.frozen'),
            "user-1",
            False,
        ),
    ],
)
async def test_only_what_the_answer_can_depend_on_is_loaded(
    modern_site, desk, policies, subject, projects
):
    await desk.start(modern_site, policies)
    await delete(modern_site.user(subject), "T-1")
    assert desk.asked == [("Ticket", ["T-1"]), *[("Project", ["web"])] * projects]


async def test_listing_and_a_hidden_tool_load_nothing(site, desk):
    await desk.start(
        site, permit("delete_ticket", f'principal in Role::"agent" && {OWNS}') + SUSPENDED
    )
    assert await site.user(roles=["agent"]).tools() == ["delete_ticket"]
    assert await site.user().tools() == []
    assert "Unknown tool" in (await delete(site.user(), "T-1")).text
    assert desk.asked == []


@pytest.mark.parametrize(
    "policies",
    [
        OWNERS + FROZEN + SUSPENDED,
        permit("delete_ticket", 'resource != Ticket::"T-0"')
        + '@reason("Not yours")'
        + forbid("delete_ticket", f"!({OWNS})"),
        PERMIT_ALL + '@reason("Not yours")' + forbid("delete_ticket", f"!({OWNS})"),
        PERMIT_ALL
        + '@reason("Closed today")'
        + forbid("delete_ticket", 'context.input.ticket_id like "T-*"'),
        permit("delete_ticket", f'{OWNS} && context.scopes.contains("write") && context.confirmed'),
    ],
)
async def test_an_absent_resource_answers_like_a_forbidden_one(site, desk, policies):
    await desk.start(site, policies)
    stranger = site.user("stranger", answer=YES)
    replies = {id_: await delete(stranger, id_) for id_ in ("T-1", "T-3", "T-4", "T-5", "T-9")}
    assert len({(one.status, one.text.replace(id_, "")) for id_, one in replies.items()}) == 1
    assert (desk.ran, stranger.questions) == ([], [])
    assert site.audit("call")[-1]["detail"] == 'Ticket::"T-9": it does not exist'


async def test_an_owner_hears_the_reason_unless_it_was_only_assumed(modern_site, desk):
    await desk.start(modern_site, OWNERS + FROZEN)
    assert (await delete(modern_site.user(), "T-3")).text == "The project is frozen"
    assert "frozen" not in (await delete(modern_site.user(), "T-5")).text


@pytest.mark.parametrize("project", [None, {"org": 7.5}, {"frozen": "no"}, {"org": None}])
@pytest.mark.parametrize(
    ("policies", "depends"),
    [
        (PERMIT_ALL + SUSPENDED, True),
        (PERMIT_ALL + FROZEN, True),
        (permit("delete_ticket", '!(resource in Org::"suspended")'), True),
        (OWNERS, False),
        (permit("delete_ticket", 'resource in Project::"web" || resource in Org::"good"'), False),
    ],
)
async def test_a_missing_or_malformed_ancestor_denies_if_a_policy_depends_on_it(
    modern_site, desk, caplog, project, policies, depends
):
    desk.rows["Project"] = [desk.rows["Project"][0] | project] if project else []
    await desk.start(modern_site, policies)
    assert (await delete(modern_site.user(), "T-1")).ok != depends
    assert ('Project::"web": it' in caplog.text) == depends


@pytest.mark.parametrize(
    ("more", "allowed"),
    [
        ({}, True),
        ({"legal_hold": None}, True),
        ({"legalHold": True}, False),
        ({"legal_hld": True}, False),
    ],
)
async def test_an_optional_attribute_is_absent_only_if_nothing_looks_like_it(
    modern_site, desk, more, allowed
):
    desk.rows["Ticket"][0] |= more
    entities = desk.entities({"Ticket": {"attributes": {"legal_hold": "Bool?"}}})
    held = forbid("delete_ticket", "resource has legal_hold && resource.legal_hold")
    await desk.start(modern_site, PERMIT_ALL + held, entities=entities)
    assert (await delete(modern_site.user(), "T-1")).ok == allowed


async def test_a_cycle_is_reported_and_a_chain_is_bounded(modern_site, desk, caplog):
    chain = {f"c{n}": [f"c{n + 1}"] for n in range(LOADED_LEVELS + 5)} | {
        f"c{LOADED_LEVELS + 5}": []
    }
    above = {
        "a": ["b"],
        "b": ["c"],
        "c": ["b"],
        "root": ["root"],
        "top": ["l", "r"],
        "l": ["root"],
        "r": ["root"],
    }
    desk.rows["Ticket"] = [{"id": id_, "above": ids} for id_, ids in (above | chain).items()]
    policies = PERMIT_ALL + forbid("delete_ticket", 'resource in Ticket::"secret"')
    await desk.start(modern_site, policies, entities=desk.entities(FOLDERS))
    user = modern_site.user()
    assert [(await delete(user, id_)).ok for id_ in ("top", "a", "c0", "c10")] == [
        True,
        False,
        False,
        True,
    ]
    assert [ids for _, ids in desk.asked[:3]] == [["top"], ["l", "r"], ["root"]]
    assert 'form a cycle: Ticket::"b" in Ticket::"c" in Ticket::"b"' in caplog.text
    assert "more levels away" in caplog.text


async def test_the_number_of_entities_is_bounded(modern_site, desk, caplog, monkeypatch):
    monkeypatch.setattr("relayauth.access.loader.LOADED_ENTITIES", 5)
    desk.rows["Ticket"] = [{"id": str(n), "above": [] if n else list("123456")} for n in range(7)]
    policies = PERMIT_ALL + forbid("delete_ticket", 'resource in Ticket::"secret"')
    await desk.start(modern_site, policies, entities=desk.entities(FOLDERS))
    assert not (await delete(modern_site.user(), "0")).ok
    assert sum(len(ids) for _, ids in desk.asked) == 5
    assert "one decision loads at most" in caplog.text


@pytest.mark.parametrize("fault", ["raises", "hangs"])
async def test_a_source_that_is_down_gives_503(site, desk, caplog, fault):
    async def fail():
        await asyncio.sleep(60 * (fault == "hangs"))
        raise OSError("db.internal refused")

    desk.before = fail
    await desk.start(
        site, OWNERS, entities=desk.entities(timeout="200ms" if fault == "hangs" else 60)
    )
    reply = await delete(site.user(), "T-1")
    assert (reply.status, reply.headers["retry-after"], desk.ran) == (503, "1", [])
    assert "the source of Ticket" in caplog.text
    assert "db.internal" not in reply.raw
    assert site.audit("call")[-1]["outcome"] == "unavailable"
    desk.before = None
    assert (await delete(site.user(), "T-1")).ok


async def test_concurrent_loads_are_merged(modern_site, desk):
    desk.before = (released := asyncio.Event()).wait
    await desk.start(modern_site, OWNERS, entities=desk.entities(timeout=60))
    batches = modern_site.installed.runtime.version.tenants.sources.at(("entities", "Ticket"))
    load, waiting = batches.load, []
    batches.load = lambda *given, **options: waiting.append(1) or load(*given, **options)
    calls = asyncio.gather(*(delete(modern_site.user(), "T-1") for _ in range(8)))
    await eventually(lambda: len(waiting) == 8)
    released.set()
    assert all(reply.ok for reply in await calls)
    assert desk.asked == [("Ticket", ["T-1"])]


@pytest.mark.parametrize("ttl", [0, 30])
async def test_no_decision_outlives_its_data(site, desk, ttl):
    await desk.start(site, OWNERS, entities=desk.entities(cache_ttl=ttl))
    assert (await delete(user := site.user(), "T-1")).ok
    desk.rows["Ticket"][0]["owner"] = "user-2"
    assert (await delete(user, "T-1")).ok == bool(ttl)
    site.clock.advance(31)
    assert not (await delete(user, "T-1")).ok


async def test_entities_are_loaded_again_after_a_confirmation_even_if_cached(site, desk):
    class Questions(list):
        def append(self, question):
            desk.rows["Ticket"][0]["owner"] = "user-2"

        def __iadd__(self, questions):
            self.append(questions)
            return self

    tools = {"delete_ticket": ON_TICKET | {"confirm": True}}
    await desk.start(site, OWNERS, entities=desk.entities(cache_ttl=600), tools=tools)
    assert (await delete(site.user(answer=YES), "T-3")).ok
    (user := site.user(answer=YES)).questions = Questions()
    assert not (await delete(user, "T-1")).ok
    assert desk.ran == ["T-3"]


async def test_a_challenge_follows_from_loaded_values(site, desk):
    needs = forbid("delete_ticket", 'resource.project.frozen && !context.scopes.contains("thaw")')
    await desk.start(site, OWNERS + needs)
    assert (await delete(site.user(), "T-1")).ok
    assert (await delete(site.user(), "T-3")).challenge == ["thaw"]
    assert (await delete(site.user(scopes="thaw"), "T-3")).ok


async def test_the_audit_line_has_the_values_that_were_read_and_the_shadow_uses_them(
    modern_site, desk
):
    (modern_site.folder / "next").mkdir()
    (modern_site.folder / "next/next.cedar").write_text(OWNERS + FROZEN)
    await desk.start(modern_site, OWNERS + SUSPENDED, shadow="next")
    assert (await delete(modern_site.user(), "T-3")).ok
    assert modern_site.audit("call")[0]["entities"] == {
        "Project": {"old": {"maintainers": [], "org": "good"}},
        "Ticket": {"T-3": {"owner": "user-1", "project": "old"}},
    }
    (differs,) = modern_site.audit("shadow")
    assert (differs["shadow"], differs["shadow_policies"]) == ("deny", ["frozen"])
    assert len(desk.asked) == 2


async def test_completions_and_subscriptions_follow_the_entities(modern_site, desk):
    @desk.server.resource("ticket://{ticket_id}", name="ticket")
    def ticket(ticket_id: str) -> str:
        return "text"

    @desk.server.completion
    def complete(ref, argument, context):
        return ["T-1", "T-2", "T-3", "T-9"]

    await desk.start(modern_site, permit("resource:ticket", OWNS), resources={"ticket": ON_TICKET})
    user, reference = modern_site.user(), {"type": "ref/resource", "uri": "ticket://{ticket_id}"}
    reply = await user.request(
        "completion/complete", {"ref": reference, "argument": {"name": "ticket_id", "value": ""}}
    )
    assert reply.result["completion"] == {"values": ["T-1", "T-3"]}
    wanted = {"notifications": {"resourceSubscriptions": ["ticket://T-1", "ticket://T-2"]}}
    async with user.stream("subscriptions/listen", wanted) as response, asyncio.timeout(30):
        async for line in response.aiter_lines():  # it ends once the ticket is another's
            if "acknowledged" in line:
                assert ("T-1" in line, "T-2" in line) == (True, False)
                desk.rows["Ticket"][0]["owner"] = "user-2"
    assert desk.rows["Ticket"][0]["owner"] == "user-2"


@pytest.mark.parametrize(
    ("condition", "unsourced", "fault"),
    [
        ("resource.project.frozen", "Project", "give Project a source"),
        ('resource in Org::"a"', "Project", "give Project a source"),
        ('{a: {b: resource}}.a.b in Org::"a"', None, "not loaded through a record"),
        ("resource.project has frozn", None, 'did you mean "frozen"'),
        ('Project::"web" in Org::"a"', "Project", "never loaded"),
        (
            '(if context.confirmed then resource.project else Project::"a") in Org::"a"',
            "Project",
            "give Project a source",
        ),
    ],
)
async def test_a_test_that_no_source_can_answer_stops_the_start(
    modern_site, desk, caplog, condition, unsourced, fault
):
    entities = desk.entities() | ({unsourced: ENTITIES[unsourced]} if unsourced else {})
    with pytest.raises(AssertionError, match="did not start"):
        await desk.start(
            modern_site, PERMIT_ALL + forbid("delete_ticket", condition), entities=entities
        )
    assert fault in caplog.text


async def test_a_permit_that_holds_for_any_id_by_another_branch_hears_no_reason(modern_site, desk):
    await desk.start(
        modern_site, permit("delete_ticket", f'{OWNS} || principal in Role::"support"') + FROZEN
    )
    support = modern_site.user("user-9", roles=["support"])
    assert "frozen" not in (await delete(support, "T-3")).text
    assert (await delete(modern_site.user(), "T-3")).text == "The project is frozen"
