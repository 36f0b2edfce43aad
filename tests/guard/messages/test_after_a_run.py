"""Whatever goes wrong after a tool has run, the answer says that it ran."""

import pytest
from fastmcp import FastMCP

from tests.harness import PERMIT_ALL
from tests.servers import forbid

TICKETS = {"Ticket": {"attributes": {"owner": "String"}}}
OWN = forbid("row:view", "resource.owner != principal.subject")


def tickets(name, meanwhile=lambda: None, **options):
    server = FastMCP("tickets")

    @server.tool(name=name, **options)
    async def act(ticket_id: str = "t-1", owner: str = "user-1") -> dict:
        meanwhile()
        return {"id": ticket_id, "owner": owner}

    return server


async def start(site, name, server, policies=PERMIT_ALL + OWN):
    await site.start(server, policies, entities=TICKETS, tools={name: {"rows": "Ticket"}})


async def test_a_forbidden_row_from_a_tool_that_writes_is_no_denial(site, caplog):
    await start(site, "create_ticket", tickets("create_ticket"))
    reply = await site.user().call("create_ticket", {"owner": "user-2"})
    assert reply.text == "create_ticket ran, but its result is withheld: you may not see it"
    assert "create_ticket seems to write, and `rows` filters only what it returns" in caplog.text


@pytest.mark.parametrize(
    ("name", "options", "policy"),
    [
        ("get_ticket", {}, ""),
        ("close_tickets_report", {"annotations": {"readOnlyHint": True}}, ""),
        ("delete_ticket", {}, forbid("delete_ticket", 'context.input.owner != "user-1"')),
    ],
)
async def test_rows_are_not_warned_of_where_they_are_not_the_only_guard_of_a_write(
    modern_site, caplog, name, options, policy
):
    await start(modern_site, name, tickets(name, **options), PERMIT_ALL + OWN + policy)
    assert "seems to write" not in caplog.text


async def test_an_audit_log_that_fails_meanwhile(site):
    log = site.folder / "audit.jsonl"
    await start(site, "act", tickets("act", lambda: (log.unlink(), log.mkdir())))
    reply = await site.user().call("act")
    assert reply.status == 200
    assert reply.text.startswith("act ran, but its result is withheld: it could not be checked")


async def test_a_store_that_fails_meanwhile(site):
    def slowly_lose_the_store():
        site.clock.advance(5)
        (site.folder / ".relayauth").rename(site.folder / "away")

    await site.start(tickets("act", slowly_lose_the_store))
    reply = await site.user().call("act")
    assert reply.status == 200
    assert reply.text.startswith("act ran, but its result is withheld: it could not be checked")


async def test_an_error_in_the_filter_is_in_the_audit_log(modern_site, monkeypatch):
    monkeypatch.setattr("relayauth.access.rows.RowFilter.apply", lambda *_: 1 / 0)
    await start(modern_site, "act", tickets("act"))
    assert "could not be checked" in (await modern_site.user().call("act")).text
    assert [line["outcome"] for line in modern_site.audit("result")] == ["withheld"]
