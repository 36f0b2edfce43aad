"""The CPU that a tool call costs the gateway, ToolHive's gateway, and FastMCP's bare proxy.

The upstream and each contender run in a process of their own on loopback, and only the contender's
CPU time is counted. relayauth and ToolHive each verify a JWT, ask Cedar about the caller's role and
the arguments, and write an audit file. FastMCP's proxy does none of that.
"""

import asyncio
import json
import os
import subprocess
import sys
import time
from functools import partial

from fastmcp import FastMCP
from fastmcp.client.transports import StdioTransport
from fastmcp.server.providers.proxy import FastMCPProxy, StatefulProxyClient

from tests.benchmarks.load import Connection, interleaved, report
from tests.benchmarks.serving import Bench, Server
from tests.harness import LEGACY, MODERN, RESOURCE, ROOT, free_port, running, write_project

TOOLHIVE = ROOT / ".providers" / "vmcp-0.47.0"
CALLERS, ROUNDS = 8, 15
ROWS = [{"id": f"page-{number}", "space": "public"} for number in range(10)]
POLICIES = """
permit (principal in Role::"developer", action == Action::"search", resource)
when { context.input.limit <= 100 && context.input.text != "salaries" };
"""
ROW_POLICY = 'permit (principal, action == Action::"row:view", resource) when { resource.space == "public" };'
TOOLHIVE_POLICY = """
permit (principal, action == Action::"call_tool", resource == Tool::"search")
when { principal.claim_roles.contains("developer") }
unless {
    (context has arg_limit && context.arg_limit.greaterThan(decimal("100.0"))) ||
    (context has arg_text && context.arg_text == "salaries")
};
"""
STDIO = [
    sys.executable,
    "-c",
    f"import sys; sys.path.insert(0, {str(ROOT)!r}); from {__name__} import upstream;"
    "upstream().run(show_banner=False, log_level='error')",
]


def upstream():
    server = FastMCP("wiki")

    @server.tool
    async def search(text: str, limit: int = 10) -> dict:
        return {"text": text, "pages": ROWS[:limit]}

    return server


def kept_session(url):
    """Not FastMCP's default, and unsafe between callers, but the harder one to match."""
    target = StdioTransport(STDIO[0], STDIO[1:]) if url == "stdio" else url
    shared = StatefulProxyClient(target, mode="auto", forward_incoming_headers=False)
    return FastMCPProxy(client_factory=lambda: shared)


def ours(bench, name, reached_by, *, with_rows=False):
    config = {
        "resource": RESOURCE,
        "audit": "audit.jsonl",
        "tenants": {"acme": {"issuer": bench.provider.issuer}},
        "principal": {"roles": {"developer": []}},
        "upstreams": {"wiki": {**reached_by, "prefix": False}},
    }
    if with_rows:
        config["entities"] = {"Page": {"attributes": {"space": "String"}}}
        config["tools"] = {"search": {"rows": {"entity": "Page", "at": "pages"}}}
    policies = POLICIES + (ROW_POLICY if with_rows else "")
    return ["fastmcp:FastMCP"], str(write_project(bench.folder / name, config, policies))


def start_toolhive(bench, url, **tuning):
    """With static backends it needs no container engine."""
    provider = {"issuer": bench.provider.issuer, "clientId": "gateway", "audience": RESOURCE}
    provider |= {"jwksAllowPrivateIp": True, "insecureAllowHttp": True}
    config = {
        "name": "benchmark",
        "groupRef": "default",
        "backends": [{"name": "wiki", "url": url, "transport": "streamable-http"}],
        "incomingAuth": {
            "type": "oidc",
            "oidc": provider,
            "authz": {"type": "cedar", "policies": [TOOLHIVE_POLICY]},
        },
        "outgoingAuth": {"source": "inline", "default": {"type": "unauthenticated"}},
        "aggregation": {
            "conflictResolution": "priority",
            "conflictResolutionConfig": {"priorityOrder": ["wiki"]},
        },
        "audit": {"enabled": True, "logFile": str(bench.folder / "toolhive-audit.jsonl")},
    }
    (path := bench.folder / "toolhive.yaml").write_text(json.dumps(config))
    command = [
        TOOLHIVE,
        "serve",
        "--config",
        path,
        "--host",
        "127.0.0.1",
        "--port",
        port := free_port(),
    ]
    env = {"PATH": os.environ["PATH"], "HOME": str(bench.folder), "GOGC": "800", **tuning}
    env["TOOLHIVE_SKIP_UPDATE_CHECK"] = "true"
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    bench.processes[port] = bench.enter_context(running(command, port, env=env, **quiet))
    return Server(port, "toolhive")


