"""A git revision as the old side, with all the ways in which it can lead to the working tree."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from tests.review.projects import (
    ACME,
    CONFIG,
    GLOBEX,
    SERVER,
    VIEWERS,
    commit,
    edit,
    firewall,
    opening,
    project,
    report,
)

pytestmark = pytest.mark.slow

WALL = opening("context.input.port == 23", "forbid")
BORROWED = "it changed, but both sides read it from the working tree"


def opened_ports(command, config):
    found = report(command("diff", "HEAD", config, "--json"))
    assert found["unfinished"] == []
    return [one["arguments"]["port"] for one in found["newly_allowed"]]


def test_a_git_revision_is_compared_with_the_working_tree(tmp_path, command, monkeypatch):
    firewall(tmp_path / "service")
    (tmp_path / ".gitattributes").write_text("*.cedar export-ignore\n")
    commit(tmp_path)
    index = (tmp_path / ".git" / "index").read_bytes()
    monkeypatch.chdir(tmp_path / "service")
    assert command("diff", "HEAD").code == 0
    edit(tmp_path / "service/cedar/guardrails.cedar", "port == 23", "port == 23 && false")
    (change,) = report(command("diff", "HEAD", "--json"))["newly_allowed"]
    assert change["arguments"]["port"] == 23
    assert (tmp_path / ".git" / "index").read_bytes() == index
    missing = command("diff", "mian")
    assert (missing.code, missing.err) == (2, '"mian" is neither a file nor a git revision\n')


def test_a_fault_in_a_revision_names_the_revision(tmp_path, command):
    config = project(tmp_path, "permit (;")
    commit(tmp_path)
    outcome = command("diff", "HEAD", project(tmp_path))
    assert (outcome.code, config.exists()) == (2, True)
    assert outcome.err.startswith("HEAD:cedar/policies.cedar:1: ")


def test_a_revision_whose_policies_are_the_working_trees_is_refused(tmp_path, command):
    config = project(tmp_path)
    config.write_text(json.dumps(CONFIG | {"policies": str(tmp_path / "cedar")}))
    commit(tmp_path)
    outcome = command("diff", "HEAD", config)
    assert outcome.code == 2
    assert "outside the repository" in outcome.err


@pytest.mark.parametrize("change", ["emptied", "deleted", "pointed elsewhere"])
def test_absolute_links_lead_to_the_revisions_own_files(tmp_path, command, change):
    config = project(tmp_path)
    for name in ("first", "second"):
        (tmp_path / name).mkdir()
    (tmp_path / "wall.txt").write_text(WALL)
    (tmp_path / "first/wall.cedar").symlink_to(tmp_path / "wall.txt")
    (current := tmp_path / "current").symlink_to("first")
    (tmp_path / "cedar/shared").symlink_to(current)
    commit(tmp_path)
    assert command("diff", "HEAD", config).code == 0
    if change == "emptied":
        (tmp_path / "wall.txt").write_text("")
    elif change == "deleted":
        (tmp_path / "first/wall.cedar").unlink()
    else:
        current.unlink()
        current.symlink_to("second")
    assert opened_ports(command, config) == [23]


def test_a_config_that_is_an_absolute_link(tmp_path, command):
    config = project(tmp_path, tools={"open_port": {"scopes": "write"}})
    config.symlink_to(real := config.rename(tmp_path / "production.yaml"))
    commit(tmp_path)
    real.write_text(json.dumps(CONFIG | {"tools": {}}))
    assert len(opened_ports(command, config)) == 1


def test_a_submodule_is_read_at_its_commit_or_is_undecided(tmp_path, command):
    config, shared = project(tmp_path), tmp_path / "cedar/shared"
    for folder in (shared, unrelated := tmp_path / "vendor"):
        folder.mkdir()
        (folder / "wall.cedar").write_text(WALL)
        commit(folder)
    commit(tmp_path)
    shutil.rmtree(unrelated / ".git")
    assert command("diff", "HEAD", config).code == 0
    (shared / "wall.cedar").write_text("")
    assert opened_ports(command, config) == [23]
    shutil.rmtree(shared / ".git")
    (why,) = report(command("diff", "HEAD", config, "--json"))["unfinished"]
    assert why == "the submodule cedar/shared cannot be checked out at that revision"


@pytest.mark.parametrize("kind", ["server", "tenant", "untracked"])
def test_a_change_to_what_both_sides_read_is_undecided(tmp_path, command, kind):
    config, shared = project(tmp_path), tmp_path / "shared"
    shared.mkdir()
    for name, tenant in (("acme", ACME), ("globex", GLOBEX)):
        (shared / f"{name}.yaml").write_text(json.dumps(tenant))
    (tmp_path / "cedar/more").symlink_to(untracked := tmp_path / "untracked")
    untracked.mkdir()
    config.write_text(
        json.dumps(CONFIG | {"server": f"{tmp_path}/server.py", "tenants": str(shared)})
    )
    commit(tmp_path)
    assert command("diff", "HEAD", config).code == 0
    if kind == "server":
        edit(tmp_path / "server.py", "le=65535", "le=70000")
    elif kind == "tenant":
        (shared / "globex.yaml").unlink()
    else:
        (untracked / "open.cedar").write_text(opening("true"))
    reasons = report(command("diff", "HEAD", config, "--json"))["unfinished"]
    assert {why.rpartition(": ")[2] for why in reasons} == {BORROWED}


@pytest.mark.parametrize(
    ("change", "said"),
    [
        *((change, f"installed: {BORROWED}") for change in ("edited", "added", "deleted")),
        ("a lost submodule", "the submodule src cannot"),
        ("notes.yaml", "Proved"),
    ],
)
def test_a_package_that_is_installed_from_the_working_tree(tmp_path, change, said):
    config = project(tmp_path, VIEWERS, server="from installed import mcp")
    (package := tmp_path / "src/installed").mkdir(parents=True)
    (package / "__init__.py").write_text(SERVER)
    (package / "plugin.py").write_text("")
    if change == "a lost submodule":
        commit(package.parent)
    commit(tmp_path)
    if change == "deleted":
        (package / "plugin.py").unlink()
    elif change == "a lost submodule":
        shutil.rmtree(package.parent / ".git")
    else:
        (package / {"edited": "plugin.py", "added": "other.py"}.get(change, change)).write_text("1")
    diff = [sys.executable, "-m", "relayauth", "diff", "HEAD", config]
    environment = os.environ | {"PYTHONPATH": str(package.parent)}
    done = subprocess.run(diff, capture_output=True, text=True, env=environment)
    assert (done.returncode, said in done.stdout) == (int(said != "Proved"), True), done.stderr


def test_server_code_that_is_installed_from_the_working_tree_is_not_proved_the_same(tmp_path):
    closed = 'forbid (principal, action in Action::"tag:closed", resource);'
    config = project(tmp_path, VIEWERS + closed, server="from installed import mcp")
    (code := tmp_path / "src" / "installed.py").parent.mkdir()
    code.write_text(SERVER.replace("@mcp.tool", '@mcp.tool(tags={"closed"})'))
    commit(tmp_path)
    edit(code, '{"closed"}', "None")
    diff = [sys.executable, "-m", "relayauth", "diff", "HEAD", config]
    environment = os.environ | {"PYTHONPATH": str(code.parent)}
    done = subprocess.run(diff, capture_output=True, text=True, env=environment)
    assert (done.returncode, "installed.py: it changed" in done.stdout) == (1, True), done.stderr


def test_a_link_that_leads_nowhere_in_the_revision_gives_no_proof(tmp_path, command):
    config = project(tmp_path / "repository")
    for folder, link in (("policies", "cedar/shared"), ("snapshots", "upstreams/shared")):
        (tmp_path / folder).mkdir()
        (config.parent / link).parent.mkdir(exist_ok=True)
        (config.parent / link).symlink_to(f"../../{folder}")
    commit(config.parent)
    (config.parent / "cedar/shared").unlink()
    outcome = command("diff", "HEAD", config)
    assert (outcome.code, outcome.err.startswith("HEAD:cedar/shared")) == (2, True), outcome.err
    commit(config.parent)
    (why,) = report(command("diff", "HEAD", config, "--json"))["unfinished"]
    assert why == "the link shared leads nowhere at that revision"


def test_a_file_name_need_not_be_unicode(tmp_path, command):
    config = project(tmp_path)
    (tmp_path / os.fsdecode(b"caf\xe9.txt")).write_text("")
    commit(tmp_path)
    assert command("diff", "HEAD", config).code == 0


def test_broken_links_count_wherever_the_loader_looks_and_nowhere_else(tmp_path, command):
    config = project(tmp_path)
    for folder in ("cedar/.hidden", "upstreams", "more"):
        (tmp_path / folder).mkdir()
    (tmp_path / "cedar/.hidden/gone").symlink_to("nowhere")
    (tmp_path / "upstreams/more").symlink_to("../more")
    (tmp_path / "more/notes.txt").write_text("")
    commit(tmp_path)
    assert command("diff", "HEAD", config).code == 0
    (tmp_path / "more/gone").symlink_to("nowhere")
    commit(tmp_path)
    (why,) = report(command("diff", "HEAD", config, "--json"))["unfinished"]
    assert why == "the link gone leads nowhere at that revision"
