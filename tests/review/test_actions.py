"""Declared actions, described types and subjects with no token, in every review command."""

import json

import pytest

from tests.harness import write_project
from tests.review.projects import ACME, CONFIG, GLOBEX, SERVER, report

ASKED = {
    "resource": CONFIG["resource"],
    "tenants": {"acme": ACME},
    "principal": {"roles": {"editor": []}},
    "scopes": {"connect": ["access"]},
    "decisions": {"scope": "ask", "types": {"record": "Document"}},
    "entities": {
        "Document": {
            "attributes": {"tenant": "Tenant", "owner": "User", "hold": "Long?", "up": "Document?"},
            "parents": ["up"],
        }
    },
    "actions": {
        "view": {"resource": "Document"},
        "delete": {"resource": "Document", "input": {"soft": "Bool?"}, "tags": ["write"]},
    },
}
OWN = "resource.owner == principal"
SOFT = f"{OWN} && context.input has soft && context.input.soft"
CALLERS = {
    "ann": {"claims": {"scope": "access"}},
    "asked": {"claims": {"sub": "ann"}, "token": False},
}


def on(action, condition, effect="permit"):
    scope = f'principal is User, action in Action::"{action}", resource'
    return f"{effect} ({scope}) when {{ {condition} }};\n"


POLICIES = on("view", OWN) + on("tag:write", SOFT)


@pytest.fixture
def make(tmp_path):
    def make(name="one", policies=POLICIES, suite=None, **config):
        given = {key: one for key, one in (ASKED | config).items() if one is not None}
        path = write_project(tmp_path / name, given, policies)
        if "server" in config:
            (path.parent / "server.py").write_text(SERVER)
        suite = json.dumps({"callers": CALLERS} | (suite or {}))
        (path.parent / "cedar" / "cases.test.yaml").write_text(suite)
        return path

    return make


def case(expect, properties, call="view", caller="ann", **arguments):
    return {
        "caller": caller,
        "call": call,
        "arguments": {"resource": "d", **arguments},
        "entities": {"Document": {"d": properties}},
        "expect": expect,
    }


def never(action, condition):
    text = f'(principal, action == Action::"{action}", resource) when {{ {condition} }}'
    return {"invariants": [{"name": "never", "never": text}]}


def test_the_schema_has_each_action_with_no_server(make, command):
    schema = " ".join(command("schema", make()).out.split())
    assert (
        'action "delete" in ["tag:write"] appliesTo { principal: User, resource: [Document]'
        in schema
    )
    assert "input: { resource: String, soft?: Bool, }" in schema


def test_check_judges_the_policies_of_an_action(make, command):
    policies = on("view", OWN) * 2 + on("delete", f"{OWN} && !({OWN})")
    said = command("check", make(policies=policies)).out
    assert "is redundant" in said
    assert "can never apply" in said
    assert "nothing permits delete" in said
    assert command("check", make("two", on("view", "context.input.soft"))).code == 2


def test_cases_ask_about_actions_and_exercise_their_policies(make, command):
    mine = {"owner": "acme/ann"}
    cases = [
        case("allow", mine),
        case("deny", {"owner": "acme/bob"}),
        case("deny", mine | {"tenant": "globex"}),
        case("deny", mine, "delete"),
        case("invalid", mine, "delete", soft=[1]),
    ]
    outcome = command("test", make(suite={"cases": cases}), "--strict")
    assert (outcome.code, "5 passed, 0 failed; 1 of 2 policies" in outcome.out) == (1, True)
    cases.append(case("allow", mine, "delete", soft=True))
    assert command("test", make("two", suite={"cases": cases}), "--strict").code == 0


def test_a_described_resource_exists_and_what_is_not_said_of_it_is_unknown(make, command):
    policies = on("view", "true") + on("delete", "!(resource has hold)")
    cases = [
        {"caller": "ann", "call": "view", "arguments": {"resource": "d"}, "expect": "allow"},
        case("deny", {}, "delete"),
        case("allow", {"hold": None}, "delete"),
    ]
    outcome = command("test", make(policies=policies, suite={"cases": cases}))
    assert outcome.code == 0, outcome.out


def test_only_the_resource_can_be_described(make, command):
    suite = {
        "entities": {"Document": {"middle": {"up": "top"}}},
        "cases": [case("allow", {"up": "top"}), case("deny", {"up": "middle"})],
    }
    outcome = command("test", make(policies=on("view", 'resource in Document::"top"'), suite=suite))
    assert outcome.code == 0, outcome.out + outcome.err


@pytest.mark.parametrize(
    ("slip", "said"),
    [
        (case("deny", {"ownr": "acme/ann"}), 'no attribute "ownr"; did you mean "owner"?'),
        (case("deny", {"hold": "long"}), 'does not fit: its "hold"'),
        (case("deny", {}, "veiw"), 'no tool or action "veiw"; did you mean "view"?'),
    ],
)
def test_a_slip_in_a_case_does_not_pass_for_a_denial(make, command, slip, said):
    outcome = command("test", make(suite={"cases": [slip]}))
    assert (outcome.code, said in outcome.err) == (2, True), outcome.err


def test_a_caller_with_no_token_meets_no_gate_and_has_unknown_claims(make, command):
    policies = on("view", "true") + on("delete", '!(principal in Role::"editor")')
    callers = CALLERS | {"unscoped": {"claims": {}}}
    cases = [
        case("allow", {}, caller="asked"),
        case("challenge", {}, caller="unscoped"),
        case("allow", {}, "delete"),
        case("hidden", {}, "delete", caller="asked"),
    ]
    config = make(policies=policies, suite={"callers": callers, "cases": cases})
    assert command("test", config).code == 0
    columns = report(command("explain", config, "--matrix", "--json"))
    assert [columns[one]["view"] for one in callers] == ["yes", "yes", "no"]