def cpu_seconds(process):
    """Of all of its threads, and of none of its children. This is `clock_getcpuclockid` on Linux."""
    return time.clock_gettime((~process.pid << 3) | 2)


async def search(connection, text):
    arguments = {"text": text, "limit": 10}
    return await connection.request("tools/call", {"name": "search", "arguments": arguments})


async def cpu_of_a_call(process, connections, seconds=0.4):
    """In milliseconds, while each caller keeps one call under way."""
    calls, started, used = 0, time.perf_counter(), cpu_seconds(process)

    async def keep_calling(connection):
        nonlocal calls
        while time.perf_counter() - started < seconds:
            calls += 1
            reply = await search(connection, text := f"{started} {calls}")
            answer = json.loads(reply)["result"]["structuredContent"]
            assert answer == {"text": text, "pages": ROWS}, reply

    await asyncio.gather(*map(keep_calling, connections))
    return (cpu_seconds(process) - used) / calls * 1000


async def compare(bench, servers, era):
    contenders = {}
    for name, server in servers.items():
        tokens = [None] * CALLERS if server.protection == "bare" else bench.tokens(CALLERS)
        connections = [await Connection.open(server.port, token, era) for token in tokens]
        for connection in connections:
            bench.callback(connection.close)
        if server.protection != "bare":
            await is_refused(connections[0])
        contenders[name] = partial(cpu_of_a_call, bench.processes[server.port], connections)
    return await interleaved(contenders, ROUNDS)


async def is_refused(connection):
    """Shows that what is about to be timed does authorize."""
    arguments = {"text": "salaries", "limit": 10}
    call = connection.prepare("tools/call", {"name": "search", "arguments": arguments})
    reply = await connection.send(call, ("200", "403"))
    assert b"page-1" not in reply, reply


def over(work, ms, name, baseline):
    ratio = ms[name].over(ms[baseline])
    report(work, f"{ms[name]:.2f} ms", f"{baseline} {ms[baseline]:.2f} ms", ratio)


async def gateway():
    with Bench() as bench:
        url = f"http://127.0.0.1:{bench.start([f'{__name__}:upstream'])}/mcp"
        servers = bench.start_all(
            {
                "ours": ours(bench, "plain", {"url": url}),
                "ours with rows": ours(bench, "rows", {"url": url}, with_rows=True),
                "proxy": ([f"{__name__}:kept_session", url], "bare"),
            }
        )
        servers["ToolHive"] = start_toolhive(bench, url)
        servers["on 1 thread"] = start_toolhive(bench, url, GOMAXPROCS="1")
        for era in (MODERN, LEGACY):
            ms = await compare(bench, servers, era)
            over(f"gateway, CPU of a call, {era}", ms, "ours", "ToolHive")
            over("  the same", ms, "ours", "on 1 thread")
            over("  the same", ms, "ours", "proxy")
            over("  with a row filter", ms, "ours with rows", "ours")


async def gateway_stdio():
    with Bench() as bench:
        servers = bench.start_all(
            {
                "ours": ours(bench, "stdio", {"command": STDIO}),
                "proxy": ([f"{__name__}:kept_session", "stdio"], "bare"),
            }
        )
        for era in (MODERN, LEGACY):
            ms = await compare(bench, servers, era)
            over(f"gateway to stdio, CPU of a call, {era}", ms, "ours", "proxy")
