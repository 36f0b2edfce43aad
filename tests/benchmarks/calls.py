"""The headline: calls with arguments that never repeat, from 1,000 callers in turn.

No token is verified anew meanwhile. A server that waits for its turn most of the time would do that
for far more of its calls than a busy one does, so `cold` measures it apart.
"""

import json
from functools import partial

from tests.benchmarks import workload
from tests.benchmarks.load import interleaved
from tests.benchmarks.serving import ROUNDS, Bench, call, versus
from tests.harness import LEGACY, MODERN

CALLERS, MANY_CALLERS = 1000, 50_000


def contenders(bench):
    """Each one's server and protection. See `workload.app`."""
    protections = {
        "ours": str(bench.project(cache_ttl="1h")),
        "bare": "bare",
        "stock bare": "stock",
    }
    protections |= {"no-op auth": "any", "JWTVerifier": bench.provider.issuer}
    return {name: (workload.tools(1), how) for name, how in protections.items()}


async def ask(connection, caller, number):
    port = 10_000 + number
    arguments = {"app_name": f"app-{caller + number % 50}", "port": port}
    reply = await connection.request("tools/call", {"name": "tool_0", "arguments": arguments})
    assert b'"structuredContent":{"result":"opened %d"}' % port in reply, reply


async def calls():
    with Bench() as bench:
        servers, tokens = bench.start_all(contenders(bench)), bench.tokens(CALLERS)
        await bench.refused(servers["ours"], "tool_0", {"app_name": "other", "port": 80})
        for era in (MODERN, LEGACY):
            rates = await bench.in_turn(servers, ask, tokens, era)
            versus(f"new arguments, {CALLERS:,} callers, {era}", rates, *servers)
        await other_calls(bench, servers)


async def other_calls(bench, servers):
    ports = {name: servers[name].port for name in ("ours", "bare")}
    versus("repeated arguments, one caller", await bench.compare(ports, call), *ports)

    large = (workload.tools(200), str(bench.project(tools=200, tenants=1000, cache_ttl="1h")))
    sizes = bench.start_all({"large": large}) | {"small": servers["ours"]}
    rates = await bench.in_turn(sizes, ask, bench.tokens(100))
    versus("1,000 policies, 200 tools and 1,000 tenants", rates, *sizes)

    replies = []
    rates = await bench.compare(ports, partial(get_rows, replies), at_once=1, rounds=7)
    versus("a call that returns 10,000 rows, all kept", rates, *ports)
    first, *others = (json.loads(reply)["result"] for reply in replies)
    assert all(other == first for other in others)


async def get_rows(replies, _name, connection):
    replies.append(reply := await connection.request("tools/call", {"name": "rows"}))
    assert reply.count(b"env-") == 2 * workload.ROWS


async def crowd():
    """Two equal servers. All callers of each have made one call before any is timed."""
    with Bench() as bench:
        sizes = {f"{count:,} callers": count for count in (MANY_CALLERS, CALLERS)}
        projects = {name: (workload.tools(1), str(bench.project(cache_ttl="1h"))) for name in sizes}
        servers, tokens = bench.start_all(projects), bench.tokens(MANY_CALLERS)
        contenders = {
            name: await bench.ready(servers[name], ask, tokens[:count])
            for name, count in sizes.items()
        }
        versus(
            f"new arguments, {MANY_CALLERS:,} live tokens",
            await interleaved(contenders, ROUNDS),
            *sizes,
        )
