"""The review commands on a project with sources, none of which can be reached."""

import asyncio
import json

import pytest

from tests.review.projects import project, report
from tests.servers import forbid, permit
from tests.sources.helpdesk import DATA, ENTITIES, FROZEN, ON_TICKET, OWNERS, SUSPENDED

SERVER = """
from fastmcp import FastMCP
mcp = FastMCP("helpdesk")

@mcp.tool
def delete_ticket(ticket_id: str = "", ids: list[str] = [], to: str = "", owner: str = "", repo: str = ""): ...

@mcp.tool
def list_tickets() -> list[dict]: ...

def never(ids, tenant):
    raise AssertionError("a review asks no source")
"""
SOURCE = {"source": {"function": "server.py:never"}}
GROUP = {"attributes": {"within": "Set<Group>"}, "parents": "within"}
CONFIG = {
    "entities": {"Org": {}, "Group": GROUP | SOURCE}
    | {name: ENTITIES[name] | SOURCE for name in DATA},
    "tools": {"delete_ticket": ON_TICKET, "list_tickets": {"rows": "Ticket"}},
}
POLICIES = (
    OWNERS
    + FROZEN
    + SUSPENDED
    + permit("list_tickets", 'principal in Group::"staff"')
    + permit("row:view", "principal is User")
)
CASES = f"""
callers:
  user-1: {{claims: {{groups: [web]}}}}
entities: {json.dumps(DATA | {"Group": {"web": {"within": ["staff"]}, "staff": {"within": []}}})}
cases:
  - {{caller: user-1, tools: [delete_ticket, list_tickets]}}
  - {{caller: user-1, call: delete_ticket, arguments: {{ticket_id: T-1}}, expect: allow}}
  - {{caller: user-1, call: delete_ticket, arguments: {{ticket_id: T-9}}, expect: deny, reason: does not exist}}
  - caller: user-1
    call: delete_ticket
    arguments: {{ticket_id: T-1}}
    entities:
      Project: [{{id: web, org: good, frozen: yes, maintainers: []}}]
    expect: deny
    reason: frozen
  - {{caller: user-1, call: list_tickets, result: {json.dumps(DATA["Ticket"])}, kept: [T-1, T-2, T-3]}}
"""


def helpdesk(folder, policies=POLICIES, cases=None, **config):
    return project(folder, policies, server=SERVER, cases=cases, **CONFIG | config)


def test_cases_take_entities_and_check_finds_nothing_amiss(tmp_path, command):
    config = helpdesk(tmp_path, cases=CASES)
    assert command("check", config, "--fix", "--strict").code == 0
    assert (
        command("test", config, "--strict").out == "5 passed, 0 failed; 5 of 5 policies exercised\n"
    )


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        (
            "frozen: yes",
            "frozen: maybe",
            'cases.test.yaml:13: this Project does not fit: its "frozen" is not',
        ),
        ("  Project: [", "  Projects: [", 'did you mean "Project"'),
        ("{id: web, ", "{", 'it has no "id"'),
    ],
)
def test_a_mistyped_entity_cannot_pass_for_a_denial(tmp_path, command, old, new, fault):
    outcome = command("test", helpdesk(tmp_path, cases=CASES.replace(old, new)))
    assert (outcome.code, fault in outcome.err) == (2, True)


def test_explain_shows_what_was_read(tmp_path, command):
    config, entities = helpdesk(tmp_path, cases=CASES), tmp_path / "entities.json"
    entities.write_text(json.dumps(DATA))
    call = ("explain", config, "--caller", "user-1", "--call", "delete_ticket", "--arguments")
    shown = command(*call, '{"ticket_id": "T-3"}', "--entities", entities).out
    assert "decision: deny: The project is frozen" in shown
    assert 'read: Project::"old" {"frozen": true, ' in shown
    assert (
        'Ticket::"T-3" is not among the entities given'
        in command(*call, '{"ticket_id": "T-3"}').out
    )


def deleting(condition):
    return permit("delete_ticket", condition)


TO = {"delete_ticket": ON_TICKET | {"entities": {"to": "Project"}}}
LIST = {"delete_ticket": {"resource": {"entity": "Ticket", "argument": "ids"}}}
BUILT = {"delete_ticket": {"resource": {"entity": "Ticket", "id": "{owner}/{repo}"}}}


@pytest.mark.parametrize(
    ("old", "new", "tools"),
    [
        (OWNERS + FROZEN, OWNERS, None),
        (OWNERS + SUSPENDED, OWNERS, None),
        (deleting("resource.owner == principal.subject"), OWNERS, None),
        (deleting('resource in Org::"a"'), deleting('resource in [Org::"a", Org::"b"]'), None),
        (
            permit("row:view") + forbid("row:view", "resource.project.frozen"),
            permit("row:view"),
            None,
        ),
        (
            permit("row:view", 'resource in Project::"a"'),
            permit("row:view", 'resource in Project::"a" || resource in Org::"a"'),
            None,
        ),
        (OWNERS + forbid("delete_ticket", "context.input.to.frozen"), OWNERS, TO),
        (
            deleting("false"),
            deleting('context.input.to in Org::"a" && !(resource in Org::"a")'),
            TO,
        ),
        (OWNERS + FROZEN, OWNERS, LIST),
        (OWNERS + FROZEN, OWNERS, BUILT),
        (deleting("false"), deleting('resource == Ticket::"a/b"'), BUILT),
    ],
)
def test_diff_makes_up_the_entities_that_show_a_change(tmp_path, command, old, new, tools):
    more = {"tools": tools} if tools else {}
    sides = helpdesk(tmp_path / "old", old, **more), helpdesk(tmp_path / "new", new, **more)
    found = report(command("diff", *sides, "--json"))
    assert found["newly_allowed"]
    assert all(one["entities"] for one in found["newly_allowed"])
    assert (found["newly_denied"], found["unfinished"]) == ([], [])


