import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import httpx2
import pytest

from tests.harness import ROOT, free_port, running, serve_command
from tests.review.projects import SERVER, edit


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def passes(command, config):
    for name in ("check", "test"):
        outcome = command(name, config, "--strict")
        assert outcome.code == 0, outcome.out + outcome.err


@pytest.mark.slow
def test_a_new_project_passes_serves_and_filters_for_its_client(tmp_path, command):
    assert command("init", "my server").code == 0
    config, port = tmp_path / "my server/relayauth.yaml", free_port()
    passes(command, config)
    edit(config, ":8000", f":{port}")
    with running(serve_command(config, port), port):
        client = [sys.executable, config.with_name("client.py")]
        shown = subprocess.run(client, capture_output=True, text=True, check=True).stdout
    viewer, admin = shown.split("admin has the tools")
    assert viewer == (
        "viewer has the tools ['list_notes']\n"
        "   {'id': 1, 'tenant': 'dev', 'private': False, 'text': 'Welcome'}\n"
    )
    assert "add_note" in admin and "Salaries" in admin and "Not ours" not in admin


def test_the_secret_is_random_and_for_its_owner_alone(tmp_path, command):
    assert [command("init", name).code for name in "ab"] == [0, 0]
    first, second = (tmp_path / name / "relayauth.yaml" for name in "ab")
    assert first.read_text() != second.read_text()
    assert "FOR DEVELOPMENT ONLY" in first.read_text()
    assert first.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("name", ["client.py", "server.py", "cedar/mine.cedar"])
def test_nothing_is_written_if_a_file_is_in_the_way(tmp_path, command, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    outcome = command("init")
    assert (outcome.code, name in outcome.err) == (2, True)
    assert [path.read_text() for path in tmp_path.rglob("*") if path.is_file()] == ["mine"]


@pytest.mark.parametrize("folder", [".", "auth"])
def test_an_existing_server_gives_its_tools(tmp_path, command, folder):
    extra = "@mcp.prompt\ndef greet(n: int): return ''\n"
    extra += "@mcp.resource('doc://{n}')\ndef doc(n: int): return ''\n"
    (tmp_path / "my app.py").write_text((SERVER + extra).replace("mcp = ", "app = mcp = "))
    assert command("init", folder, "--server", "my app.py:app").code == 0
    passes(command, tmp_path / folder / "relayauth.yaml")
    assert 'Action::"open_port"' in (tmp_path / folder / "cedar/policies.cedar").read_text()
    assert not (tmp_path / folder / "server.py").exists()


@pytest.mark.parametrize(
    ("server", "message"),
    [("none.py", "there is no Python file none.py"), ("app.py:mpc", 'did you mean "mcp"?')],
)
def test_a_server_that_cannot_be_loaded_leaves_nothing_behind(tmp_path, command, server, message):
    (tmp_path / "app.py").write_text(SERVER)
    outcome = command("init", "auth", "--server", server)
    assert (outcome.code, message in outcome.err) == (2, True)
    assert not (tmp_path / "auth").exists()


@pytest.mark.slow
def test_help_lists_the_commands_without_importing_fastmcp():
    code = "import sys; from relayauth import cli; cli.run(['--help']);"
    code += "print('fastmcp' in sys.modules)"
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert all(name in shown for name in ("init", "check", "test", "explain", "diff"))
    assert shown.endswith("False\n")


def answer_without_a_token(server):
    port = free_port()
    fastmcp = [Path(sys.executable).with_name("fastmcp"), "run", server, "--no-banner"]
    with running([*fastmcp, "--transport", "http", "--port", port], port):
        return httpx2.post(f"http://127.0.0.1:{port}/mcp", json={}, trust_env=False).status_code


@pytest.mark.slow
def test_the_new_server_is_protected_however_it_is_started(command):
    assert command("init", "new").code == 0
    assert answer_without_a_token("new/server.py") == 401


def test_the_new_server_is_reviewed_without_its_secrets(tmp_path, command):
    command("init")
    secret = 'issuer: development\n    client_id: us\n    client_secret: "${NOT_SET}"'
    edit(tmp_path / "relayauth.yaml", "issuer: development", secret)
    passes(command, "relayauth.yaml")


@pytest.mark.slow
def test_the_lines_that_init_asks_for_protect_an_existing_server(tmp_path, command):
    (server := tmp_path / "app.py").write_text(SERVER)
    advice = command("init", "auth", "--server", "app.py:mcp").out.split("\n\n")[2]
    server.write_text(f"{SERVER}\n{textwrap.dedent(advice)}\n")
    assert answer_without_a_token("app.py") == 401
    passes(command, "auth/relayauth.yaml")


def test_a_server_that_protects_itself_is_reviewed_under_the_config_that_is_named(
    tmp_path, command
):
    command("init")
    shutil.copy(ROOT / "tests/gateway/graphql/staff.graphql", tmp_path)
    api = "graphql: {url: 'https://api.example.com', schema: staff.graphql, expose_schema: true}"
    (tmp_path / "other.yaml").write_text(f"{(tmp_path / 'relayauth.yaml').read_text()}\n{api}\n")
    assert "get_schema" in command("schema", "other.yaml").out


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ("RelayAuth.from_file().protect(mcp)", "is protected already"),
        (
            "ThreadPoolExecutor().submit(asyncio.run, fastmcp.Client(mcp).__aenter__()).result()",
            "cannot serve",
        ),
    ],
)
def test_a_server_under_review_is_refused_what_would_leave_it_open(tmp_path, command, line, fault):
    command("init")
    server = tmp_path / "server.py"
    imports = "import asyncio, fastmcp\nfrom concurrent.futures import ThreadPoolExecutor"
    server.write_text(f"{server.read_text()}\n{imports}\n{line}\n")
    outcome = command("check")
    assert (outcome.code, fault in outcome.out + outcome.err) == (2, True)
