"""`principal.groups`: the tickets of my teams, and of the teams below them."""

import json

import pytest
from fastmcp import FastMCP

from tests.harness import PERMIT_ALL
from tests.review.projects import project
from tests.servers import counting_server, forbid, permit

TEAMS = [
    {"id": "support", "parent": None},
    {"id": "emea", "parent": "support"},
    {"id": "berlin", "parent": "emea"},
    {"id": "apac", "parent": "support"},
]
ENTITIES = {
    "Group": {
        "attributes": {"parent": "Group?"},
        "parents": "parent",
        "source": {"file": "teams.json"},
    },
    "Ticket": {"attributes": {"team": "Group"}},
}
MY_TEAMS = permit("tickets") + permit("row:view", "resource.team in principal.groups")


def desk():
    server = FastMCP("desk")
    server.tool(lambda: [{"id": team["id"], "team": team["id"]} for team in TEAMS], name="tickets")
    return server


@pytest.mark.parametrize("row_filter", ["compiled", "cedar"])
async def test_a_team_sees_those_below_it_and_none_beside_it(modern_site, row_filter):
    (modern_site.folder / "teams.json").write_text(json.dumps(TEAMS))
    policies = MY_TEAMS + forbid("tickets", '!(principal in Group::"support")')
    await modern_site.start(
        desk(),
        policies,
        entities=ENTITIES,
        tools={"tickets": {"rows": "Ticket"}},
        row_filter=row_filter,
    )

    async def seen(*groups):
        return [row["id"] for row in (await modern_site.user(groups=groups).call("tickets")).data]

    assert await seen("emea") == ["emea", "berlin"]
    assert modern_site.audit("call")[-1]["principal"]["direct_groups"] == ["emea"]
    assert await seen("berlin", "apac") == ["berlin", "apac"]
    assert len(await seen("support")) == 4


@pytest.mark.parametrize(
    ("policies", "is_allowed"),
    [
        (permit("act", 'principal.groups.contains(Group::"emea")'), True),
        (PERMIT_ALL + forbid("act", 'principal.groups.contains(Group::"banned")'), False),
        (PERMIT_ALL + forbid("act", 'Group::"banned" in principal.groups'), False),
        (permit("act", 'principal.groups == [Group::"emea"]'), False),
    ],
    ids=["known part", "contains", "in", "whole"],
)
async def test_groups_that_cannot_all_be_read_count_against_the_caller(
    modern_site, policies, is_allowed
):
    await modern_site.start(counting_server("act")[0], policies)
    call = ("act", {"app": "a", "port": 1})
    assert (await modern_site.user(groups=["emea"]).call(*call)).ok
    assert (await modern_site.user(groups=["emea", {"odd": 1}]).call(*call)).ok == is_allowed


async def test_a_declared_attribute_of_that_name_is_as_it_was(modern_site):
    await modern_site.start(
        counting_server("act")[0],
        permit("act", 'principal has groups && principal.groups.contains("emea")'),
        principal={"attributes": {"groups": "Set<String>"}},
        tenant={"claims": {"attributes": {"groups": "teams"}}},
    )
    assert (await modern_site.user(teams=["emea"]).call("act", {"app": "a", "port": 1})).ok


SERVER = "from tests.rules.test_teams import desk\nmcp = desk()\n"
INVARIANT = """
invariants:
  - name: only my teams and those below
    never: (principal, action == Action::"row:view", resource) unless { resource.team in principal.groups }
"""


def test_the_solver_tells_a_callers_own_groups_from_those_above(tmp_path, command):
    def teams(name, policies):
        (tmp_path / name).mkdir()
        (tmp_path / name / "teams.json").write_text(json.dumps(TEAMS))
        config = {"entities": ENTITIES, "tools": {"tickets": {"rows": "Ticket"}}, "principal": {}}
        return project(tmp_path / name, policies, server=SERVER, cases=INVARIANT, **config)

    assert "1 of 1 invariant proved" in command("test", teams("sound", MY_TEAMS)).out
    upwards = command(
        "test",
        teams("upwards", permit("tickets") + permit("row:view", "principal in resource.team")),
    )
    assert (upwards.code, "0 of 1 invariant proved" in upwards.out) == (1, True), upwards


@pytest.mark.parametrize(
    ("claim", "answer"),
    [
        ("!principal.groups.isEmpty()", "1 of 1 invariant proved"),
        ('principal.groups.contains(Group::"support")', "(in group support only indirectly)"),
    ],
)
def test_an_example_has_groups_that_a_caller_could_have(tmp_path, command, claim, answer):
    (tmp_path / "teams.json").write_text(json.dumps(TEAMS))
    cases = INVARIANT.replace("resource.team in principal.groups", claim)
    config = {"entities": ENTITIES, "tools": {"tickets": {"rows": "Ticket"}}, "principal": {}}
    policies = permit("row:view", 'principal in Group::"support"')
    outcome = command("test", project(tmp_path, policies, server=SERVER, cases=cases, **config))
    assert answer in outcome.out
