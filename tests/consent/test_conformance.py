"""The MCP conformance suite's scenarios for an authorization server."""

import asyncio
import json
import re

import pytest

from tests.consent.flow import REGISTRATION
from tests.harness import NODE, free_port, need_node_package


@pytest.fixture
def suite(tmp_path):
    """It imports `fs.globSync`, which Node 20 lacks, for a command that is not run here."""
    package = need_node_package("conformance-next")
    (tmp_path / "suite").mkdir()
    (tmp_path / "package.json").symlink_to(package / "package.json")
    (tmp_path / "node_modules").symlink_to(NODE / "node_modules")
    script = tmp_path / "suite" / "index.mjs"
    script.write_text(
        re.sub(r"globSync as \w+,", "", (package / "dist/index.js").read_text(), count=1)
    )
    return script


@pytest.mark.slow
@pytest.mark.parametrize("is_registered", [False, True], ids=["listed", "registered"])
async def test_every_check_passes(flow, suite, era, is_registered):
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
        "node", suite, "authorization", *flags, stdout=asyncio.subprocess.PIPE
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
