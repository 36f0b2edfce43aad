"""How long one caller's small call waits while another's largest request is under way."""

import asyncio
import shutil
import subprocess
import sys
import time
from functools import partial
from typing import Any

from fastmcp import FastMCP
from pydantic import BaseModel

from relayauth.config.limits import (
    BODY_BYTES,
    BODY_KEYS,
    BODY_LISTS,
    BODY_VALUES,
    FUNCTION_OBJECTS,
    FUNCTION_VALUES,
    NAMED_ENTITIES,
    READ_CHARACTERS,
    READ_ITEMS,
    TOKEN_BYTES,
)
from tests.benchmarks import workload
from tests.benchmarks.load import Connection, Median, report
from tests.benchmarks.serving import Bench
from tests.harness import (
    LEGACY,
    MODERN,
    PERMIT_ALL,
    RESOURCE,
    ROOT,
    free_port,
    running,
    serve_command,
    write_project,
)

ROUNDS = 5
HERE = "tests.benchmarks.stalls"
VALUES, BYTES = BODY_VALUES - 100, BODY_BYTES - 1000
WITHOUT_THE_FROZEN = rb'"[{\"id\":1,\"board\":0},'
POLICIES = f"""{PERMIT_ALL}
forbid (principal, action in [Action::"take", Action::"far_take"], resource)
when {{ context.input.labels.contains("no") || context.input.text like "*no*" }};
forbid (principal, action == Action::"row:view", resource is Rule) when {{ resource.port == 22 }};
forbid (principal, action == Action::"row:view", resource is Doc)
when {{ principal in resource.team }};
forbid (principal, action, resource is Issue) when {{ resource.board.frozen }};
"""


class Item(BaseModel):
    n: int = 0
    o: int = 0
    p: int = 0
    q: int = 0


def returning(rows):
    return lambda: rows


def server():
    mcp, rows = FastMCP("stalls"), workload.rows(workload.ROWS)

    @mcp.tool
    async def small() -> str:
        return "done"

    async def take(
        items: list[Item] = (), free: Any = None, labels: list[str] = (), text: str = ""
    ) -> str:
        return "done"

    mcp.tool(take)
    mcp.tool(take, name="confirmed")
    mcp.tool(lambda: rows, name="rules")
    mcp.tool(lambda: rows, name="unfiltered")
    mcp.tool(lambda: [{"id": n, "team": "other"} for n in range(1000)], name="docs")
    mcp.tool(lambda ids: "done", name="close")
    for name, count in (("issues", 100), ("scattered", 5000)):
        issues = [{"id": n, "board": n % count - 1} for n in range(workload.ROWS)]
        mcp.tool(returning(issues), name=name)
    mcp.resource("notes://{name}", name="note")(lambda name: name)
    return mcp


def issues_by_id(ids, tenant):
    return [{"id": one, "board": one} for one in ids]


def boards_by_id(ids, tenant):
    return [{"id": one, "frozen": one == "-1"} for one in ids]


def call(name, **arguments):
    return "tools/call", {"name": name, "arguments": arguments}


