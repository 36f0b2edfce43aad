"""What a line says: names, arguments, rows, failures and the cause of a hidden call."""

import json

import pytest
from fastmcp import FastMCP
from fastmcp.tools import ToolResult
from pydantic import BaseModel

from relayauth import filter_rows
from relayauth.config.limits import LOGGED_ROWS
from tests.servers import counting_server, permit


@pytest.mark.parametrize(
    ("tenant", "claims", "name"),
    [
        ({}, {"preferred_username": "dev-1", "email": "d@acme.example"}, "dev-1"),
        ({}, {"email": "d@acme.example"}, "d@acme.example"),
        ({"claims": {"name": "profile.nick"}}, {"profile": {"nick": "n"}, "email": "a@b"}, "n"),
        ({}, {"preferred_username": "x" * 5000}, "x" * 120),
        ({}, {"preferred_username": {"not": "text"}}, None),
        ({}, {}, None),
        ({"provider": "hydra"}, {"ext": {"email": "h@acme.example"}}, "h@acme.example"),
        (
            {"provider": "entra"},
            {"azp": "app1", "upn": "u@acme.example", "name": "U"},
            "u@acme.example",
        ),
        ({"provider": "cognito"}, {"token_use": "access", "cognito:username": "c-1"}, "c-1"),
    ],
)
async def test_a_name_stands_beside_the_subject(modern_site, tenant, claims, name):
    site = await modern_site.start(counting_server()[0], tenant=tenant)
    assert (await site.user("4f1c", **claims).call("act")).ok
    named = [(line["subject"], line.get("subject_name")) for line in site.audit()]
    assert named == [("4f1c", name)] * 2


async def test_a_name_that_is_another_users_subject_gives_nothing_of_theirs(modern_site):
    policy = 'permit (principal == User::"acme/owner-1", action, resource);'
    site = await modern_site.start(counting_server()[0], policy)
    assert (await site.user("owner-1").call("act")).ok
    assert not (await site.user("other-1", preferred_username="owner-1").call("act")).ok


class Message(BaseModel):
    to: str
    body: str


def mailer():
    server = FastMCP("test")

    @server.tool
    def send(message: Message, password: str, reason: str = "none given", ratio: float = 0): ...

    @server.tool
    def other(): ...

    return server


async def test_the_arguments_that_audit_names_are_logged_and_no_others(modern_site):
    tools = {"send": {"audit": ["message.to", "ratio"]}, "*": {"audit": "reason"}}
    site = await modern_site.start(mailer(), tools=tools)
    message = {"to": "a@b.example", "body": "private"}
    user = site.user()
    # Cedar could not hold this number, and is not asked to.
    assert (await user.call("send", {"message": message, "password": "p", "ratio": 1e300})).ok
    assert (await user.call("other")).ok
    assert [line["input"] for line in site.audit("call")] == [
        {"message": {"to": "a@b.example"}, "ratio": 1e300, "reason": "none given"},
        {},
    ]


async def test_a_misspelt_argument_to_log_stops_the_start(modern_site, caplog):
    with pytest.raises(AssertionError, match="did not start"):
        await modern_site.start(mailer(), tools={"send": {"audit": "message.too"}})
    assert 'send has no argument "message.too"; did you mean "to"?' in caplog.text


async def test_a_tool_that_fails_is_recorded_without_its_text(site):
    server = FastMCP("test")

    @server.tool
    def raises():
        raise KeyError("a secret")

    @server.tool
    def returns():
        return ToolResult(content="a secret", is_error=True)

    @server.tool
    def works(): ...

    await site.start(server)
    for name in ("raises", "returns", "works"):
        await site.user().call(name)
    results = site.audit("result")
    assert [(line["tool"], line["outcome"], line["detail"]) for line in results] == [
        ("raises", "failed", "it raised KeyError"),
        ("returns", "failed", "it returned an error"),
    ]
    assert [line["request_id"] for line in results] == [
        line["request_id"] for line in site.audit("call")[:2]
    ]
    assert "a secret" not in json.dumps(site.audit())


