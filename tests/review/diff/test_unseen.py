"""What a served config has and a review does not see: tools, variables and the other side's code."""

import json
import subprocess
import sys

import fastmcp
import pytest

from tests.review.projects import ACME, SERVER, commit, edit, opening, project, report

SEARCH = {"name": "search", "inputSchema": {"type": "object"}}
ADMINS = 'permit (principal in Role::"admin", action, resource);\n'
UNPINNED = 'the upstream "wiki" has no `pin`'
MORE = "there may be more actions than were compared: "


def viewers(scope, condition="true"):
    return f'@id("viewers") permit (principal in Role::"viewer", {scope}, resource) when {{ {condition} }};\n'


SEARCHERS = viewers('action == Action::"wiki_search"')


@pytest.fixture
def gateway(tmp_path):
    def make(name, policies, *, pin=False, snapshot=True, tool=SEARCH, **config):
        usual = {"upstreams": {"wiki": {"command": ["never-run"], "pin": pin}}}
        usual |= {"tools": {}, "entities": {}}
        server = "from fastmcp import FastMCP\nmcp = FastMCP('test')"
        path = project(tmp_path / name, policies, server=server, **usual | config)
        if snapshot:
            (path.parent / "upstreams").mkdir()
            (path.parent / "upstreams/wiki.json").write_text(json.dumps({"tools": [tool]}))
        return path

    return make


@pytest.fixture
def undecided(command):
    def undecided(old, new):
        outcome = command("diff", old, new, "--json")
        found = report(outcome)
        assert not (found["newly_allowed"] or found["newly_denied"] or found["other_settings"])
        assert outcome.code == bool(found["unfinished"]) == (not found["proved"])
        return [one.removeprefix(MORE) for one in found["unfinished"]]

    return undecided


@pytest.mark.parametrize(
    ("config", "reasons"),
    [({}, [UNPINNED]), ({"pin": True}, [])],
)
def test_a_permit_that_is_opened_to_every_action_is_proved_only_with_a_pin(
    gateway, undecided, config, reasons
):
    old, new = gateway("old", SEARCHERS, **config), gateway("new", viewers("action"), **config)
    assert undecided(old, new) == undecided(new, old) == reasons


def test_with_no_snapshot_only_an_unchanged_project_is_proved(gateway, undecided):
    old = gateway("old", ADMINS, snapshot=False)
    assert undecided(old, gateway("same", f"// admins\n{ADMINS}", snapshot=False)) == []
    new = gateway("new", ADMINS + viewers("action"), snapshot=False)
    assert undecided(old, new) == ['the upstream "wiki" has no snapshot']


def test_a_permit_for_a_tool_that_the_snapshot_lacks_is_undecided(gateway, undecided):
    new = gateway("new", viewers('action in [Action::"wiki_search", Action::"wiki_delete"]'))
    reason = 'viewers names "wiki_delete", which no snapshot has'
    assert undecided(gateway("old", SEARCHERS), new) == [reason]


def test_a_rewording_for_a_listed_tool_is_proved_without_a_pin(gateway, undecided):
    reworded = viewers('action in [Action::"wiki_search"]', "1 < 2")
    assert undecided(gateway("old", ADMINS + SEARCHERS), gateway("new", ADMINS + reworded)) == []


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"tools": {"wiki_delete": {"confirm": True}}}, {}),
        ({"tools": {"wiki_d*": {"scopes": "write"}}}, {"tools": {"wiki_de*": {"scopes": "write"}}}),
        ({}, {"tools": {"wiki_d*": {"tags": ["read"]}}}),
    ],
)
def test_a_changed_entry_for_tools_that_the_snapshot_lacks_is_undecided(
    gateway, undecided, before, after
):
    old, new = gateway("old", ADMINS, **before), gateway("new", ADMINS, **after)
    assert undecided(old, new) == [UNPINNED]


@pytest.mark.parametrize("pin", [False, True])
def test_an_invariant_on_every_action_needs_a_pin(gateway, command, pin):
    never = '(principal, action, resource) unless { principal in Role::"viewer" }'
    cases = f"invariants:\n  - name: viewers\n    never: {never}\n"
    outcome = command("test", gateway("one", ADMINS, pin=pin, cases=cases))
    assert (outcome.code, UNPINNED in outcome.out) == (not pin, not pin)


@pytest.mark.parametrize("config", [{"pin": True}, {}, {"snapshot": False}])
def test_check_says_that_a_tag_never_applies_only_with_a_pin(gateway, command, config):
    policies, tools = viewers('action in Action::"tag:read"'), {"wiki_d*": {"tags": ["read"]}}
    said = command("check", gateway("one", policies, tools=tools, **config)).out
    assert ("never apply" in said) == ("pin" in config)


