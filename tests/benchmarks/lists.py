"""`tools/list` of 200 tools. Each caller sees the same 100, and has entitlements of their own."""

import itertools
from functools import partial

from fastmcp.server.middleware import Middleware

from tests.benchmarks import workload
from tests.benchmarks.load import Connection, interleaved, report
from tests.benchmarks.serving import Bench, latency, versus
from tests.harness import LEGACY, MODERN

CALLERS = 50


def contenders(bench):
    protections = {"ours": str(bench.project(tools=200)), "bare": "bare"}
    return {name: (workload.tools(200), how) for name, how in protections.items()}


def with_middleware():
    server = workload.server(200)
    server.add_middleware(Middleware())
    return server


async def ask(connection, *_):
    reply = await connection.request("tools/list", {})
    assert reply.count(b'"inputSchema"') == (100 if connection.token else 200)


async def lists():
    with Bench() as bench:
        servers, tokens = bench.start_all(contenders(bench)), bench.tokens(CALLERS)
        for era in (MODERN, LEGACY):
            rates = await bench.in_turn(servers, ask, tokens, era, at_once=2)
            versus(f"tools/list, 100 of 200 visible, {era}", rates, *servers)
        both = {
            name: ([f"{__name__}:with_middleware"], one.protection) for name, one in servers.items()
        }
        rates = await bench.in_turn(bench.start_all(both), ask, tokens, at_once=2)
        versus(f"  with a middleware, so none is shared, {MODERN}", rates, *both)
        firsts = itertools.count(CALLERS)  # other entitlements each time, so no Plan is shared
        new_token = {"bare": None, "ours": lambda: bench.token(first=next(firsts))}
        first_list = {
            name: partial(latency, await Connection.open(server.port), ask, new_token[name])
            for name, server in servers.items()
        }
        ms = await interleaved(first_list, 41)
        report(
            f"  a new token's first list, {MODERN}",
            f"{ms['ours']:.1f} ms",
            f"bare {ms['bare']:.1f} ms",
            ms["ours"].over(ms["bare"]),
        )