async def test_the_operator_sees_why_a_call_was_hidden_and_the_caller_does_not(site):
    policies = """
        permit (principal in Role::"staff", action, resource);
        @id("no-interns") @reason("Interns ask their mentor")
        forbid (principal in Role::"intern", action, resource);"""
    await site.start(counting_server()[0], policies)
    told = [(await site.user(roles=roles).call("act")).text for roles in (["staff", "intern"], [])]
    assert told == [(await site.user().call("absent")).text.replace("absent", "act")] * 2
    causes = [
        (line["outcome"], line.get("policies"), line.get("detail")) for line in site.audit("call")
    ]
    assert causes == [
        ("hidden", ["no-interns"], "forbidden by no-interns: Interns ask their mentor"),
        ("hidden", [], "no permit applies"),
        ("unknown", None, None),
    ]


NOTES = {"Note": {"attributes": {"owner": "String", "colour": "String"}}}
OWN_NOTES = """
    permit (principal, action in [Action::"notes", Action::"export"], resource);
    permit (principal, action == Action::"row:view", resource is Note)
    when { resource.owner == principal.subject };"""


def notes_server():
    server = FastMCP("test")

    def rows(count):
        owners = ("user-1", "user-2")
        return [
            {"id": id_, "owner": owners[id_ % 2], "colour": "red", "text": "private"}
            for id_ in range(count)
        ]

    @server.tool
    def notes(count: int) -> list[dict]:
        return rows(count)

    @server.tool
    async def export(count: int) -> str:
        return str(await filter_rows("Note", rows(count)))

    return server


@pytest.mark.parametrize("tool", ["notes", "export"])
async def test_the_rows_that_were_given_are_named_with_what_policies_read(modern_site, tool):
    site = await modern_site.start(
        notes_server(), OWN_NOTES, entities=NOTES, tools={"notes": {"rows": "Note"}}
    )
    assert (await site.user("user-1").call(tool, {"count": 4})).ok
    (line,) = site.audit("result")
    assert line["rows"] == {"Note": ["0", "2"]}
    assert line["row_attributes"] == {"Note": {"owner": ["user-1", "user-1"]}}
    assert (line["rows_kept"], line["rows_dropped"], line["principal"]["roles"]) == (2, 2, [])


async def test_rows_past_the_bound_are_counted_and_not_named(modern_site, command):
    site = await modern_site.start(
        notes_server(), OWN_NOTES, entities=NOTES, tools={"notes": {"rows": "Note"}}
    )
    assert (await site.user("user-1").call("notes", {"count": 2 * LOGGED_ROWS + 10})).ok
    line = json.loads(command("audit", site.config, "--event", "result", "--json").out)
    assert line["rows"]["Note"] == [str(2 * number) for number in range(LOGGED_ROWS)]
    assert line["rows_kept"] == LOGGED_ROWS + 5


async def test_a_rows_id_cannot_break_its_line(modern_site):
    server, ids = FastMCP("test"), ["a\u2028b", '"}\n{"v":1', "\x1b[2J"]
    server.tool(lambda: [{"id": id_} for id_ in ids], name="notes")
    await modern_site.start(server, entities={"Note": {}}, tools={"notes": {"rows": "Note"}})
    assert (await modern_site.user().call("notes")).ok
    assert [line["rows"] for line in modern_site.audit("result")] == [{"Note": ids}]
    assert (modern_site.folder / "audit.jsonl").read_text().replace("\n", "").isprintable()


async def test_an_attribute_that_was_unknown_is_not_logged_as_absent(modern_site):
    server = FastMCP("test")
    server.tool(lambda: [{"id": 1, "project_id": "web"}], name="notes")
    policies = permit("notes") + permit(
        "row:view", 'resource has project || principal.subject != ""'
    )
    entities = {"Note": {"attributes": {"project": "String?"}}}
    await modern_site.start(server, policies, entities=entities, tools={"notes": {"rows": "Note"}})
    assert (await modern_site.user().call("notes")).ok
    (line,) = modern_site.audit("result")
    assert (line["rows"], line.get("row_attributes")) == ({"Note": ["1"]}, None)
