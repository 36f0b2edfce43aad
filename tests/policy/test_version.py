import copy
import json
import shutil
import subprocess
import sys

import pytest

from tests.harness import RESOURCE, ROOT, write_project

SERVER = """
from fastmcp import FastMCP
mcp = FastMCP()
@mcp.tool(tags={"outbound", "mail"})
def send(to: str, copies: int = 1): ...
"""
CONFIG = {
    "resource": RESOURCE,
    "server": "server.py:mcp",
    "tenants": {
        "acme": {
            "issuer": "https://sso.acme.example",
            "client_id": "relayauth",
            "client_secret": "first",
            "source": {"file": "users.json"},
        }
    },
    "tools": {"send": {}},
}
POLICY = 'permit (principal in Role::"staff", action, resource);\n'


@pytest.fixture
def version(tmp_path_factory, command):
    def of(changes=(), server=SERVER, policy=POLICY, roles=("staff",)):
        config, folder = copy.deepcopy(CONFIG), tmp_path_factory.mktemp("project")
        for path, value in dict(changes).items():
            *outer, last = path.split(".")
            section = config
            for step in outer:
                section = section.setdefault(step, {})
            section[last] = value
        (folder / "server.py").write_text(server)
        (folder / "users.json").write_text(json.dumps([{"id": "user-1", "roles": roles}]))
        report = json.loads(command("check", write_project(folder, config, policy), "--json").out)
        assert report["policy_version"], report
        return report["policy_version"]

    return of


def test_each_change_that_can_change_a_decision_gives_another_version(version):
    settings = {
        "tenants.acme.claims.roles": "realm_access.roles",
        "tenants.acme.provider": "keycloak",
        "tenants.acme.issuer": "https://other.example",
        "tenants.acme.clients": {},
        "tenants.acme.clients.agent": {},
        "tenants.acme.clients.agent.max_scopes": [],
        "tenants.acme.timezone": "Europe/Berlin",
        "principal.roles": {"staff": [], "lead": ["staff"]},
        "tools.send.confirm": True,
        "tools.send.rate_limit": "1/1m",
        "scopes.connect": ["mcp"],
        "decisions.scope": "decide",
        "approvals": {},
    }
    versions = [version(), *(version({key: value}) for key, value in settings.items())]
    versions += [
        version(policy=POLICY.replace("staff", "lead")),
        version(server=SERVER.replace("outbound", "inbound")),
        version(server=SERVER.replace("copies: int", "copies: float")),
        version(roles=["lead"]),
    ]
    assert len(set(versions)) == len(versions)


def test_nothing_of_the_machine_changes_it(version, tmp_path):
    same = {
        version(),
        version({"state": str(tmp_path / "state.db"), "audit": str(tmp_path / "audit.jsonl")}),
        version({"tenants.acme.client_secret": "second", "tenants.acme.claims.name": "nick"}),
        version({"tools.send.audit": "to"}),
        version(policy=POLICY.replace("\n", "\r\n")),
    }
    assert len(same) == 1


def test_what_the_environment_gives_follows_a_dot(version, monkeypatch):
    changes = {"tenants.acme.issuer": "${ISSUER}", "tenants.acme.client_secret": "${SECRET}"}
    versions = []
    for issuer, secret in [("a", "first"), ("a", "second"), ("b", "first")]:
        monkeypatch.setenv("ISSUER", f"https://{issuer}.example")
        monkeypatch.setenv("SECRET", secret)
        versions.append(version(changes))
    assert versions[0] == versions[1] != versions[2]
    assert len({version.partition(".")[0] for version in versions}) == 1


def test_the_items_beside_a_variable_count_before_the_dot(version, monkeypatch):
    monkeypatch.setenv("SCOPE", "a")
    lists = (["${SCOPE}", "b"], ["${SCOPE}", "c"], ["b", "${SCOPE}"], ["c", "${SCOPE}"])
    assert len({version({"scopes.connect": scopes}).partition(".")[0] for scopes in lists}) == 4


def test_the_servers_name_counts_if_a_policy_has_it(version):
    policy = POLICY + "".join(
        f'{effect} (principal, action, resource == Server::"{name}");'
        for effect, name in (("permit", "staging"), ("forbid", "live"))
    )
    servers = [SERVER.replace("FastMCP()", f"FastMCP({name!r})") for name in ("staging", "live")]
    assert len({version(server=server, policy=policy) for server in servers}) == 2
    assert len({version(server=server) for server in servers}) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["support_desk", "gateway"])
def test_two_processes_in_two_folders_agree(tmp_path, name, monkeypatch):
    versions = set()
    for seed in "12":
        monkeypatch.setenv("PYTHONHASHSEED", seed)
        folder = shutil.copytree(ROOT / "examples" / name, tmp_path / seed)
        command = [sys.executable, "-m", "relayauth", "check", "--json"]
        versions.add(json.loads(subprocess.check_output(command, cwd=folder))["policy_version"])
    assert len(versions) == 1 and None not in versions
