"""Mistakes in the gateway's sections, and the samples in its manual and its example."""

import re
import subprocess
import sys

import pytest

from tests.harness import PERMIT_ALL, RESOURCE, ROOT, write_project

HEAD = f"resource: {RESOURCE}\ntenants: {{acme: {{issuer: 'https://sso.acme.example'}}}}\n"
URL = "url: 'https://wiki.example.com/mcp'"
EXAMPLE = ROOT / "examples" / "gateway"
MANUAL = (ROOT / "docs/reference/gateway.md").read_text()


def samples(language):
    return re.findall(rf"```{language}\n(.*?)```", MANUAL, re.DOTALL)


@pytest.mark.parametrize(
    ("section", "words"),
    [
        ("upstreams: {wiki: {timeout: 5}}", "give either url or command"),
        (f"upstreams: {{wiki: {{{URL}, command: x}}}}", "give either url or command"),
        ("upstreams: {wiki: {url: 'http://wiki.example.com'}}", "plain http"),
        ("upstreams: {wiki: {command: x, headers: {A: b}}}", "a command takes env"),
        (f"upstreams: {{wiki: {{{URL}, header: {{A: b}}}}}}", 'did you mean "headers"'),
        (f'upstreams: {{wiki: {{{URL}, headers: {{A: "b\\nC: d"}}}}}}', "one line of ASCII"),
        (f"upstreams: {{wiki: {{{URL}, headers: {{Mcp-Name: b}}}}}}", "set by the gateway"),
        (f"upstreams: {{../wiki: {{{URL}}}}}", "must begin with a letter"),
        (f"upstreams: {{a: {{{URL}, prefix: false}}, b: {{{URL}, prefix: false}}}}", "only one"),
        (
            f"upstreams: {{wiki: {{{URL}, credentials: {{grant: on_behalf_of}}}}}}",
            "by scopes alone",
        ),
        (
            f"upstreams: {{wiki: {{{URL}, credentials: "
            "{grant: token_exchange, token_endpoint: 'https://other.example/token'}}}",
            "to their own provider only",
        ),
        (f"graphql: {{{URL}, schema: nowhere.graphql, expose_schema: true}}", "there is no"),
        (f"graphql: {{{URL}, schema: cedar}}", "there is no tool to offer"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, command, section, words):
    outcome = command("schema", write_project(tmp_path, HEAD + section))
    assert outcome.code == 2
    assert "relayauth.yaml:3: " in outcome.err
    assert words in outcome.err


def test_graphql_without_its_extra_says_what_to_install(tmp_path, command, monkeypatch):
    monkeypatch.setitem(sys.modules, "graphql", None)
    config = write_project(
        tmp_path, f"{HEAD}graphql: {{{URL}, schema: cedar, expose_schema: true}}"
    )
    assert 'install relayauth as "relayauth[graphql]"' in command("schema", config).err


@pytest.mark.parametrize("sample", samples("yaml"), ids=lambda text: " ".join(text.split()[:2]))
def test_the_manuals_samples_pass_check(tmp_path, command, sample):
    schema, operations = samples("graphql")
    (tmp_path / "schema.graphql").write_text(schema)
    (tmp_path / "operations").mkdir()
    (tmp_path / "operations" / "staff.graphql").write_text(operations)
    outcome = command("check", write_project(tmp_path, HEAD + sample, PERMIT_ALL))
    assert outcome.code == 0, outcome


@pytest.mark.slow
def test_the_example_passes_check_and_its_snapshot_is_current(command, monkeypatch):
    monkeypatch.setenv("PYTHON", sys.executable)
    for arguments in (["check"], ["snapshot", "--check"]):
        outcome = command(*arguments, EXAMPLE / "relayauth.yaml")
        assert outcome.code == 0, outcome


@pytest.mark.slow
def test_the_example_runs_with_one_command(tmp_path):
    command = [sys.executable, EXAMPLE / "run.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert "Rotate the VPN keys" in done.stdout
    assert "Close the quarter" not in done.stdout
    assert "Ask for at most 50 notes" in done.stdout
    assert "Unknown tool: 'notes_delete'" in done.stdout
    assert done.stdout.count("HTTP 403: Insufficient scope") == 2
    assert done.stdout.count('"salary":70000') == 1
