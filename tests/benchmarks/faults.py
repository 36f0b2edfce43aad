"""What a fault costs a bystander, and what more users, tools, rows and reloads cost."""

import asyncio
import json
import subprocess
import time
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

from tests.benchmarks.decisions import post
from tests.benchmarks.load import Connection, Median, report
from tests.benchmarks.serving import Bench
from tests.faults.cluster import TOOL_THAT_NEEDS, Cluster
from tests.faults.relay import FAULTS
from tests.gateway.peers import scripted, tool
from tests.harness import (
    PERMIT_ALL,
    RESOURCE,
    RedisServer,
    eventually,
    free_port,
    running,
    serve_command,
    write_project,
)
from tests.postgresql import started

PLAIN = {"name": "plain", "arguments": {"id": "bystander"}}
SERVER = "from fastmcp import FastMCP\nmcp = FastMCP()\n@mcp.tool\nasync def plain(id: str): return 'done'"
SEARCHED = """
permit (principal in Role::"auditor", action == Action::"view", resource);
permit (principal, action == Action::"view", resource) when { resource.owner == principal };
permit (principal, action == Action::"edit", resource) when { principal has mail && principal.mail == resource.editor };
"""


async def longest_wait(bystander, work):
    """In milliseconds, of calls made one after another until the work is done."""
    task, waits = asyncio.ensure_future(work), []
    while not task.done():
        began = time.perf_counter()
        assert b"done" in await bystander.request("tools/call", PLAIN)
        waits.append(time.perf_counter() - began)
        await asyncio.sleep(0.005)
    await task
    return 1000 * max(waits)


async def beside_faults():
    """The victim makes 24 calls at once, each with a new token. Redis has no bystander."""
    async with AsyncExitStack() as stack:
        bench, postgresql = stack.enter_context(Bench()), stack.enter_context(started())
        (redis := RedisServer(stack, bench.folder)).start()
        cluster = await Cluster(stack, bench.folder, bench.provider).start(postgresql, redis, 1)
        (port,) = cluster.ports
        stack.callback((bystander := await Connection.open(port, cluster.token("acme"))).close)

        async def victim(name, token):
            connection = await Connection.open(port, token)
            prepared = connection.prepare("tools/call", {"name": name, "arguments": {"id": "open"}})
            try:
                return b"done" in await connection.send(prepared, statuses=("200", "503"))
            finally:
                connection.close()

        async def round_of(name):
            tokens = [cluster.token("globex") for _ in range(24)]
            return await longest_wait(
                bystander, asyncio.gather(*map(partial(victim, name), tokens))
            )

        for dependency, name in list(TOOL_THAT_NEEDS.items())[:-1]:
            await eventually(lambda name=name: victim(name, cluster.token("globex")))
            healthy = Median([await round_of(name) for _ in range(3)])
            for fault in FAULTS:
                await cluster.relays[dependency].fail(fault)
                waits = Median([await round_of(name) for _ in range(3)])
                await cluster.relays[dependency].mend()
                await eventually(lambda name=name: victim(name, cluster.token("globex")))
                beside = f"worst {max(waits.rounds):.0f}, healthy {healthy:.0f} ms"
                report(f"{dependency}, {fault}", f"{waits:.0f} ms", beside, waits / healthy)


async def serve(bench, name, config, policies=PERMIT_ALL):
    """Gives the process, and a connection once the server has started."""
    tenants = {"acme": {"issuer": bench.provider.issuer, **config.pop("tenant", {})}}
    common = {"resource": RESOURCE, "server": "server.py:mcp", "audit": "audit.jsonl"}
    path = write_project(bench.folder / name, common | {"tenants": tenants} | config, policies)
    path.with_name("server.py").write_text(SERVER)
    command = serve_command(path, port := free_port())
    process = bench.enter_context(running(command, port, stderr=subprocess.DEVNULL))
    token = bench.provider.token("user-1", audience=RESOURCE, scopes="ask")
    connections = [await Connection.open(port, token) for _ in range(2)]
    for connection in connections:
        bench.callback(connection.close)
    await connections[0].request("tools/call", PLAIN)
    return process, *connections


def usage(process):
    """Seconds of CPU, and resident megabytes."""
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / 100, int(fields[21]) * 4096 / 2**20


def many_tools(count):
    shapes = ({f"field_{n}": "string", "limit": "integer"} for n in range(count))
    return [tool(f"tool_{n}", **shape) for n, shape in enumerate(shapes)]


async def until_listed(lister, count):
    while f"up_tool_{count - 1}".encode() not in await lister.request("tools/list", {}):
        await asyncio.sleep(0.5)


async def growing_upstream():
    with Bench() as bench:
        costs = {}
        for count in (200, 2000):
            (folder := bench.folder / str(count)).mkdir()
            config = {"upstreams": {"up": scripted(folder, tools=many_tools(1))}}
            process, bystander, lister = await serve(bench, str(count), config)
            await until_listed(lister, 1)
            scripted(folder, tools=many_tools(count))
            await asyncio.sleep(4.5)  # nearly as long as a list stays fresh
            before = usage(process)
            await until_listed(bystander, 1)
            wait = await longest_wait(bystander, until_listed(lister, count))
            again = await longest_wait(bystander, lister.request("tools/list", {}))
            costs[count] = [now - was for now, was in zip(usage(process), before, strict=True)]
            work = f"a bystander, as an upstream grows to {count:,} tools"
            report(work, f"{wait:.0f} ms", f"a later list {again:.0f} ms", wait / again)
        report_growth("tools of an upstream (200 to 2,000)", *costs.values())


