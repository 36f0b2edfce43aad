import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from mcp.server import MCPServer

from relayauth import RelayAuth
from relayauth.errors import RelayAuthError
from tests.harness import (
    LEGACY,
    MODERN,
    RESOURCE,
    ROOT,
    Wire,
    free_port,
    running,
    serve_command,
    write_project,
)
from tests.servers import DEVELOPER, MAPPING, MODEL, permit

SERVER = "from fastmcp import FastMCP\nmcp = FastMCP('test')\n@mcp.tool\ndef act(port: int): ...\n"


@pytest.fixture
def project(tmp_path, identity_provider, monkeypatch):
    def write(policies="", server=SERVER, **config):
        (tmp_path / "server.py").write_text(server)
        tenants = {"acme": {"issuer": identity_provider.issuer, **MAPPING}}
        return write_project(
            tmp_path,
            {
                "resource": RESOURCE,
                "server": "server.py:mcp",
                "tenants": tenants,
                **MODEL,
                **config,
            },
            policies,
        )

    monkeypatch.chdir(tmp_path)
    return write


@pytest.mark.slow
def test_help_does_not_import_fastmcp():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "relayauth", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "whoami" in done.stdout
    assert not {"fastmcp", "cedarpy", "httpx"} & {
        line.split("|")[-1].strip() for line in done.stderr.splitlines()
    }


def test_bad_usage_and_a_missing_file_exit_with_2(command, project):
    assert command("sevre").code == command("serve", "--port", "0").code == 2
    assert (
        command("serve").err
        == "relayauth.yaml: there is no such file; give the config, such as relayauth.yaml\n"
    )


def test_serve_reports_every_fault_at_once(command, project):
    project(permit("act", "context.input.prot == 1") + "permit (", tools={"atc": {}}, audti="x")
    outcome = command("serve")
    assert outcome.code == 2
    assert [line.split(":")[0] for line in outcome.err.splitlines()] == [
        "cedar/policies.cedar"
    ] * 2 + ["relayauth.yaml"] * 2
    project(permit("atc"))
    assert (outcome := command("serve", "--port", 1)).code == 2
    assert "Traceback" not in outcome.err


@pytest.mark.parametrize(
    ("server", "expected"),
    [
        ("import absent_module\n", "server.py:1: importing the server failed"),
        ("\nx = (\n", "server.py:2: importing"),
        (SERVER.replace("mcp = ", "app = ").replace("@mcp", "@app"), 'it has "app"'),
    ],
)
def test_a_server_that_does_not_load_is_named(command, project, server, expected):
    project(server=server)
    assert expected in command("schema").err


def test_a_port_in_use_is_named(command, project):
    project()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        outcome = command("serve", "--port", taken.getsockname()[1])
    assert (outcome.code, "cannot listen on 127.0.0.1" in outcome.err) == (2, True)


def test_the_committed_schema_is_what_the_command_prints(command):
    assert (
        command("schema", ROOT / "examples/firewall/relayauth.yaml").out
        == (ROOT / "cedar/schema.cedarschema").read_text()
    )


def test_whoami_shows_each_check_the_caller_and_what_was_missing(
    command, project, identity_provider
):
    project(scopes={"connect": "mcp:access"})
    token = identity_provider.token("user-1", audience=RESOURCE, scopes="a", **DEVELOPER)
    outcome = command("whoami", stdin=f"Authorization: Bearer {token}\r\n".encode("utf-16"))
    assert outcome.code == 0
    for line in (
        "tenant acme",
        "passed signature",
        "passed revocation",
        "in force developer, viewer",
        "entitlement applications: app-alpha (read, write)",
        "missing groups: no claim groups",
        "missing connect scopes: mcp:access, so every request gets 403",
    ):
        assert line in " ".join(outcome.out.split())
    report = json.loads(command("whoami", "--json", stdin=token).out)
    assert (report["roles"], report["entitlements"]) == (["developer"], DEVELOPER["entitlements"])
    refused = command("whoami", stdin=identity_provider.token("user-1", audience="other"))
    assert (
        refused.code,
        f'audience: the token is for "other", and must be for "{RESOURCE}"' in refused.out,
    ) == (1, True)
    identity_provider.close()
    assert json.loads(command("whoami", "--json", stdin=token).out)["reason"] == "unavailable"
    assert command("whoami").code == 2