@pytest.mark.parametrize("pin", [False, True])
def test_the_choices_in_a_snapshot_hold_only_with_a_pin(gateway, command, pin):
    modes = {"properties": {"mode": {"type": "string", "enum": ["append"]}}, "required": ["mode"]}
    config = {"pin": pin, "tool": SEARCH | {"inputSchema": {"type": "object", **modes}}}
    appending = viewers('action == Action::"wiki_search"', 'context.input.mode == "append"')
    old, new = gateway("old", appending, **config), gateway("new", SEARCHERS, **config)
    found = report(command("diff", old, new, "--json"))
    assert [one["arguments"] for one in found["newly_allowed"]] == [{"mode": "mode-1"}] * (not pin)
    assert found["proved"]
    wiping = viewers('action == Action::"wiki_search"', 'context.input.mode == "wipe"')
    assert ("nothing permits" in command("check", gateway("wiping", wiping, **config)).out) == pin


CHECKED = {
    "": "",
    "tool": "mcp.tool(lambda: 1, name='wipe', auth=require_scopes('admin'))",
    "middleware": "mcp.add_middleware(AuthMiddleware(auth=require_scopes('admin')))",
    "mount": "inner = FastMCP('inner', middleware=[AuthMiddleware(auth=require_scopes('admin'))])\n"
    "inner.tool(lambda: 1, name='wipe')\nmcp.mount(inner)",
}


@pytest.mark.parametrize("check", CHECKED)
@pytest.mark.parametrize(
    ("before", "after", "key"),
    [
        ({}, {"scopes": {"catalog": {"read": {"implies": "admin"}}}}, "scopes.catalog"),
        (
            {"tenants": {"acme": ACME | {"clients": {"agent": {"max_scopes": ["read"]}}}}},
            {"tenants": {"acme": ACME | {"clients": {"agent": {}}}}},
            "tenants.acme.clients",
        ),
    ],
)
def test_more_scopes_in_force_are_named_where_fastmcp_checks_them(
    tmp_path, command, check, before, after, key
):
    server = f"{SERVER}\nfrom fastmcp.server.auth import require_scopes\n"
    server += f"from fastmcp.server.middleware import AuthMiddleware\n{CHECKED[check]}"
    old = project(tmp_path / "old", server=server, **before)
    outcome = command("diff", old, project(tmp_path / "new", server=server, **after), "--json")
    assert (report(outcome)["other_settings"], outcome.code) == (([key], 1) if check else ([], 0))


@pytest.mark.parametrize(
    ("before", "after", "keys"),
    [
        ("a.db", "a.db", []),
        ("a.db", "b.db", ["state"]),
        ("a.db", "redis://127.0.0.1/0", ["state"]),
        ("redis://127.0.0.1/0", "redis://127.0.0.1/1", ["state"]),
    ],
)
def test_other_state_is_named_as_it_lacks_the_revocations(tmp_path, command, before, after, keys):
    old, new = project(tmp_path / "old", state=before), project(tmp_path / "new", state=after)
    assert report(command("diff", old, new, "--json"))["other_settings"] == keys


@pytest.mark.parametrize(("after", "keys"), [("one", []), ("two", ["tenants.acme.ca_file"])])
def test_another_certificate_authority_in_the_same_file_is_named(tmp_path, command, after, keys):
    tenants = {"acme": ACME | {"ca_file": "ca.pem"}}
    old, new = (project(tmp_path / side, tenants=tenants) for side in ("old", "new"))
    (old.parent / "ca.pem").write_text("café one", "latin-1")
    (new.parent / "ca.pem").write_text(f"café {after}", "latin-1")
    assert report(command("diff", old, new, "--json"))["other_settings"] == keys


@pytest.mark.parametrize(("end", "keys"), [("", []), ("\r\n", ["entities.Note.source.file"])])
def test_the_last_line_break_of_a_source_counts_but_not_its_kind(tmp_path, command, end, keys):
    entities = {"Note": {"attributes": {"state": "String"}, "source": {"file": "notes.yaml"}}}
    old, new = (project(tmp_path / side, tools={}, entities=entities) for side in ("old", "new"))
    rows = "- id: one\n  state: >\n    locked"
    (old.parent / "notes.yaml").write_bytes(rows.encode())
    (new.parent / "notes.yaml").write_bytes((rows.replace("\n", "\r\n") + end).encode())
    assert report(command("diff", old, new, "--json"))["other_settings"] == keys


@pytest.mark.slow
def test_a_changed_ca_file_that_both_sides_read_is_undecided(tmp_path, undecided):
    (file := tmp_path / "ca.pem").write_text("one")
    config = project(tmp_path, tenants={"acme": ACME | {"ca_file": str(file)}})
    commit(tmp_path)
    assert undecided("HEAD", config) == []
    file.write_text("two")
    (reason,) = undecided("HEAD", config)
    assert "ca.pem: it changed" in reason


def test_a_scopes_description_is_harmless_beside_fastmcps_checks(tmp_path, undecided):
    server = f"{SERVER}\nmcp.tool(lambda: 1, name='wipe', auth=lambda context: True)"
    old, new = (
        project(tmp_path / text, server=server, scopes={"catalog": {"read": {"description": text}}})
        for text in ("old", "new")
    )
    assert undecided(old, new) == []