def requests(era):
    """The work, its request, and what its reply must hold."""
    fields = " ".join(f"f{n}: door {{ g{n}: id }}" for n in range(249))
    item, lists, own_values = dict.fromkeys("nopq", 1), BODY_LISTS - 10, FUNCTION_VALUES - 10
    keys = BODY_KEYS - 20
    for prefix, where, objects in (("", "local", FUNCTION_OBJECTS), ("far_", "gateway", VALUES)):
        for work, arguments in {
            f"{objects:,} empty objects": {"free" if prefix else "items": [{}] * objects},
            "10,000 objects of four fields": {"items": [item] * 9990},
            f"{keys:,} keys": {"free": {f"k{n}": n for n in range(keys)}},
            f"{lists:,} lists": {"free": [[1]] * lists},
            "4 MiB of escapes": {"free": '"' * (BYTES // 2)},
            "all that a policy can read": {
                "text": "a" * (READ_CHARACTERS - 36 * READ_ITEMS),
                "labels": [f"{n:036}" for n in range(READ_ITEMS)],
            },
        }.items():
            yield f"{where}, {work}", call(f"{prefix}take", **arguments), b"done"
    yield "too many values", call("take", free=[0] * (BYTES // 3)), b"limit"
    yield "invalid items", call("take", items=["x"] * own_values), b"validation error"
    if era == MODERN:  # on the other protocol the call would wait for the answer
        method, params = call("confirmed", items=[item] * 9990)
        params["_meta"] = {"io.modelcontextprotocol/clientCapabilities": {"elicitation": {}}}
        yield "asking to confirm 10,000 objects", (method, params), b"inputRequests"
    yield "a result of 10,000 rows, as FastMCP writes it", call("unfiltered"), b"env-22"
    yield "a result of 10,000 rows, filtered", call("rules"), rb"10.0.0.21\"},{\"id\":23,"
    yield "1,000 rows that Cedar decides", call("docs"), b"other"
    yield (
        "1,000 resources, each with a parent",
        call("close", ids=[*range(NAMED_ENTITIES)]),
        b"done",
    )
    yield "10,000 rows with 100 related entities", call("issues"), WITHOUT_THE_FROZEN
    yield "10,000 rows with 5,000 related entities", call("scattered"), WITHOUT_THE_FROZEN
    yield "the largest GraphQL query", call("execute_graphql", query=f"{{{fields}}}"), b"GraphQL"


async def send(connection, prepared, expected):
    assert expected in (reply := await connection.send(prepared)), reply[:300]


async def longest_wait(small, work):
    """In milliseconds, of small calls made one after another until the work is done."""
    task, waits = asyncio.ensure_future(work), []
    while not task.done():
        started = time.perf_counter()
        assert b"done" in await small.request(*call("small"))
        waits.append(time.perf_counter() - started)
    await task
    return 1000 * max(waits)


async def measure(work, small, start):
    """The baseline is the longest wait with no other caller, in as long a time or 50 ms."""
    beside, alone = [], []
    for _ in range(ROUNDS):
        started = time.perf_counter()
        beside.append(await longest_wait(small, start()))
        seconds = min(time.perf_counter() - started, 0.05)
        alone.append(await longest_wait(small, asyncio.sleep(seconds)))
    beside, alone = Median(beside), Median(alone)
    report(
        work,
        f"{beside:.0f} ms",
        f"worst {max(beside.rounds):.0f}, alone {alone:.1f} ms",
        beside.over(alone),
    )


def start_servers(bench):
    upstream, port = free_port(), free_port()
    command = [sys.executable, "-m", "tests.benchmarks.stalls", upstream]
    bench.enter_context(running(command, upstream, cwd=ROOT))
    shutil.copy(ROOT / "tests/gateway/graphql/staff.graphql", bench.folder)
    (bench.folder / "server.py").write_text(
        "from tests.benchmarks.stalls import server\nmcp = server()\n"
    )
    tenant = {"issuer": bench.provider.issuer, "verify": ["jwt", "userinfo"]}
    url = f"http://127.0.0.1:{upstream}"
    config = {
        "resource": RESOURCE,
        "server": "server.py:mcp",
        "audit": "audit.jsonl",
        "tenants": {"acme": tenant},
        "entities": {
            "Rule": {"attributes": {"port": "Long"}},
            "Doc": {"attributes": {"team": "Group"}},
            "Issue": {
                "attributes": {"board": "Board"},
                "source": {"function": f"{HERE}:issues_by_id"},
            },
            "Board": {
                "attributes": {"frozen": "Bool"},
                "source": {"function": f"{HERE}:boards_by_id"},
            },
        },
        "tools": {
            "confirmed": {"confirm": True},
            "rules": {"rows": "Rule"},
            "docs": {"rows": "Doc"},
            "close": {"resource": {"entity": "Issue", "argument": "ids"}},
            "issues": {"rows": "Issue"},
            "scattered": {"rows": "Issue"},
        },
        "upstreams": {"far": {"url": f"{url}/mcp"}},
        "graphql": {"url": url, "schema": "staff.graphql", "arbitrary_operations": True},
    }
    command = serve_command(write_project(bench.folder, config, POLICIES), port)
    bench.enter_context(running(command, port, cwd=ROOT, stderr=subprocess.DEVNULL))
    return port


async def main():
    with Bench() as bench:
        port = start_servers(bench)
        await asyncio.sleep(3)  # it listens before it has started
        for era in (MODERN, LEGACY):
            print(f"Another caller's longest wait, {era}: the median of {ROUNDS} rounds")
            small, large = [await Connection.open(port, bench.token(), era) for _ in range(2)]
            for work, request, expected in requests(era):
                prepared = large.prepare(*request)  # beforehand, or this process would stall
                await measure(f"  {work}", small, partial(send, large, prepared, expected))
            bench.callback(small.close), bench.callback(large.close)

        async def newcomers(count, name):
            """Each has 10,000 groups, and a token of nearly the greatest size."""
            for connection in (connections := [await Connection.open(port) for _ in range(count)]):
                connection.token = bench.provider.token(
                    "many", audience=RESOURCE, padding="p" * (TOKEN_BYTES * 2 // 3)
                )
                bench.callback(connection.close)
            replies = await asyncio.gather(*(one.request(*call(name)) for one in connections))
            assert all(b'"isError":false' in reply for reply in replies), replies[0][:300]

        bench.provider.set_claims("many", groups=[f"group-{n}" for n in range(10_000)])
        await measure("a new token with 10,000 groups", small, lambda: newcomers(1, "small"))
        await measure("  with 1,000 rows that Cedar decides", small, lambda: newcomers(1, "docs"))
        await measure("  six of those at once", small, lambda: newcomers(6, "docs"))


if __name__ == "__main__":
    server().run("http", port=int(sys.argv[1]), show_banner=False, log_level="critical")
