"""A call whose policies read a ticket and its project from SQLite, behind the same guard as one
that loads nothing, and as one that has the same check written into the tool."""

import sqlite3
from contextlib import closing

from fastmcp import FastMCP

from tests.benchmarks.serving import Bench, versus
from tests.harness import PERMIT_ALL, RESOURCE, write_project

CALLERS, TICKETS_EACH = 100, 997
POLICY = """
permit (principal, action, resource) when { resource.owner == principal.subject };
forbid (principal, action, resource) when { resource.project.frozen };
"""
BY_HAND = (
    "SELECT frozen, owner FROM tickets JOIN projects ON project = projects.id WHERE tickets.id = ?"
)


def server(database=None):
    """With a database the tool checks for itself: one join, on an open connection."""
    mcp, db = FastMCP("sources"), database and sqlite3.connect(database)

    @mcp.tool
    async def close(ticket: int) -> str:
        if db:
            assert db.execute(BY_HAND, [ticket]).fetchone() == (0, f"user-{ticket % CALLERS}")
        return "closed"

    return mcp


def project(bench, name, source=None):
    entities = {"Ticket": {}}
    if source:
        entities = {
            "Ticket": {
                "attributes": {"owner": "String", "project": "Project"},
                "source": source | {"table": "tickets"},
            },
            "Project": {"attributes": {"frozen": "Bool"}, "source": source | {"table": "projects"}},
        }
    config = {
        "resource": RESOURCE,
        "audit": "audit.jsonl",
        "tenants": {"acme": {"issuer": bench.provider.issuer}},
        "entities": entities,
        "tools": {"close": {"resource": {"entity": "Ticket", "argument": "ticket"}}},
    }
    return str(write_project(bench.folder / name, config, POLICY if source else PERMIT_ALL))


def contenders(bench):
    with closing(sqlite3.connect(database := str(bench.folder / "desk.db"))) as db, db:
        db.execute("CREATE TABLE tickets (id INTEGER PRIMARY KEY, owner TEXT, project INTEGER)")
        db.execute("CREATE TABLE projects (id INTEGER PRIMARY KEY, frozen BOOLEAN)")
        tickets = [(n, f"user-{n % CALLERS}", n % 97) for n in range(CALLERS * TICKETS_EACH)]
        db.executemany("INSERT INTO tickets VALUES (?, ?, ?)", tickets)
        db.executemany("INSERT INTO projects VALUES (?, 0)", [[n] for n in range(97)])
    plain, source = [f"{__name__}:server"], {"sql": f"sqlite:///{database}", "cache_ttl": 0}
    return {
        "ours": (plain, project(bench, "loaded", source)),
        "loads nothing": (plain, project(bench, "nothing")),
        "by hand": ([*plain, database], project(bench, "by-hand")),
    }


async def ask(connection, caller, number):
    """For a ticket of the caller's own, and each time another."""
    arguments = {"ticket": number % TICKETS_EACH * CALLERS + caller}
    reply = await connection.request("tools/call", {"name": "close", "arguments": arguments})
    assert b'"structuredContent":{"result":"closed"}' in reply, reply


async def sources():
    with Bench() as bench:
        servers = bench.start_all(contenders(bench))
        await bench.refused(servers["ours"], "close", {"ticket": 1})
        rates = await bench.in_turn(servers, ask, bench.tokens(CALLERS))
        versus("a ticket and its project from SQLite", rates, *servers)
