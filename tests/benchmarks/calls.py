"""The headline: calls with arguments that never repeat, from 1,000 callers in turn."""

import asyncio
import itertools
import json
from functools import partial

from tests.benchmarks import workload
from tests.benchmarks.load import Connection, interleaved, throughput
from tests.benchmarks.serving import AT_ONCE, Bench, call, versus
from tests.harness import LEGACY, MODERN

CALLERS, ROUNDS, SECONDS = 1000, 11, 0.2


class Crowd:
    """Callers who take turns. Each has a token, applications and a legacy session of their own."""

    def __init__(self, tokens):
        self._tokens, self._sessions = tokens, {}
        self._turns, self._ports = itertools.cycle(range(len(tokens))), itertools.count(10_000)

    async def call(self, connection):
        number, port = next(self._turns), next(self._ports)
        connection.token, connection.session = self._tokens[number], self._sessions.get(number)
        if number not in self._sessions:
            await connection.begin()
            self._sessions[number] = connection.session
        arguments = {"app_name": f"app-{number + port % 50}", "port": port}
        reply = await connection.request("tools/call", {"name": "tool_0", "arguments": arguments})
        assert b'"structuredContent":{"result":"opened %d"}' % port in reply, reply

    async def arrive(self, connection):
        """Each makes a first call, which is a cost of its own."""
        for _ in self._tokens:
            await self.call(connection)


def tokens_of(bench, count=CALLERS):
    return [bench.token(first=number) for number in range(count)]


def baselines(bench, tokens):
    """Each one's protection and its callers' tokens. See `workload.app`."""
    nobody = [None] * len(tokens)
    return {
        "bare": ("bare", nobody),
        "stock bare": ("stock", nobody),
        "no-op auth": ("any", tokens),
        "JWTVerifier": (bench.provider.issuer, tokens),
    }


async def calls():
    with Bench() as bench:
        tokens = tokens_of(bench)
        others = baselines(bench, tokens)
        servers = {"ours": (bench.protected(), tokens)}
        servers |= {name: (bench.start(1, how), given) for name, (how, given) in others.items()}
        for era in (MODERN, LEGACY):
            contenders = await asyncio.gather(*(ready(bench, *s, era) for s in servers.values()))
            rates = await interleaved(dict(zip(servers, contenders, strict=True)), ROUNDS)
            work = f"new arguments, {CALLERS:,} callers, {era}"
            for name in others:
                versus(work, rates, "ours", name)
                work = "  the same"
        await other_calls(bench, {name: servers[name][0] for name in ("ours", "bare")})


async def ready(bench, port, tokens, era):
    crowd = Crowd(tokens)
    connections = [await Connection.open(port, tokens[0], era) for _ in range(AT_ONCE)]
    for connection in connections:
        bench.callback(connection.close)
    await crowd.arrive(connections[0])
    return partial(throughput, connections, crowd.call, SECONDS)


async def other_calls(bench, ports):
    rates = await bench.compare(ports, call, seconds=SECONDS, rounds=ROUNDS)
    versus("repeated arguments, one caller", rates, "ours", "bare")

    sizes = {"large": bench.protected(200, tenants=1000), "small": ports["ours"]}
    tokens = tokens_of(bench, 100)
    contenders = {name: await ready(bench, port, tokens, MODERN) for name, port in sizes.items()}
    rates = await interleaved(contenders, ROUNDS)
    versus("1,000 policies, 200 tools and 1,000 tenants", rates, "large", "small")

    replies = []
    rates = await bench.compare(ports, partial(get_rows, replies), at_once=1, rounds=ROUNDS)
    versus("a call that returns 10,000 rows, all kept", rates, "ours", "bare")
    first, *others = (json.loads(reply)["result"] for reply in replies)
    assert all(other == first for other in others)


async def get_rows(replies, _name, connection):
    replies.append(reply := await connection.request("tools/call", {"name": "rows"}))
    assert reply.count(b"env-") == 2 * workload.ROWS