def test_a_number_that_names_a_resource_is_its_digits(tmp_path, command):
    def diff(old, new):
        server = SERVER.replace('ticket_id: str = ""', "ticket_id: int")
        sides = (
            project(tmp_path / str(hash(one)), deleting(one), server=server, **CONFIG)
            for one in (old, new)
        )
        return report(command("diff", *sides, "--json"))

    same = diff(
        'resource == Ticket::"7" || resource == Ticket::"07"', "context.input.ticket_id == 7"
    )
    assert (same["proved"], same["newly_allowed"], same["newly_denied"]) == (True, [], [])
    (change,) = diff("false", "context.input.ticket_id == -12 && resource.project.frozen")[
        "newly_allowed"
    ]
    assert list(change["entities"]["Ticket"]) == ["-12"]


def test_diff_proves_a_rewording_and_finds_a_named_entity(tmp_path, command):
    old = helpdesk(tmp_path / "old", OWNERS + FROZEN)
    reworded = OWNERS + forbid("delete_ticket", "!(resource.project.frozen == false)")
    assert command("diff", old, helpdesk(tmp_path / "same", reworded)).code == 0
    literal = OWNERS + FROZEN + deleting('Project::"web".frozen')
    assert command("diff", old, helpdesk(tmp_path / "literal", literal)).code == 1


async def test_a_replay_uses_the_values_in_the_log(modern_site, desk, tmp_path_factory, command):
    await desk.start(modern_site, OWNERS + SUSPENDED)
    for id_ in ("T-1", "T-2", "T-4", "T-5", "T-9"):
        await modern_site.user().call("delete_ticket", {"ticket_id": id_})

    async def replay(policies):
        sides = (
            helpdesk(tmp_path_factory.mktemp("side"), one) for one in (OWNERS + SUSPENDED, policies)
        )
        log = modern_site.folder / "audit.jsonl"
        found = report(await asyncio.to_thread(command, "diff", *sides, "--audit", log, "--json"))[
            "audit"
        ]
        return (
            found["replayed"],
            found["incomplete"],
            sum(one["calls"] for one in found["newly_allowed"]),
        )

    assert await replay(OWNERS + SUSPENDED) == (5, 0, 0)
    assert await replay(OWNERS) == (5, 0, 2)
    assert await replay(OWNERS + SUSPENDED + FROZEN) == (4, 1, 0)


def test_diff_names_a_changed_file_and_does_not_pass_a_deeper_nesting(tmp_path, command):
    nested = {"attributes": {"up": "Ticket"}, "parents": "up", "source": {"file": "rows.json"}}
    near = " || ".join(f'resource{".up" * n} == Ticket::"a"' for n in range(3))
    sides = []
    for index, (condition, rows) in enumerate(
        [(near, []), ('resource in Ticket::"a"', []), (near, [{"id": 1, "up": 1}])]
    ):
        sides.append(
            helpdesk(tmp_path / str(index), deleting(condition), entities={"Ticket": nested})
        )
        sides[-1].with_name("rows.json").write_text(json.dumps(rows))
    deeper = report(command("diff", sides[0], sides[1], "--json"))
    assert len(deeper["newly_allowed"][0]["entities"]["Ticket"]) >= 4
    changed = report(command("diff", sides[0], sides[2], "--json"))
    assert changed["other_settings"] == ["entities.Ticket.source.file"]


async def test_a_replay_does_not_trust_roles_that_were_never_loaded(
    modern_site, desk, tmp_path_factory, command
):
    group = {
        "attributes": {"within": "Set<Group>", "grants": "Set<Role>"},
        "parents": ["within", "grants"],
    }
    desk.rows = {"Group": [{"id": "web", "within": [], "grants": ["guest"]}]}
    old = deleting('principal in Group::"web"')
    await desk.start(modern_site, old, entities=desk.entities({"Group": group}), tools={})
    assert (await modern_site.user(groups=["web"]).call("delete_ticket", {"ticket_id": "x"})).ok
    tenants = {"acme": {"issuer": "https://a.example", "claims": {"roles": "groups"}}}
    sides = [
        helpdesk(
            tmp_path_factory.mktemp("side"),
            one,
            entities={"Group": group | SOURCE},
            tools={},
            tenants=tenants,
        )
        for one in (old, old + forbid("delete_ticket", 'principal in Role::"guest"'))
    ]
    found = await asyncio.to_thread(
        command, "diff", *sides, "--audit", modern_site.folder / "audit.jsonl", "--json"
    )
    assert report(found)["audit"]["incomplete"] == 1
    assert (
        "roles comes from the groups in the token"
        in (await asyncio.to_thread(command, "check", sides[0])).out
    )
