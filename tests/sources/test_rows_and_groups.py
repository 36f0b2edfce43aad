"""The related entities of rows, and groups within groups."""

import gc

import pytest
import sqlalchemy as sa

from relayauth.access.related import Related
from relayauth.sql import row_condition
from tests.harness import PERMIT_ALL
from tests.servers import forbid, permit
from tests.sources.helpdesk import ENTITIES, SUSPENDED

ROWS = {"list_tickets": {"rows": "Ticket"}}
GROUP = {
    "attributes": {"within": "Set<Group>", "grants": "Set<Role>"},
    "parents": ["within", "grants"],
}


def ids(reply):
    return [row["id"] for row in reply.data]


@pytest.mark.parametrize("row_filter", ["compiled", "cedar"])
async def test_related_entities_are_loaded_in_one_batch_for_the_result(site, desk, row_filter):
    policies = PERMIT_ALL + SUSPENDED + forbid("row:view", "resource.project.frozen")
    policies += forbid("field:view", "!resource.project.maintainers.contains(principal.subject)")
    entities = desk.entities(ENTITIES | {"Ticket": ENTITIES["Ticket"] | {"guarded": "owner"}})
    await desk.start(site, policies, entities=entities, tools=ROWS, row_filter=row_filter)
    assert (await site.user().call("list_tickets")).data == [
        {"id": f"T-{n}", "project": "web"} for n in (1, 2)
    ]
    assert desk.asked == [("Project", ["bad", "gone", "old", "web"])]
    assert site.audit("result")[0]["unknown"] == {'Project::"gone": it does not exist': 1}
    assert (await site.user("maintainer").call("list_tickets")).data == desk.rows["Ticket"][:2]
    desk.rows["Project"][0]["frozen"] = True
    assert ids(await site.user().call("list_tickets")) == []


@pytest.mark.slow
@pytest.mark.parametrize("row_filter", ["compiled", "cedar"])
async def test_what_was_worked_out_for_a_result_does_not_wait_for_the_collector(
    modern_site, desk, row_filter
):
    entities = desk.entities(ENTITIES | {"Ticket": ENTITIES["Ticket"] | {"guarded": "owner"}})
    policies = PERMIT_ALL + SUSPENDED
    await desk.start(modern_site, policies, entities=entities, tools=ROWS, row_filter=row_filter)
    gc.collect()
    gc.disable()
    try:
        assert ids(await modern_site.user().call("list_tickets")) == ["T-1", "T-2", "T-3"]
        assert not [one for one in gc.get_objects() if type(one) is Related]
    finally:
        gc.enable()


async def test_a_result_is_withheld_if_a_source_is_down(modern_site, desk):
    async def fail():
        raise OSError("down")

    desk.before = fail
    await desk.start(modern_site, PERMIT_ALL + SUSPENDED, tools=ROWS)
    reply = await modern_site.user().call("list_tickets")
    assert ("ran, but its result is withheld" in reply.text, "T-1" in reply.raw) == (True, False)
    assert "the source of Project failed" in modern_site.audit("result")[0]["detail"]


@pytest.mark.parametrize(
    ("condition", "selected", "exact"),
    [
        ('resource in Project::"web"', 2, True),
        ('resource in Org::"good"', 5, False),
        ('resource.project in Org::"good"', 5, False),
        ('!(resource in Org::"suspended")', 5, False),
        ("resource.owner == principal.subject && !resource.project.frozen", 4, False),
        ('Project::"web" in Org::"good"', 5, False),
    ],
)
async def test_the_sql_condition_widens_where_it_cannot_be_exact(
    modern_site, desk, condition, selected, exact
):
    @desk.server.tool
    def count() -> list:
        columns = (sa.Column(name, sa.String) for name in ("id", "owner", "project"))
        table = sa.Table("tickets", sa.MetaData(), *columns)
        with sa.create_engine("sqlite://", poolclass=sa.NullPool).connect() as db:
            table.create(db)
            db.execute(table.insert(), desk.rows["Ticket"])
            visible = row_condition("Ticket", table)
            return [len(db.execute(table.select().where(visible.clause)).all()), visible.exact]

    await desk.start(modern_site, permit("count") + permit("row:view", condition), tools=ROWS)
    assert (await modern_site.user().call("count")).data == [selected, exact]


@pytest.fixture
def nested(desk):
    within = {"web": ["eng"], "eng": ["staff"], "staff": [], "ring": ["loop"], "loop": ["ring"]}
    desk.rows = {
        "Group": [
            {"id": k, "within": v, "grants": ["agent"] * (k == "eng")} for k, v in within.items()
        ]
    }
    return {"entities": desk.entities({"Group": GROUP}), "tools": {}}


async def test_a_caller_is_in_all_that_their_groups_are_in(site, desk, nested):
    policies = permit("delete_ticket", 'principal in Group::"staff"') + permit(
        "delete_tickets", 'principal in Role::"viewer"'
    )
    await desk.start(
        site, policies, principal={"roles": {"agent": "viewer", "viewer": []}}, **nested
    )
    user = site.user(groups=["web"])
    assert await user.tools() == ["delete_ticket", "delete_tickets"]
    assert (await user.call("delete_ticket", {"ticket_id": "x"})).ok
    assert site.audit("call")[0]["principal"]["groups"] == ["eng", "staff", "web"]
    desk.rows["Group"][0]["within"] = []
    assert await user.tools() == []


@pytest.mark.parametrize(("group", "logged"), [("unlisted", "does not exist"), ("ring", "cycle")])
async def test_a_group_whose_parents_are_unknown_may_be_in_any(
    modern_site, desk, nested, caplog, group, logged
):
    policies = permit("delete_ticket") + forbid("delete_ticket", 'principal in Group::"eng"')
    policies += permit("delete_tickets", f'principal in Group::"{group}"')
    await desk.start(modern_site, policies, **nested)
    assert await modern_site.user(groups=["staff"]).tools() == ["delete_ticket"]
    assert await modern_site.user(groups=["staff", group]).tools() == ["delete_tickets"]
    assert logged in caplog.text


async def test_groups_that_no_policy_tests_are_not_loaded(modern_site, desk, nested):
    await desk.start(modern_site, PERMIT_ALL, **nested)
    assert (await modern_site.user(groups=["web"]).call("delete_ticket", {"ticket_id": "x"})).ok
    assert desk.asked == []


async def test_groups_left_out_of_a_token_count_against_a_group_that_is_loaded(modern_site, desk):
    desk.rows["Project"][0]["banned"] = "interns"
    entities = desk.entities(ENTITIES | {"Project": {"attributes": {"banned": "Group"}}})
    policies = PERMIT_ALL + forbid("delete_ticket", "principal in resource.project.banned")
    await desk.start(modern_site, policies, entities=entities)
    users = [
        modern_site.user(**claims) for claims in ({}, {"groups": ["interns"]}, {"hasgroups": True})
    ]
    assert [(await one.call("delete_ticket", {"ticket_id": "T-1"})).ok for one in users] == [
        True,
        False,
        False,
    ]
