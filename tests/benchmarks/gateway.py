"""Tool calls through the gateway, and through FastMCP's bare proxy.

The upstream and each proxy run in a process of their own on loopback. The gateway does all of its
work: it verifies a token, validates arguments, asks Cedar, filters rows and writes the audit log.
"""

import json

from fastmcp import FastMCP
from fastmcp.server.providers.proxy import FastMCPProxy, StatefulProxyClient

from tests.benchmarks.serving import Bench, versus
from tests.harness import LEGACY, MODERN, RESOURCE, write_project

CALLERS = 8
ROWS = [{"id": f"page-{number}", "space": "public"} for number in range(10)]
POLICIES = """
permit (principal in Role::"developer", action == Action::"search", resource)
when { context.input.limit <= 100 && context.input.text != "salaries" };
permit (principal, action == Action::"row:view", resource) when { resource.space == "public" };
"""


def upstream():
    server = FastMCP("wiki")

    @server.tool
    async def search(text: str, limit: int = 10) -> dict:
        return {"text": text, "pages": ROWS[:limit]}

    return server


def kept_session(url):
    """Not FastMCP's default, and unsafe between callers, but the harder one to match."""
    shared = StatefulProxyClient(url, mode="auto", forward_incoming_headers=False)
    return FastMCPProxy(client_factory=lambda: shared)


def contenders(bench):
    url = f"http://127.0.0.1:{bench.start([f'{__name__}:upstream'])}/mcp"
    config = {
        "resource": RESOURCE,
        "audit": "audit.jsonl",
        "tenants": {"acme": {"issuer": bench.provider.issuer}},
        "principal": {"roles": {"developer": []}},
        "entities": {"Page": {"attributes": {"space": "String"}}},
        "upstreams": {"wiki": {"url": url, "prefix": False}},
        "tools": {"search": {"rows": {"entity": "Page", "at": "pages"}}},
    }
    return {
        "ours": (["fastmcp:FastMCP"], str(write_project(bench.folder / "wiki", config, POLICIES))),
        "kept session": ([f"{__name__}:kept_session", url], "bare"),
    }


async def ask(connection, _caller, number):
    arguments = {"text": str(number)}
    reply = await connection.request("tools/call", {"name": "search", "arguments": arguments})
    assert json.loads(reply)["result"]["structuredContent"] == arguments | {"pages": ROWS}, reply


async def gateway():
    with Bench() as bench:
        both = contenders(bench)
        (_, url), _ = both["kept session"]
        default = (["fastmcp.server:create_proxy", url], "bare")
        servers, tokens = bench.start_all(both | {"default proxy": default}), bench.tokens(CALLERS)
        await bench.refused(servers["ours"], "search", {"text": "salaries"})
        for era in (MODERN, LEGACY):
            rates = await bench.in_turn(servers, ask, tokens, era, seconds=0.25, rounds=15)
            versus(f"gateway, {era}", rates, *servers)
