"""The MCP conformance suite scores a server alike when it is bare, guarded, or behind the gateway."""

import asyncio
import json
import re

import pytest
from fastmcp import FastMCP
from ruamel.yaml import YAML

from relayauth.hooks.server import RELEASE
from tests.gateway.real import conformance_upstream
from tests.harness import MODERN

NEED_ROOTS = {
    "input-required-result-basic-list-roots",
    "input-required-result-multiple-input-requests",
}
"""The gateway never tells an upstream of a client's roots."""


async def run_suite(script, url, era, folder):
    """By scenario, the status of each of its checks."""
    arguments = ["server", "--url", url, "--requirements", era, "--output-dir", folder]
    process = await asyncio.create_subprocess_exec(
        "node", script, *arguments, stdout=asyncio.subprocess.DEVNULL
    )
    try:
        await asyncio.wait_for(process.wait(), 300)
    finally:
        if process.returncode is None:
            process.kill()
            await process.wait()
    return {
        re.sub(r"^server-|-\d{4}-\d\d-\d\dT.*", "", path.parent.name): {
            (check["id"], check["status"])
            for check in json.loads(path.read_text())
            if check["status"] != "INFO"
        }
        for path in folder.rglob("checks.json")
    }


def failed(scores):
    return {
        name for name, checks in scores.items() if any(status == "FAILURE" for _, status in checks)
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mcp.shared.exceptions.MCPDeprecationWarning")
@pytest.mark.parametrize("place", ["guarded", "behind the gateway"])
async def test_the_server_scores_as_it_does_bare(site, peers, conformance_suite, place):
    if site.era == MODERN and RELEASE < (4, 2, 6):
        pytest.skip("this FastMCP has no subscriptions/listen, which the suite requires")

    def bare():
        return conformance_upstream.build().http_app(host_origin_protection=True)

    def with_a_token(server):
        """The suite cannot send one, so this layer before the server adds it."""
        app, header = server.http_app(), (b"authorization", f"Bearer {site.token()}".encode())

        async def adding(scope, receive, send):
            await app({**scope, "headers": [*scope.get("headers", ()), header]}, receive, send)

        return adding

    if place == "guarded":
        await site.start(conformance_upstream.build(), app=with_a_token)
    else:
        upstreams = {"suite": {"url": (await peers(bare)).url, "prefix": False}}
        gateway = FastMCP("gateway", dereference_schemas=False)
        await site.start(gateway, app=with_a_token, upstreams=upstreams)
    direct = await run_suite(
        conformance_suite, (await peers(bare)).url, site.era, site.folder / "a"
    )
    through = await run_suite(conformance_suite, site.url, site.era, site.folder / "b")

    requirements = conformance_suite.parent.parent / "requirements" / f"{site.era}.yaml"
    required = set(YAML(typ="safe").load(requirements)["server"])
    assert required <= direct.keys() - failed(direct)
    expected_to_fail = NEED_ROOTS & required if place == "behind the gateway" else set()
    assert failed(through) & required == expected_to_fail
    alike = {name for name in direct if not name.startswith("tasks-")} - expected_to_fail
    assert {name: through[name] for name in alike} == {name: direct[name] for name in alike}
    assert "allow" in {line["outcome"] for line in site.audit("call")}
