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

import jwt

from relayauth.testing import IdentityProvider
from tests.benchmarks import workload
from tests.benchmarks.load import Connection, interleaved, report, throughput
from tests.harness import LEGACY, MODERN, RESOURCE, ROOT, free_port, running, serve_command

ROUNDS, SECONDS, AT_ONCE = 21, 0.25, 8
CALL = {"name": "tool_0", "arguments": {"app_name": "app-7", "port": 8443}}
_PORTS = itertools.count(10_000)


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

    async def compare(self, ports, send, *, era=MODERN, at_once=AT_ONCE, seconds=SECONDS):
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
        return await interleaved(contenders, ROUNDS)


async def call(_name, connection):
    assert b'"structuredContent":{"result":"opened 8443"}' in await connection.request(
        "tools/call", CALL
    )


async def novel_call(_name, connection):
    """The port is new each time, so no decision is remembered."""
    port = next(_PORTS)
    reply = await connection.request(
        "tools/call", {**CALL, "arguments": {**CALL["arguments"], "port": port}}
    )
    assert b'"structuredContent":{"result":"opened %d"}' % port in reply


async def list_tools(name, connection):
    assert (await connection.request("tools/list", {})).count(b'"inputSchema"') == (
        200 if name == "bare" else 100
    )


async def get_rows(_name, connection):
    assert (await connection.request("tools/call", {"name": "rows"})).count(
        b"env-"
    ) == 2 * workload.ROWS


def versus(work, rates, ours, baseline, floor=None):
    ratio = rates[ours] / rates[baseline]
    target = (f">= {floor:.2f}", ratio >= floor) if floor else ()
    report(work, f"{rates[ours]:.1f}/s", f"{baseline} {rates[baseline]:.1f}/s", ratio, *target)


async def calls():
    with Bench() as bench:
        ports = {
            "bare": bench.start(),
            "JWTVerifier": bench.start(1, bench.provider.issuer),
            "small": bench.protected(),
        }
        ports["large"] = bench.protected(200, tenants=1000)
        for era in (MODERN, LEGACY):
            rates = await bench.compare(ports, call, era=era)
            versus(f"tools/call, 50 entitlements, {era}", rates, "small", "bare", 0.9)
            versus("  the same", rates, "small", "JWTVerifier", 1)
            versus("  with 1,000 policies, 200 tools, 1,000 tenants", rates, "large", "small", 0.9)
            rates = await bench.compare(ports, novel_call, era=era)
            versus("  with arguments that never repeat", rates, "small", "bare", 0.9)
            versus("    the same", rates, "small", "JWTVerifier", 1)
            versus(
                "    with 1,000 policies, 200 tools, 1,000 tenants", rates, "large", "small", 0.9
            )
        both = {"bare": ports["bare"], "ours": ports["small"]}
        rates = await bench.compare(both, get_rows, at_once=1)
        versus("a call that returns 10,000 rows, all kept", rates, "ours", "bare", 0.75)
        replies = [
            await (await Connection.open(port, bench.token())).request(
                "tools/call", {"name": "rows"}
            )
            for port in both.values()
        ]
        assert json.loads(replies[0]) == json.loads(replies[1])


async def latency(connection, send, token=None):
    connection.token = token() if token else connection.token
    started = time.perf_counter()
    await send(connection)
    return (time.perf_counter() - started) * 1000


async def lists():
    with Bench() as bench:
        ports = {"bare": bench.start(200), "ours": bench.protected(200)}
        versus(
            "tools/list, 100 of 200 visible",
            await bench.compare(ports, list_tools, at_once=2),
            "ours",
            "bare",
            1,
        )
        firsts = itertools.count()  # other entitlements each time, so that no Plan is shared
        tokens = {"bare": None, "ours": lambda: bench.token(first=next(firsts))}
        contenders = {
            name: partial(
                latency, await Connection.open(port), partial(list_tools, name), tokens[name]
            )
            for name, port in ports.items()
        }
        ms = await interleaved(contenders, 41)
        ratio = ms["ours"] / ms["bare"]
        report(
            "  a new caller's first list, with verification",
            f"{ms['ours']:.1f} ms",
            f"bare {ms['bare']:.1f} ms",
            ratio,
            "< 2",
            ratio < 2,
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
                101,
            )
            report(
                f"a new token's first call, {' + '.join(verify)}",
                f"{ms['cold']:.2f} ms",
                f"warm {ms['warm']:.2f} ms",
                ms["cold"] / ms["warm"],
            )


async def scaling():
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
        await asyncio.sleep(8)  # the workers listen before they have started
        token = bench.token()

        async def measure(ports):
            connections = []
            # Each is opened while the others are busy, or one idle worker would accept them all.
            for number in range(16):
                busy = asyncio.create_task(throughput(list(connections), partial(call, ""), 0.02))
                await asyncio.sleep(0.005)
                connections.append(await Connection.open(ports[number % len(ports)], token))
                await busy
            rate = await throughput(connections, partial(call, ""), 0.6)
            for connection in connections:
                connection.close()
            return rate

        rates = await interleaved(
            {name: partial(measure, ports) for name, ports in layouts.items()}, 9
        )
        for name in list(layouts)[1:]:
            versus(f"tools/call, {name}", rates, name, "1 worker")


async def memory():
    with Bench() as bench:
        secret, sizes = "s" * 32, []
        port = bench.protected(shared_secret=secret)
        connections = [await Connection.open(port) for _ in range(4)]
        standard = {"iss": bench.provider.issuer, "aud": RESOURCE, "exp": time.time() + 3600}

        async def visit(connection, numbers):
            for number in numbers:
                claims = workload.claims(49, first=number % 5000)
                claims["entitlements"]["applications"]["app-7"] = ["write"]
                connection.token = jwt.encode(
                    {**standard, "sub": f"user-{number}", **claims}, secret
                )
                await call("", connection)

        for start in range(0, 100_000, 25_000):
            numbers = iter(range(start, start + 25_000))
            await asyncio.gather(*(visit(connection, numbers) for connection in connections))
            sizes.append(
                int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(bench.process.pid)]))
                / 1024
            )
        level = sizes[-1] < 300 and sizes[-1] < sizes[1] * 1.05
        report(
            "memory after 100,000 distinct tokens",
            f"{sizes[-1]:.0f} MB",
            f"after 50,000: {sizes[1]:.0f} MB",
            sizes[-1] / sizes[1],
            "< 300 MB",
            level,
        )
