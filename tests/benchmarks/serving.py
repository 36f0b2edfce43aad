"""Whole requests, against servers in processes of their own."""

import asyncio
import itertools
import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple

from relayauth.testing import IdentityProvider
from tests.benchmarks import workload
from tests.benchmarks.load import Connection, Crowd, interleaved, report, throughput
from tests.harness import MODERN, RESOURCE, ROOT, free_port, running, serve_command

ROUNDS, SECONDS, AT_ONCE = 31, 0.1, 8
"""Many short rounds, since a shared machine's speed changes from one second to the next."""
VERIFY = (["jwt"], ["jwt", "userinfo"], ["introspection"])
CALL = {"name": "tool_0", "arguments": {"app_name": "app-7", "port": 8443}}


class Server(NamedTuple):
    port: int
    protection: str


class Bench(ExitStack):
    def __enter__(self):
        self.provider = self.enter_context(IdentityProvider())
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self._numbers = itertools.count()
        self.processes = {}
        """By port."""
        return self

    def start(self, server, protection="bare"):
        """Its port. See `workload.app`."""
        port = free_port()
        command = [sys.executable, "-m", "tests.benchmarks.workload", port, protection, *server]
        self.processes[port] = self.enter_context(running(command, port, cwd=ROOT))
        return port

    def start_all(self, contenders):
        with ThreadPoolExecutor() as threads:
            started = threads.map(lambda one: Server(self.start(*one), one[1]), contenders.values())
            return dict(zip(contenders, started, strict=True))

    def project(self, **sizes):
        folder = self.folder / str(next(self._numbers))
        return workload.project(folder, self.provider.issuer, **sizes)

    def token(self, subject=None, **sizes):
        subject = subject or f"newcomer-{next(self._numbers)}"
        return self.provider.token(subject, audience=RESOURCE, **workload.claims(**sizes))

    def tokens(self, count):
        """No two have the same entitlements."""
        return [self.token(f"user-{number}", first=number) for number in range(count)]

    async def in_turn(
        self, servers, ask, tokens, era=MODERN, *, at_once=AT_ONCE, seconds=SECONDS, rounds=ROUNDS
    ):
        """Throughput by name, of a Crowd whose first requests are behind it."""
        options = {"at_once": at_once, "seconds": seconds}
        arriving = (self.ready(server, ask, tokens, era, **options) for server in servers.values())
        contenders = await asyncio.gather(*arriving)
        return await interleaved(dict(zip(servers, contenders, strict=True)), rounds)

    async def ready(self, server, ask, tokens, era=MODERN, *, at_once=AT_ONCE, seconds=SECONDS):
        """Has each caller make a first request, and gives what measures one round."""
        given = workload.tokens_for(server.protection, tokens)
        crowd, connections = (
            Crowd(given, ask),
            await self._open(server.port, given[0], era, at_once),
        )
        await crowd.arrive(connections[0])
        return partial(throughput, connections, crowd.call, seconds)

    async def compare(self, ports, send, *, at_once=AT_ONCE, rounds=ROUNDS):
        """Throughput by name, of one caller. `bare` gets no token."""
        token, contenders = self.token(), {}
        for name, port in ports.items():
            connections = await self._open(port, None if name == "bare" else token, MODERN, at_once)
            contenders[name] = partial(throughput, connections, partial(send, name), SECONDS)
        return await interleaved(contenders, rounds)

    async def refused(self, server, name, arguments):
        """Shows that what is about to be timed does authorize."""
        (connection,) = await self._open(server.port, self.token("user-0"), MODERN, 1)
        reply = await connection.request("tools/call", {"name": name, "arguments": arguments})
        assert b"You do not have" in reply or b"Insufficient permissions" in reply, reply

    async def _open(self, port, token, era, count):
        connections = [await Connection.open(port, token, era) for _ in range(count)]
        for connection in connections:
            self.callback(connection.close)
        return connections


async def call(_name, connection):
    assert b'"structuredContent":{"result":"opened 8443"}' in await connection.request(
        "tools/call", CALL
    )


def versus(work, rates, ours, *baselines):
    for name in baselines:
        ratio = rates[ours].over(rates[name])
        report(work, f"{rates[ours]:.1f}/s", f"{name} {rates[name]:.1f}/s", ratio)
        work = "  the same"


async def latency(connection, send, token=None):
    connection.token = token() if token else connection.token
    started = time.perf_counter()
    await send(connection)
    return (time.perf_counter() - started) * 1000


async def cold():
    with Bench() as bench:
        ways = {" + ".join(way): {"verify": way} for way in VERIFY} | {"anew": {"cache_ttl": 0}}
        servers = bench.start_all(
            {name: (workload.tools(1), str(bench.project(**way))) for name, way in ways.items()}
        )

        async def timed(name, new_token=None):
            connection = await Connection.open(servers[name].port, bench.token())
            return partial(latency, connection, partial(call, ""), new_token)

        works = {
            f"a new token's first call, {name}": (name, bench.token, name)
            for name in ways
            if name != "anew"
        }
        works["a known token that is verified anew, jwt"] = ("anew", None, "jwt")
        for work, (name, new_token, warm) in works.items():
            ms = await interleaved(
                {"cold": await timed(name, new_token), "warm": await timed(warm)}, 51
            )
            ratio = ms["cold"].over(ms["warm"])
            report(work, f"{ms['cold']:.2f} ms", f"warm {ms['warm']:.2f} ms", ratio)


async def workers():
    with Bench() as bench:
        redis = free_port()
        bench.enter_context(
            running(
                ["redis-server", "--port", redis, "--bind", "127.0.0.1", "--save", ""],
                redis,
                cwd=bench.folder,
                stdout=subprocess.DEVNULL,
            )
        )

        def serve(workers=1, state="state.db"):
            config, port = bench.project(), free_port()
            config.write_text(json.dumps(json.loads(config.read_text()) | {"state": state}))
            bench.enter_context(
                running(
                    serve_command(config, port, "--workers", workers),
                    port,
                    cwd=ROOT,
                    stderr=subprocess.DEVNULL,
                )
            )
            return port

        replicas = [serve(state=f"redis://127.0.0.1:{redis}") for _ in range(2)]
        layouts = {
            "1 worker": [serve()],
            "2 workers": [serve(2)],
            "1 replica on Redis": replicas[:1],
            "2 replicas on Redis": replicas,
        }
        await asyncio.sleep(6)  # the workers listen before they have started
        token = bench.token()

        async def measure(ports):
            connections = []
            # Each is opened while the others are busy, or one idle worker would accept them all.
            for number in range(16):
                busy = asyncio.create_task(throughput(list(connections), partial(call, ""), 0.02))
                await asyncio.sleep(0.005)
                connections.append(await Connection.open(ports[number % len(ports)], token))
                await busy
            rate = await throughput(connections, partial(call, ""), 0.4)
            for connection in connections:
                connection.close()
            return rate

        rates = await interleaved(
            {name: partial(measure, ports) for name, ports in layouts.items()}, 5
        )
        for name in list(layouts)[1:]:
            versus(f"tools/call, {name}", rates, name, "1 worker")
