import json

import pytest

from tests.harness import PERMIT_ALL, RESOURCE, ROOT, write_project
from tests.review.projects import ACME, CONFIG, GLOBEX, VIEWERS, opening, project, report

EXAMPLE = ROOT / "examples/firewall/relayauth.yaml"
CALLERS = "callers:\n  viewer: {claims: {roles: [viewer], client_id: app}}\n"
PORT = "context.input.port"


def test_a_callers_plans_are_given_in_words(command):
    lines = command("explain", EXAMPLE, "--caller", "developer").out.splitlines()
    assert {
        "  add_firewall_rule: on app-alpha; never port 23; production needs scope "
        "firewall:production; port 22 needs confirmation",
        "  list_firewall_rules: always",
        "  reset_firewall: hidden: no permit applies",
        "  FirewallRule: in app-alpha or app-beta; only if tenant is acme",
        "  FirewallRule.contact: in app-alpha",
    } <= set(lines)


@pytest.mark.parametrize(
    ("policies", "declared", "words"),
    [
        (
            opening(f"!({PORT} < 9) && [22, 100].contains({PORT})"),
            {},
            "only if port >= 9 and port is 22 or 100",
        ),
        (
            opening(f'{PORT} == 1 || ({PORT} > 5 && context.input.name like "a*")'),
            {},
            'only if port is 1 or (port > 5 and name is like "a*")',
        ),
        (opening('context.scopes.containsAny(["a", "b"])'), {}, "needs scope a or scope b"),
        (
            VIEWERS + opening(f"{PORT} < 9 && !context.confirmed", "forbid"),
            {},
            "needs confirmation if port < 9",
        ),
        (
            VIEWERS + opening(f'!({PORT} < 9 && context.input.name != "")', "forbid"),
            {},
            'only if port < 9 and name is not ""',
        ),
        (
            VIEWERS
            + opening("context.input has source && context.input.source.isLoopback()", "forbid"),
            {},
            "never if source is given and source is loopback",
        ),
        (VIEWERS + opening("true", "forbid"), {}, "hidden: forbidden by rule"),
        (
            VIEWERS,
            {"scopes": [["a", "b"], ["c"]], "confirm": True},
            "needs scope a and b, or c; needs confirmation",
        ),
        (VIEWERS, {"rate_limit": "3/1m"}, "at most 3 calls in 60 s"),
    ],
)
def test_each_kind_of_condition_has_words(tmp_path, command, policies, declared, words):
    config = project(
        tmp_path, policies, cases=CALLERS, tools=CONFIG["tools"] | {"open_port": declared}
    )
    found = report(command("explain", config, "--caller", "viewer", "--json"))
    assert found["calls"]["open_port"]["plan"] == words


@pytest.mark.parametrize(
    ("arguments", "outcome", "policies", "would_take"),
    [
        ({}, "allow", [("change-entitled-applications", 18)], []),
        ({"port": 23}, "deny", [("no-telnet", 10)], []),
        ({"port": 22}, "confirm", [("ssh-needs-confirmation", 30)], ["confirmation"]),
        (
            {"environment": "production"},
            "challenge",
            [("production-needs-scope", 20)],
            ["scope firewall:production"],
        ),
        ({"app_name": "app-beta"}, "deny", [], ["role admin", "write on app-beta"]),
        ({"port": 0}, "invalid", [], []),
    ],
)
def test_one_call_has_its_decision_its_policies_and_what_it_would_take(
    command, arguments, outcome, policies, would_take
):
    given = json.dumps({"app_name": "app-alpha", "port": 80, "source": "10.0.0.0/8"} | arguments)
    call = ("--caller", "developer", "--call", "add_firewall_rule", "--arguments", given)
    answer = command("explain", EXAMPLE, *call, "--json")
    found = report(answer)
    assert (answer.code, found["outcome"]) == (int(outcome != "allow"), outcome)
    assert [(one["id"], one["line"]) for one in found["policies"]] == policies
    assert found["would_take"] == would_take


def test_the_matrix_has_callers_by_tools(command):
    found = report(command("explain", EXAMPLE, "--matrix", "--json"))
    assert [found[name]["delete_firewall_rule"] for name in ("viewer", "developer", "admin")] == [
        "no",
        "some",
        "yes",
    ]


def test_claims_in_a_file_find_their_tenant_by_issuer(tmp_path, command):
    config = project(tmp_path, tenants={"acme": ACME, "globex": GLOBEX})
    claims = tmp_path / "claims.json"
    claims.write_text(json.dumps({"iss": GLOBEX["issuer"], "sub": 7, "roles": "viewer"}), "utf-16")
    assert command("explain", config, "--claims", claims).out.startswith("caller: globex/7; role v")
    claims.write_text("{}")
    assert (
        "name the tenant: there are acme, globex"
        in command("explain", config, "--claims", claims).err
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "give one of --caller"),
        (["--caller", "develper"], 'did you mean "developer"?'),
        (["--caller", "admin", "--call", "reset_firewal"], 'did you mean "reset_firewall"?'),
        (["--caller", "admin", "--call", "x", "--arguments", "port=22"], "--arguments takes JSON"),
        (["--caller", "admin", "--confirmed"], "need --call"),
    ],
)
def test_bad_usage_says_what_to_give(command, flags, message):
    outcome = command("explain", EXAMPLE, *flags)
    assert outcome.code == 2
    assert message in outcome.err


SWITCHED_OFF = """
from fastmcp import FastMCP
mcp = FastMCP("test")
@mcp.tool
def wipe(port: int, path: str = "a"): ...
@mcp.tool
def old(): ...
mcp.disable(names={"old"})
"""


@pytest.mark.parametrize(
    ("role", "call", "arguments", "lines"),
    [
        ("intern", "wipe", {"port": 1}, ["wipe: hidden: forbidden by interns"]),
        ("temp", "wipe", {"port": 1}, ["wipe: hidden: forbidden by low and not-low"]),
        ("dev", "old", {}, ["decision: hidden: the server has disabled it"]),
        (
            "dev",
            "wipe",
            {"port": 1, "path": "../a"},
            ["decided by: the arguments, before any policy is asked"],
        ),
    ],
)
def test_a_refusal_is_put_down_to_its_real_cause(tmp_path, command, role, call, arguments, lines):
    forbids = {
        "telnet": f"when {{ {PORT} == 23 }}",
        "interns": 'when { principal in Role::"intern" }',
        "low": f'when {{ principal in Role::"temp" && {PORT} < 9 }}',
        "not-low": f'when {{ principal in Role::"temp" && !({PORT} < 9) }}',
    }
    policies = PERMIT_ALL + "".join(
        f'@id("{id_}") forbid (principal, action == Action::"wipe", resource) {clause};'
        for id_, clause in forbids.items()
    )
    config = {
        "resource": RESOURCE,
        "server": "server.py:mcp",
        "tools": {"wipe": {"arguments": {"path": "path"}}},
    }
    path = write_project(
        tmp_path, config | {"tenants": {"a": {"issuer": "https://a.example"}}}, policies
    )
    (tmp_path / "server.py").write_text(SWITCHED_OFF)
    (tmp_path / "claims.json").write_text(json.dumps({"sub": "s", "roles": [role]}))
    flags = ["--claims", tmp_path / "claims.json", "--tenant", "a", "--call", call]
    outcome = command("explain", path, *flags, "--arguments", json.dumps(arguments))
    assert outcome.code == 1 and set(lines) <= set(outcome.out.splitlines()), outcome.out
