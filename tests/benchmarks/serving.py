"""Whole requests, against servers in processes of their own."""

import asyncio
import itertools
import json
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from relayauth.testing import IdentityProvider
from tests.benchmarks import workload
from tests.benchmarks.load import Connection, interleaved, report, throughput
from tests.harness import MODERN, RESOURCE, ROOT, free_port, running, serve_command

ROUNDS, SECONDS, AT_ONCE = 21, 0.25, 8
CALL = {"name": "tool_0", "arguments": {"app_name": "app-7", "port": 8443}}


class Bench(ExitStack):
    def __enter__(self):
        self.provider = self.enter_context(IdentityProvider())
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self._users = itertools.count()
        return self

    def start(self, tools=1, protection="bare"):
        port = free_port()
        command = [sys.executable, "-m", "tests.benchmarks.workload", port, tools, protection]
        self.process = self.enter_context(running(command, port, cwd=ROOT))
        return port

    def project(self, **sizes):
        return workload.project(self.folder / str(next(self._users)), self.provider.issuer, **sizes)

    def protected(self, tools=1, **sizes):
        return self.start(tools, self.project(tools=tools, **sizes))

    def token(self, **sizes):
        return self.provider.token(
            f"user-{next(self._users)}", audience=RESOURCE, **workload.claims(**sizes)
        )

    async def compare(
        self, ports, send, *, era=MODERN, at_once=AT_ONCE, seconds=SECONDS, rounds=ROUNDS
    ):
        """Throughput by name. A name that begins with `bare` gets no token."""
        token, contenders = self.token(), {}
        for name, port in ports.items():
            connections = [
                await Connection.open(port, None if name.startswith("bare") else token, era)
                for _ in range(at_once)
            ]
            for connection in connections:
                self.callback(connection.close)
            contenders[name] = partial(throughput, connections, partial(send, name), seconds)
        return await interleaved(contenders, rounds)


async def call(_name, connection):
    assert b'"structuredContent":{"result":"opened 8443"}' in await connection.request(
        "tools/call", CALL
    )


async def list_tools(name, connection):
    assert (await connection.request("tools/list", {})).count(b'"inputSchema"') == (
        200 if name == "bare" else 100
    )


def versus(work, rates, ours, baseline, *_):
    ratio = rates[ours].over(rates[baseline])
    report(work, f"{rates[ours]:.1f}/s", f"{baseline} {rates[baseline]:.1f}/s", ratio)


async def latency(connection, send, token=None):
    connection.token = token() if token else connection.token
    started = time.perf_counter()
    await send(connection)
    return (time.perf_counter() - started) * 1000


async def lists():
    with Bench() as bench:
        ports = {"bare": bench.start(200), "ours": bench.protected(200)}
        rates = await bench.compare(ports, list_tools, at_once=2)
        versus("tools/list, 100 of 200 visible", rates, "ours", "bare")
        firsts = itertools.count()  # other entitlements each time, so that no Plan is shared
        tokens = {"bare": None, "ours": lambda: bench.token(first=next(firsts))}
        contenders = {
            name: partial(
                latency, await Connection.open(port), partial(list_tools, name), tokens[name]
            )
            for name, port in ports.items()
        }
        ms = await interleaved(contenders, 41)
        report(
            "  a new caller's first list, with verification",
            f"{ms['ours']:.1f} ms",
            f"bare {ms['bare']:.1f} ms",
            ms["ours"].over(ms["bare"]),
        )


async def cold():
    with Bench() as bench:
        for verify in (["jwt"], ["jwt", "userinfo"], ["introspection"]):
            port, send = bench.protected(verify=verify), partial(call, "")
            ms = await interleaved(
                {
                    "cold": partial(latency, await Connection.open(port), send, bench.token),
                    "warm": partial(latency, await Connection.open(port, bench.token()), send),
                },
                51,
            )
            report(
                f"a new token's first call, {' + '.join(verify)}",
                f"{ms['cold']:.2f} ms",
                f"warm {ms['warm']:.2f} ms",
                ms["cold"].over(ms["warm"]),
            )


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