@pytest.mark.slow
async def test_the_demo_can_be_kept_running_and_stops_cleanly(tmp_path, http):
    command = [sys.executable, "-m", "relayauth", "demo", "--keep"]
    with subprocess.Popen(
        command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as demo:
        try:
            lines = []
            while not "".join(lines[-2:-1]).startswith("developer after a step-up"):
                line = demo.stdout.readline()
                assert line, demo.stderr.read()
                lines.append(line.rstrip())
            url = next(line for line in lines if line.startswith("Still serving")).split()[2]
            for era in (MODERN, LEGACY):
                other, developer = (
                    Wire(http, url, lines[lines.index(label) + 1], era)
                    for label in ("other-tenant", "developer")
                )
                assert (await other.call("list_firewall_rules")).data[0]["tenant"] == "globex"
                rule = {"app_name": "app-alpha", "source": "10.0.0.0/8", "port": 443}
                call = ("add_firewall_rule", rule | {"environment": "production"})
                assert "firewall:production" in (await developer.call(*call)).challenge
                assert (await Wire(http, url, lines[-1], era).call(*call)).ok
        finally:
            demo.send_signal(signal.SIGINT)
        assert (demo.communicate()[1], demo.returncode) == ("", 0)
    assert "denied: You do not have entitlements for application app-gamma" in "\n".join(lines)
    assert list(tmp_path.iterdir()) == []


SLOW = """
import asyncio, os, signal
from fastmcp import FastMCP
mcp = FastMCP("test")
@mcp.tool
async def act() -> str:
    os.kill(os.getpid(), signal.SIGTERM)
    await asyncio.sleep(0.5)
    return "done"
"""


@pytest.mark.slow
async def test_a_running_call_finishes_after_sigterm(project, identity_provider, http):
    port, token = free_port(), identity_provider.token("user-1", audience=RESOURCE)
    with running(serve_command(project(permit("act"), SLOW), port), port) as server:
        assert (
            await Wire(http, f"http://127.0.0.1:{port}/mcp", token, MODERN).call("act")
        ).text == "done"
        assert server.wait(60) == 0


@pytest.mark.parametrize("given", ["cedar", "cedar/policies.cedar", "absent.yaml"])
def test_a_path_that_is_not_the_config_is_named_as_such(command, project, given):
    project()
    outcome = command("check", given)
    assert (outcome.code, "give the config" in outcome.out) == (2, True)


def test_the_sdks_own_server_is_told_what_to_do(project, command):
    config = project(permit("act"), "from mcp.server import MCPServer\nmcp = MCPServer('own')")
    advice = "this is a MCPServer from mcp. Build it with FastMCP"
    assert advice in command("check", config).out
    with pytest.raises(RelayAuthError, match=advice):
        RelayAuth.from_file(config).protect(MCPServer("own"))


@pytest.mark.slow
def test_fastmcp_inspect_is_told_why_it_sees_no_tools(project):
    protects = "from relayauth import RelayAuth\nRelayAuth.from_file().protect(mcp)"
    folder = project(permit("act"), SLOW + protects).parent
    inspect = [Path(sys.executable).with_name("fastmcp"), "inspect", "server.py:mcp"]
    quiet = os.environ | {"FASTMCP_CHECK_FOR_UPDATES": "off"}
    done = subprocess.run(inspect, cwd=folder, env=quiet, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("Run relayauth schema")) == (0, 1)


@pytest.mark.slow
def test_a_name_that_the_terminal_cannot_show_is_escaped(project):
    check = [sys.executable, "-m", "relayauth", "check", project(permit("é"), SLOW)]
    done = subprocess.run(
        check, env=os.environ | {"PYTHONIOENCODING": "ascii"}, capture_output=True
    )
    assert (done.returncode, b'no action "\\xe9"' in done.stdout) == (2, True)


@pytest.mark.slow
def test_a_crash_does_not_exit_as_a_finding_does():
    crashing = "from relayauth import cli; cli.run = lambda: {}['key']; cli.main()"
    done = subprocess.run([sys.executable, "-c", crashing], capture_output=True, text=True)
    assert (done.returncode, done.stderr.splitlines()[-1]) == (2, "KeyError: 'key'")
