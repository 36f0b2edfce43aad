"""Tool calls a second through the gateway, over those through FastMCP's bare proxy.

The upstream and each proxy run in a process of their own on loopback. The gateway does all of its
work: it verifies a token, validates arguments, asks Cedar, filters rows and writes the audit log.
"""

import asyncio
import json
import statistics
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import httpx2
from fastmcp import FastMCP
from fastmcp.server import create_proxy
from fastmcp.server.providers.proxy import FastMCPProxy, StatefulProxyClient

from relayauth.testing import IdentityProvider
from tests.harness import (
    LEGACY,
    MODERN,
    ROOT,
    Wire,
    free_port,
    running,
    serve_command,
    write_project,
)

CALLERS = 8
ROWS = [{"id": f"page-{number}", "space": "public"} for number in range(10)]
POLICIES = """
permit (principal in Role::"reader", action == Action::"search", resource)
when { context.input.limit <= 100 };
permit (principal, action == Action::"row:view", resource) when { resource.space == "public" };
"""
QUIET = {"transport": "http", "show_banner": False, "log_level": "warning"}


def serve(role, port, upstream=None):
    if role == "upstream":
        server = FastMCP("wiki")

        @server.tool
        async def search(text: str, limit: int = 10) -> dict:
            return {"text": text, "pages": ROWS[:limit]}

    elif role == "proxy":
        server = create_proxy(upstream)
    else:
        # Not FastMCP's default, and unsafe between callers, but the harder one to match.
        shared = StatefulProxyClient(upstream, mode="auto", forward_incoming_headers=False)
        server = FastMCPProxy(client_factory=lambda: shared)
    server.run(host="127.0.0.1", port=int(port), **QUIET)


def start(stack, folder, issuer):
    """The URL of each server, by its role."""
    ports = {role: free_port() for role in ("upstream", "proxy", "kept", "gateway")}
    urls = {role: f"http://127.0.0.1:{port}/mcp" for role, port in ports.items()}
    config = {
        "resource": urls["gateway"],
        "audit": "audit.jsonl",
        "tenants": {"acme": {"issuer": issuer}},
        "principal": {"roles": {"reader": []}},
        "entities": {"Page": {"attributes": {"space": "String"}}},
        "upstreams": {"wiki": {"url": urls["upstream"], "prefix": False}},
        "tools": {"search": {"rows": {"entity": "Page", "at": "pages"}}},
    }
    for role, port in ports.items():
        command = [sys.executable, "-m", "tests.benchmarks.gateway", role, port, urls["upstream"]]
        if role == "gateway":
            command = serve_command(write_project(folder, config, POLICIES), port)
        stack.enter_context(running(command, port, cwd=ROOT))
    del urls["upstream"]
    return urls


async def calls_a_second(wires, seconds):
    async def keep_calling(wire):
        done = 0
        while not done or time.perf_counter() < started + seconds:
            reply = await wire.call("search", {"text": str(done)})
            if not reply.ok or json.loads(reply.text) != {"text": str(done), "pages": ROWS}:
                sys.exit(f"{wire.url} gave a wrong reply: {reply.raw}")
            done += 1
        return done

    started = time.perf_counter()
    return sum(await asyncio.gather(*map(keep_calling, wires))) / (time.perf_counter() - started)


async def measure(urls, tokens, era, rounds, seconds):
    """Each role's rate in each round. The order turns, so that drift falls on all alike."""
    async with httpx2.AsyncClient(timeout=60, trust_env=False) as http:
        wires = {
            role: [Wire(http, url, token if role == "gateway" else None, era) for token in tokens]
            for role, url in urls.items()
        }
        rates, roles = {role: [] for role in urls}, list(urls)
        for role in roles:
            await calls_a_second(wires[role], seconds / 2)
        for turn in range(rounds):
            for role in roles[turn % len(roles) :] + roles[: turn % len(roles)]:
                rates[role].append(await calls_a_second(wires[role], seconds))
        return rates


def main(rounds=6, seconds=1.5):
    print(f"Gateway: calls a second from {CALLERS} callers, medians of {rounds} rounds")
    print(
        f"  {'':8}{'gateway':>9}{'bare proxy':>12}{'ratio':>7}{'one kept session':>18}{'ratio':>7}"
    )
    with ExitStack() as stack:
        provider = stack.enter_context(IdentityProvider())
        urls = start(
            stack, Path(stack.enter_context(tempfile.TemporaryDirectory())), provider.issuer
        )
        tokens = [
            provider.token(f"user-{number}", audience=urls["gateway"], roles=["reader"])
            for number in range(CALLERS)
        ]
        for title, era in (("modern", MODERN), ("legacy", LEGACY)):
            rates = asyncio.run(measure(urls, tokens, era, rounds, seconds))
            ours, bare, kept = (statistics.median(rates[r]) for r in ("gateway", "proxy", "kept"))
            line = f"{ours:9.0f}{bare:12.0f}{ours / bare:7.2f}{kept:18.0f}{ours / kept:7.2f}"
            print(f"  {title:8}{line}", flush=True)


if __name__ == "__main__":
    serve(*sys.argv[1:]) if sys.argv[1:] else main()
