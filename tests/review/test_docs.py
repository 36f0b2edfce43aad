"""docs/reference/review.md is carried out: its edits are made, and its commands must print what it shows."""

import asyncio
import json
import re
import shlex
import shutil
import socket
import subprocess

import pytest

from relayauth.config.load import load_settings
from relayauth.loading.server import protected_server
from tests.harness import MODERN, ROOT, Wire, serving
from tests.review.projects import commit, edit

PAGE = (ROOT / "docs/reference/review.md").read_text("utf-8")
BLOCKS = re.findall(r"(?ms)^```(\w+)\n(.*?)^```", PAGE)
CONFIG = "examples/firewall/relayauth.yaml"


def checkout(folder):
    for name in ("cedar", "examples/firewall"):
        ignored = shutil.ignore_patterns(".*", "__pycache__")
        shutil.copytree(ROOT / name, folder / name, ignore=ignored)
    commit(folder)


def apply(folder, block):
    name, *lines = block.splitlines()
    old, new = ("\n".join(line[1:] for line in lines if line[0] == sign) for sign in "-+")
    edit(folder / name.removeprefix("--- "), old, new)


def transcript(command, block):
    shown = ""
    for line in re.findall(r"(?m)^\$ (.*)", block):
        program, *arguments = shlex.split(line)
        shown += f"$ {line}\n"
        if program == "relayauth":
            outcome = command(*arguments)
            shown += outcome.err + outcome.out
        else:
            subprocess.run([program, *arguments], check=True)
    return shown


async def shadow_line(folder, provider, http, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as listener, monkeypatch.context() as patch:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/mcp"
        patch.setenv("FIREWALL_URL", url)
        patch.setenv("ACME_ISSUER", provider.issuer)
        settings = load_settings(folder / CONFIG)
        claims = {"roles": "developer", "entitlements": {"applications": {"app-alpha": "write"}}}
        token = provider.token("u-1", audience=url, scopes="mcp:access firewall:write", **claims)
        async with serving(protected_server(settings)[0].http_app(), listener):
            arguments = {"app_name": "app-alpha", "port": 23, "source": "10.0.0.0/8"}
            reply = await Wire(http, url, token, MODERN).call("add_firewall_rule", arguments)
    assert "Telnet" in reply.text
    lines = map(json.loads, settings.audit.read_text().splitlines())
    return next(line for line in lines if line["event"] == "shadow")


@pytest.mark.slow
async def test_the_page_shows_real_output(tmp_path, command, identity_provider, http, monkeypatch):
    checkout(tmp_path)
    monkeypatch.chdir(tmp_path)
    for kind, block in BLOCKS:
        if kind == "diff":
            apply(tmp_path, block)
        elif kind == "console":
            assert await asyncio.to_thread(transcript, command, block) == block
        elif kind == "json":
            line = await shadow_line(tmp_path, identity_provider, http, monkeypatch)
            assert json.loads(block).items() <= line.items()
        elif block.startswith("callers:"):
            cases = tmp_path / "cedar/firewall.test.yaml"
            kept = cases.read_text()
            cases.write_text(block)
            assert (await asyncio.to_thread(command, "test", CONFIG)).code == 0
            cases.write_text(kept)
    assert {kind for kind, _ in BLOCKS} == {"diff", "console", "json", "yaml"}