def report_growth(work, small, large):
    for unit, less, more in zip(("s", "MB"), small, large, strict=True):
        report(f"ten times the {work}", f"{more:.2f} {unit}", f"{less:.2f} {unit}", more / less)


def with_users(folder, count, version=0):
    folder.mkdir(exist_ok=True)
    users = [
        {"id": f"user-{n}", "name": f"User {n}.{version}", "mail": f"{n}@acme.example"}
        | {"roles": ["auditor" if n % 1000 == 999 else "staff"], "team": f"team-{n % 20}"}
        for n in range(count)
    ]
    (folder / "new.json").write_text(json.dumps(users))
    (folder / "new.json").replace(folder / "users.json")


def searching(*attributes):
    report_ = {"attributes": {"owner": "User", "editor": "String"}}
    return {
        "tenant": {
            "source": {"file": "users.json"},
            "claims": {"attributes": {name: name for name in attributes}},
        },
        "principal": {"attributes": dict.fromkeys(("team", "mail"), "String")},
        "entities": {"Report": report_},
        "actions": {name: {"resource": "Report"} for name in ("view", "edit")},
        "decisions": {"scope": "ask"},
    }


async def search_pages(connection, action):
    """The milliseconds of each page, and the users."""
    properties = {"owner": "acme/user-77", "editor": "77@acme.example"}
    resource = {"type": "report", "id": "r-1", "properties": properties}
    body = {"subject": {"type": "user"}, "action": {"name": action}, "resource": resource}
    times, found, token = [], [], None
    while token != "":
        began = time.perf_counter()
        reply = await post(connection, "search/subject", body | {"page": {"token": token}})
        times.append(1000 * (time.perf_counter() - began))
        found, token = found + [one["id"] for one in reply["results"]], reply["page"]["next_token"]
    return times, found


async def subject_searches():
    cases = {"by role and owner": "view", "by each one's own address": "edit"}
    policies = SEARCHED + 'permit (principal, action == Action::"plain", resource);'
    with Bench() as bench:
        for name, action in cases.items():
            totals = {}
            for count in (1000, 10_000):
                with_users(bench.folder / f"{action}-{count}", count)
                *_, asker = await serve(
                    bench, f"{action}-{count}", searching("team", "mail"), policies
                )
                rounds = [await search_pages(asker, action) for _ in range(7)]
                expected = 1 + count // 1000 * (action == "view")
                assert all(len(found) == expected for _, found in rounds), rounds[0]
                totals[count] = Median([sum(times) for times, _ in rounds])
            page, pages = Median([max(times) for times, _ in rounds]), len(rounds[0][0])
            work, whole = f"a subject search in 10,000, {name}", totals[10_000]
            report(work, f"{page:.0f} ms", f"{pages} pages {whole:.0f} ms", page / whole)
            report(
                "  over one in 1,000",
                f"{whole:.0f} ms",
                f"{totals[1000]:.0f} ms",
                whole / totals[1000],
            )


async def reloaded(folder, count):
    def reloads():
        return (folder / "audit.jsonl").read_text().count('"event":"reload"')

    await eventually(lambda: reloads() >= count)


async def reloads():
    """Each time the users are exported anew, a policy is edited, and a new token makes a call."""
    with Bench() as bench:
        with_users(folder := bench.folder / "reloads", 20_000)
        process, caller, bystander = await serve(bench, "reloads", searching("team"))
        sizes, waits = {}, []
        for number in range(1, 101):
            with_users(folder, 20_000, number)
            forbid = f'forbid (principal == User::"acme/gone-{number}", action, resource);'
            (folder / "cedar/policies.cedar").write_text(PERMIT_ALL + forbid)
            done = (folder / "audit.jsonl").read_text().count('"event":"reload"')
            waits.append(await longest_wait(bystander, reloaded(folder, done + 1)))
            caller.token = bench.provider.token(f"user-{number}", audience=RESOURCE)
            assert b"done" in await caller.request("tools/call", PLAIN)
            sizes[number] = usage(process)[1]
        early, late = (Median([sizes[n + first] for n in range(20)]) for first in (21, 81))
        work = "resident size, reloads 81 to 100 of 20,000 users"
        report(work, f"{late:.0f} MB", f"21 to 40: {early:.0f} MB", late / early)
        wait = Median(waits)
        report("  a bystander", f"{wait:.0f} ms", f"worst {max(waits):.0f} ms", wait / max(waits))


async def source_files():
    """What it costs to take up a users file, in CPU time and in resident size."""
    with Bench() as bench:
        costs = []
        for count in (5000, 50_000):
            with_users(folder := bench.folder / str(count), 1)
            process, *_ = await serve(bench, str(count), searching("team"))
            before = usage(process)
            with_users(folder, count)
            await reloaded(folder, 1)
            costs.append([now - was for now, was in zip(usage(process), before, strict=True)])
        report_growth("rows of a users file (5,000 to 50,000)", *costs)
