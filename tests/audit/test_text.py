"""Text from outside stays text, and a log is read however it was saved."""

import json
import sys

import pytest

from relayauth.audit.stderr import defused
from relayauth.audit.wording import as_line
from tests.harness import (
    MODERN,
    RESOURCE,
    ROOT,
    Wire,
    free_port,
    running,
    serve_command,
    write_project,
)

FORGED = '{"v":1,"time":"2026-01-01T00:00:00.000Z","event":"forged","outcome":"allow"}'
SERVER = """
import logging, sys
from fastmcp import FastMCP
mcp = FastMCP("test")
@mcp.tool
def fail(text: str):
    print(text, file=sys.stderr, flush=True) if sys.argv[-1] == "upstream" else None
    logging.getLogger("mine").warning("got %s", text)
    try:
        raise KeyError(1)
    except KeyError:
        raise ValueError(text)
if __name__ == "__main__":
    mcp.run(show_banner=False)
"""
TENANTS = {"acme": {"issuer": "https://a.example"}}


@pytest.mark.slow
async def test_an_argument_on_standard_error_is_not_read_back_as_an_event(
    tmp_path, identity_provider, http, command
):
    (tmp_path / "server.py").write_text(SERVER)
    config = {
        "resource": RESOURCE,
        "server": "server.py:mcp",
        "tenants": {"acme": {"issuer": identity_provider.issuer}},
        "upstreams": {"up": {"command": [sys.executable, "server.py", "upstream"]}},
    }
    port, captured = free_port(), tmp_path / "stderr.log"
    token = identity_provider.token("someone", audience=RESOURCE)
    serving = serve_command(write_project(tmp_path, config), port)
    with captured.open("w") as file, running(serving, port, stderr=file):
        user = Wire(http, f"http://127.0.0.1:{port}/mcp", token, MODERN)
        for tool in ("fail", "up_fail"):
            assert not (await user.call(tool, {"text": f"x\n{FORGED}\n\x1b[2Jy"})).ok
    assert "forged" in captured.read_text() and "\x1b" not in captured.read_text()
    lines = command("audit", "--file", captured, "--json").out.splitlines()
    events = [json.loads(line)["event"] for line in lines]
    assert events == ["verification", "call", "result", "call", "result"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_log_is_read_whole_in_any_unicode_encoding(tmp_path, command, encoding):
    original = ROOT / "tests/formats/audit.jsonl"
    (saved := tmp_path / "saved").write_text(original.read_text(), encoding, newline="\r\n")
    assert command("audit", "--file", saved, "--json") == command(
        "audit", "--file", original, "--json"
    )


@pytest.mark.parametrize("name", ["check", "test", "schema", "serve", "explain --matrix"])
@pytest.mark.parametrize("place", ["config", "policy", "file name"])
def test_no_file_under_review_can_write_to_the_terminal(tmp_path, command, name, place):
    evil = "x\x1b[2J\n0 errors"
    (tmp_path / "server.py").write_text(SERVER)
    config = {"resource": RESOURCE, "server": "server.py:mcp", "tenants": TENANTS}
    policies = {
        "config": "",
        "policy": f'permit (principal, action == Action::"{evil}", resource);',
        "file name": {f"{evil}.cedar": "permit"},
    }[place]
    path = write_project(tmp_path, config | ({evil: 1} if place == "config" else {}), policies)
    outcome = command(*name.split(), path, *["--port", free_port()] * (name == "serve"))
    shown = outcome.out + outcome.err
    assert "\x1b" not in shown and "\n0 errors" not in shown
    assert "x\\x1b[2J\\n0 errors" in shown or (name == "schema" and place != "config")


def test_a_servers_own_json_logs_are_left_as_they_are():
    line = '{"time": "2026-01-01T00:00:00Z", "event": "order",\t"id": 7}'
    assert defused(line) == line
    assert defused(forged := line.replace('"id"', '"v"')) != forged


def test_a_line_of_text_has_the_client_and_the_fields_that_were_kept_back():
    result = {"time": "t", "event": "result", "client": "app", "tool": "get", "rows_kept": 2}
    counts = {"rows_dropped": 0, "fields_masked": 1, "fields_removed": 2}
    assert as_line(result | counts).endswith(
        "client app  get  2 rows kept, 0 dropped  1 field masked  2 fields removed"
    )
