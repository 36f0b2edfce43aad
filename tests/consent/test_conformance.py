"""The MCP conformance suite's scenarios for an authorization server."""

import asyncio
import json

import pytest

from tests.consent.flow import REGISTRATION
from tests.harness import free_port


@pytest.mark.slow
@pytest.mark.parametrize("is_registered", [False, True], ids=["listed", "registered"])
async def test_every_check_passes(flow, conformance_suite, era, is_registered):
    await flow.start(
        {"registration": REGISTRATION["registration"] | {"document_hosts": "127.0.0.1:1"}}
    )
    client = (await flow.register()).json()["client_id"] if is_registered else "agent"
    options = {
        "url": flow.origin,
        "client-id": client,
        "resource": flow.site.resource,
        "port": free_port(),
        "spec-version": era,
        "output-dir": flow.site.folder / "results",
    }
    flags = [f"--{name}={value}" for name, value in options.items()]
    process = await asyncio.create_subprocess_exec(
        "node", conformance_suite, "authorization", *flags, stdout=asyncio.subprocess.PIPE
    )
    try:
        async with asyncio.timeout(120):
            async for line in process.stdout:
                if line.startswith(f"{flow.origin}/oauth/authorize".encode()):
                    page = await flow.sign_in(await flow.browser.get(line.decode().strip()))
                    await flow.browser.get((await flow.answer(page)).headers["location"])
            await process.wait()
    finally:
        if process.returncode is None:
            process.kill()
    found = options["output-dir"].rglob("checks.json")
    checks = {one["id"]: one for path in found for one in json.loads(path.read_text())}
    assert {"authorization-server-metadata", "authorization-code-grant"} <= checks.keys()
    assert [one for one in checks.values() if one["status"] != "SUCCESS"] == []