def test_explain_tells_of_an_action(make, command, tmp_path):
    config = make()
    assert "view: only if owner is acme/ann" in command("explain", config, "--caller", "ann").out
    (given := tmp_path / "given.yaml").write_text("Document: {d: {owner: acme/ann}}")
    asked = ("explain", config, "--caller", "asked", "--call", "view", "--arguments")
    assert command(*asked, '{"resource": "d"}', "--entities", given).code == 0
    assert command(*asked, '{"resource": "d"}').code == 1


@pytest.mark.parametrize(
    ("suite", "broken_by"),
    [
        (never("delete", f"!({OWN})"), None),
        (never("view", "resource has hold"), '"hold": 1'),
        (never("view", "!(resource has hold)"), '"hold": null'),
        (never("view", '!context.scopes.contains("access")'), "no token, over AuthZEN"),
        (never("view", "resource.tenant != principal.tenant"), '{"owner": "acme/someone"}'),
    ],
)
def test_invariants_on_actions(make, command, suite, broken_by):
    outcome = command("test", make(suite=suite))
    assert outcome.code == bool(broken_by)
    assert (broken_by or "1 of 1 invariant proved") in outcome.out


def test_diff_proves_a_rewording_and_finds_a_widening(make, command):
    old = make("old")
    reworded = on("view", "principal == resource.owner") + on("delete", SOFT)
    assert command("diff", old, make("same", reworded)).code == 0
    found = report(command("diff", old, make("new", on("view", OWN) + on("delete", OWN)), "--json"))
    (change,) = found["newly_allowed"]
    assert (found["proved"], change["action"], change["has_token"]) == (True, "delete", True)
    assert change["entities"]["Document"]["document-1"]["owner"] == "acme/someone"


@pytest.mark.parametrize("clients", [{}, {"clients": {"app": {}}}], ids=str)
@pytest.mark.parametrize(("action", "scope"), [("view", "access"), ("open_port", "ports")])
def test_a_test_that_a_gate_made_idle_still_held_back_subjects_with_no_token(
    make, command, clients, action, scope
):
    def sides(name, **config):
        config |= {"server": "server.py:mcp", "tools": {"open_port": {"scopes": "ports"}}}
        config["tenants"] = {"acme": ACME | clients}
        tests = {"old": f'context.scopes.contains("{scope}")', "new": "true"}
        return [make(f"{name}-{n}", on(action, one), **config) for n, one in tests.items()]

    (change,) = report(command("diff", *sides("asked"), "--json"))["newly_allowed"]
    assert (change["has_token"], change["caller"]["scopes"], change["note"]) == (False, [], "")
    assert command("diff", *sides("unasked", decisions=None)).code == 0


def but(key, **changes):
    return {key: ASKED[key] | changes}


def capped(tenant, *scopes):
    return tenant | {"clients": {"app": {"max_scopes": scopes}}}


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ({}, but("decisions", scope="access"), "decisions.scope"),
        ({}, but("decisions", types={}), "decisions.types.record"),
        ({"decisions": None}, {}, "decisions"),
        ({}, but("actions", ping={}), "actions.ping"),
        (
            but("actions", ping={}),
            but("actions", ping={"resource": "User"}),
            "actions.ping.resource",
        ),
        (but("actions", ping={}), but("actions", ping={"tags": ["x"]}), "actions.ping.tags"),
        (
            but("actions", ping={}),
            but("actions", ping={"input": {"n": "Long"}}),
            "actions.ping.input.n",
        ),
        ({}, but("scopes", catalog={"x": {"implies": ["ask"]}}), "scopes.catalog"),
        ({}, but("tenants", globex=capped(GLOBEX, "ask")), "tenants.globex"),
        (
            but("tenants", acme=capped(ACME, "access")),
            but("tenants", acme=capped(ACME, "access", "ask")),
            "tenants.acme.clients",
        ),
    ],
)
def test_a_change_of_who_may_ask_about_what_is_never_proved_away(make, command, old, new, key):
    found = report(command("diff", make("old", **old), make("new", **new), "--json"))
    assert (found["proved"], key in found["other_settings"]) == (False, True)


def test_an_action_that_gains_a_tag_gets_an_example(make, command):
    tagged = but("actions", view={"resource": "Document", "tags": ["write"]})
    policies = on("tag:write", OWN)
    found = report(
        command("diff", make("old", policies), make("new", policies, **tagged), "--json")
    )
    assert [one["action"] for one in found["newly_allowed"]] == ["view"]


def test_a_caller_has_no_token_only_where_authzen_could_be_asked(make, command):
    outcome = command("test", make(policies="", decisions=None, server="server.py:mcp"))
    assert (outcome.code, '"decisions" is not set' in outcome.err) == (2, True), outcome.err
    cases = [{"caller": "asked", "call": "prompt:greet", "expect": "deny"}]
    config = make("two", suite={"cases": cases}, server="server.py:mcp")
    with (config.parent / "server.py").open("a") as server:
        server.write("\nmcp.prompt(lambda: 'hello', name='greet')\n")
    outcome = command("test", config)
    assert (outcome.code, "so asked needs a token" in outcome.err) == (2, True), outcome.err