def test_the_choices_of_a_mounted_proxy_are_not_relied_on(tmp_path, command):
    server = f"{SERVER}\nfrom fastmcp.server import create_proxy\n"
    server += "far, mcp = mcp, FastMCP('near')\nmcp.mount(create_proxy(far))"
    both = '["staging", "production"].contains(context.input.environment)'
    old, new = (
        project(tmp_path / side, opening(test), server=server, tools={}, entities={})
        for side, test in (("old", both), ("new", "true"))
    )
    assert len(report(command("diff", old, new, "--json"))["newly_allowed"]) == 1


DOWN = """
from fastmcp.server.providers.base import Provider
class Down(Provider):
    async def _list_tools(self):
        raise ConnectionError("no key")
inner = FastMCP("inner", providers=[Down()])
mcp.mount(inner, namespace="wiki")
"""


def test_a_mounted_server_that_cannot_list_its_tools(tmp_path, command, undecided):
    scope = 'action in [Action::"open_port", Action::"list_docs", Action::"row:view", Action::"field:view"]'
    old = project(tmp_path / "old", viewers(scope), server=SERVER + DOWN)
    new = project(tmp_path / "new", viewers("action"), server=SERVER + DOWN)
    reason = "a part of the server cannot list what it offers (ConnectionError)"
    assert undecided(old, new) == [reason]
    assert f"warning: {reason}" in command("check", new).out
    assert not fastmcp.settings.mounted_components_raise_on_load_error


def gated(scopes):
    return {"tools": {"open_port": {"scopes": scopes}}}


@pytest.mark.parametrize(
    ("before", "after", "keys"),
    [
        (
            gated("${ONE:-a}"),
            gated("${TWO:-a}"),
            ["tools.open_port.scopes"],
        ),
        (gated(["a"]), gated(["${ONE:-a}"]), ["tools.open_port.scopes"]),
        (
            gated("${SET_HERE:-a}"),
            gated("${SET_HERE:-b}"),
            ["tools.open_port.scopes"],
        ),
        (gated("${ONE:-a}"), gated(["${ONE:-a}"]), []),
        ({"audit": "${ONE:-a.jsonl}"}, {"audit": "${TWO:-a.jsonl}"}, []),
    ],
)
def test_a_value_that_reads_the_environment_otherwise_is_named(
    tmp_path, command, monkeypatch, before, after, keys
):
    monkeypatch.setenv("SET_HERE", "c")
    old, new = project(tmp_path / "old", **before), project(tmp_path / "new", **after)
    outcome = command("diff", old, new, "--json")
    assert (report(outcome)["other_settings"], outcome.code) == (keys, bool(keys))


def test_the_server_is_compared_by_what_it_offers_but_its_variable_by_name(tmp_path, command):
    old, new = project(tmp_path / "old"), project(tmp_path / "new")
    edit(new, "server.py:mcp", "${SERVER:-server.py:mcp}")
    assert report(command("diff", old, new, "--json"))["other_settings"] == ["server"]


@pytest.mark.slow
def test_a_tenants_own_file_with_a_variable_and_a_path_above_the_config(tmp_path, command):
    config = project(tmp_path / "service", tenants="../tenants")
    (tmp_path / "tenants").mkdir()
    (tmp_path / "users.yaml").write_text("- {id: a}")
    tenant = {"issuer": f"${{ONE:-{ACME['issuer']}}}", "source": {"file": "../users.yaml"}}
    (tmp_path / "tenants/acme.yaml").write_text(json.dumps(tenant))
    commit(tmp_path)
    assert command("diff", "HEAD", config).code == 0
    edit(tmp_path / "tenants/acme.yaml", "ONE", "TWO")
    found = report(command("diff", "HEAD", config, "--json"))
    assert found["other_settings"] == ["tenants.acme.issuer"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("folders", "imported"),
    [(("old/service", "new/service"), "new"), (("old", "old/next"), "old")],
)
def test_two_configs_that_import_one_of_their_two_packages(tmp_path, folders, imported):
    configs = [project(tmp_path / one, server="from app import mcp") for one in folders]
    roots = [tmp_path / one.removesuffix("/service") for one in folders]
    for root in roots:
        (root / "src/app").mkdir(parents=True)
        (root / "src/app/__init__.py").write_text(SERVER)

    def diff():
        arguments = [sys.executable, "-m", "relayauth", "diff", *configs]
        cwd = tmp_path / imported / "src"  # which `-m` puts on the path
        return subprocess.run(arguments, cwd=cwd, capture_output=True, text=True)

    assert diff().returncode == 0
    edit(roots[1] / "src/app/__init__.py", "@mcp.tool", "@mcp.tool(tags={'read'})")
    changed = diff()
    assert (changed.returncode, "it differs, but both sides import" in changed.stdout) == (1, True)
