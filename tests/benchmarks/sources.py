"""An ownership rule in Cedar with a source, against the same check written into the tool."""

import sqlite3
import subprocess
from contextlib import closing

from fastmcp import FastMCP

from tests.benchmarks.serving import Bench, versus
from tests.harness import RESOURCE, ROOT, free_port, running, serve_command, write_project

OWNER = "user-0"
POLICY = """
permit (principal, action, resource) when { resource.owner == principal.subject };
forbid (principal, action, resource) when { resource.project.frozen };
"""


def server(database=None):
    """With a database the tool checks for itself: one join, on an open connection."""
    mcp, db = FastMCP("sources"), database and sqlite3.connect(database, check_same_thread=False)
    query = "SELECT owner, frozen FROM tickets JOIN projects ON project = projects.id WHERE tickets.id = ?"

    @mcp.tool
    async def close(ticket: int) -> str:
        assert not db or db.execute(query, [ticket]).fetchone() == (OWNER, 0)
        return "closed"

    return mcp


def start(bench, name, database, ttl=None):
    config = {
        "resource": RESOURCE,
        "server": "server.py:mcp",
        "audit": "audit.jsonl",
        "tenants": {"acme": {"issuer": bench.provider.issuer}},
    }
    if ttl is not None:
        source = {"sql": f"sqlite:///{database}", "cache_ttl": ttl}
        config["tools"] = {"close": {"resource": {"entity": "Ticket", "argument": "ticket"}}}
        config["entities"] = {
            "Ticket": {
                "attributes": {"owner": "String", "project": "Project"},
                "source": source | {"table": "tickets"},
            },
            "Project": {"attributes": {"frozen": "Bool"}, "source": source | {"table": "projects"}},
        }
    path = write_project(bench.folder / name, config, *([] if ttl is None else [POLICY]))
    given = repr(str(database)) if ttl is None else ""
    path.with_name("server.py").write_text(f"from {__name__} import server\nmcp = server({given})")
    port = free_port()
    bench.enter_context(
        running(serve_command(path, port), port, cwd=ROOT, stderr=subprocess.DEVNULL)
    )
    return port


async def close(_name, connection):
    assert b"closed" in await connection.request(
        "tools/call", {"name": "close", "arguments": {"ticket": 7}}
    )


async def main():
    with Bench() as bench:
        with closing(sqlite3.connect(database := bench.folder / "desk.db")) as db, db:
            db.execute("CREATE TABLE tickets (id INTEGER PRIMARY KEY, owner TEXT, project INTEGER)")
            db.execute("CREATE TABLE projects (id INTEGER PRIMARY KEY, frozen BOOLEAN)")
            db.executemany(
                "INSERT INTO tickets VALUES (?, ?, ?)", [(n, OWNER, n % 100) for n in range(10_000)]
            )
            db.executemany("INSERT INTO projects VALUES (?, 0)", [[n] for n in range(100)])
        ttls = {"by hand": None, "loaded": 0, "cached": 600}
        ports = {name: start(bench, name, database, ttl) for name, ttl in ttls.items()}
        rates = await bench.compare(ports, close)
        versus("a ticket and its project from SQLite", rates, "loaded", "by hand")
        versus("  with cache_ttl", rates, "cached", "by hand")
