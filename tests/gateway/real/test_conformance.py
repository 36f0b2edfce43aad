"""The MCP conformance suite cannot tell an all-permitting gateway from the server behind it."""

import asyncio
import json

import pytest
from fastmcp import FastMCP

from tests.gateway.real import conformance_upstream
from tests.harness import need_node_package


async def run_suite(url, folder):
    script = need_node_package("@modelcontextprotocol/conformance") / "dist" / "index.js"
    arguments = ["server", "--url", url, "--suite", "all", "--output-dir", folder]
    process = await asyncio.create_subprocess_exec(
        "node", script, *arguments, stdout=asyncio.subprocess.DEVNULL
    )
    try:
        await asyncio.wait_for(process.wait(), 300)
    finally:
        if process.returncode is None:
            process.kill()
    checks = [one for path in folder.rglob("checks.json") for one in json.loads(path.read_text())]
    return {one["id"]: (one["status"], one.get("errorMessage")) for one in checks}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mcp.shared.exceptions.MCPDeprecationWarning")
async def test_the_server_scenarios_give_the_same_results_through_the_gateway(modern_site, peers):
    site, server = modern_site, conformance_upstream.build()
    upstream = await peers(lambda: server.http_app(host_origin_protection=True))

    def with_a_token(gateway):
        """The suite cannot send one, so this relay before the gateway adds it."""
        app, header = gateway.http_app(), (b"authorization", f"Bearer {site.token()}".encode())

        async def relay(scope, receive, send):
            await app({**scope, "headers": [*scope.get("headers", ()), header]}, receive, send)

        return relay

    upstreams = {"suite": {"url": upstream.url, "prefix": False}}
    await site.start(
        FastMCP("gateway", dereference_schemas=False), app=with_a_token, upstreams=upstreams
    )
    direct = await run_suite(upstream.url, site.folder / "direct")
    through = await run_suite(site.url, site.folder / "through")
    assert through == direct
    statuses = [status for status, _ in direct.values()]
    assert "FAILURE" not in statuses, direct
    assert statuses.count("SUCCESS") >= 40
    assert {line["outcome"] for line in site.audit("call")} == {"allow"}
