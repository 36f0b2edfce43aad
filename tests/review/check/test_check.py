import json
import shutil

import cedarpy
import pytest

from tests.harness import ROOT
from tests.review.projects import (
    ACME,
    CONFIG,
    GLOBEX,
    VIEWERS,
    edit,
    firewall,
    on_rows,
    opening,
    project,
)

TWO = {"tenants": {"acme": ACME, "globex": GLOBEX}}
CALLS = """permit (principal is User,
    action in [Action::"open_port", Action::"list_docs"], resource);"""


@pytest.fixture
def check(tmp_path, command, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(policies, *flags, **config):
        project(tmp_path, cedarpy.format_policies(policies), **config)
        return command("check", *flags)

    return run


def test_the_example_has_no_warning(command):
    outcome = command("check", ROOT / "examples/firewall/relayauth.yaml", "--strict")
    assert (outcome.code, outcome.out) == (0, "11 policies, 5 actions: 0 errors, 0 warnings\n")


@pytest.mark.parametrize(
    ("policies", "config", "message"),
    [
        (
            VIEWERS + VIEWERS.replace("viewer", "admn"),
            {},
            'cedar:8: warning: the role "admn" is not in principal.roles; did you mean "admin"?',
        ),
        (
            VIEWERS,
            {"principal": {"roles": {"admin": "viewr", "viewer": []}}},
            'the role "viewr" is not declared; did you mean "viewer"?',
        ),
        (
            VIEWERS + opening('principal in Tenant::"acne" || true'),
            {},
            'no tenant "acne"; did you mean "acme"?',
        ),
        (
            VIEWERS
            + opening("context.confirmed")
            + opening("!context.confirmed").replace("is User", 'in Role::"guest"'),
            {},
            'the @id "rule" is also at cedar/policies.cedar:7',
        ),
        (opening("true") + on_rows("true"), {}, "nothing permits list_docs"),
        (
            "permit (principal, action, resource);",
            {},
            "cedar:1: warning: policies.cedar:1 permits everyone",
        ),
        (
            VIEWERS + opening('context.input.environment == "prod"', "forbid"),
            {},
            "rule can never apply",
        ),
        (
            VIEWERS + opening("context.input.port > 9 && context.input.port < 10"),
            {},
            "rule can never apply",
        ),
        (
            VIEWERS
            + opening("context.input.port == 5")
            + opening("context.input.port < 9", "forbid", "low"),
            {},
            "rule can never allow",
        ),
        (CALLS, {}, "no policy permits row:view on Doc"),
        (VIEWERS, TWO, "no policy separates the tenants' Doc rows"),
        (VIEWERS, {"tenants": {"acme": ACME | {"audience": "any"}}}, "waives the audience check"),
        (VIEWERS, {"tenants": {"acme": ACME | {"shared_secret": "x" * 32}}}, "on a public URL"),
        (VIEWERS, {"shadow": "next"}, "so the shadow is not evaluated"),
    ],
)
def test_a_warning_fails_only_when_strict(check, policies, config, message):
    outcome = check(policies, **config)
    assert message in outcome.out
    assert outcome.out.endswith("0 errors, 1 warning\n")
    assert (outcome.code, check(policies, "--strict", **config).code) == (0, 1)


@pytest.mark.parametrize(
    "policies",
    [
        VIEWERS + on_rows("resource.tenant != principal.tenant", "forbid"),
        CALLS + on_rows("principal in resource.tenant"),
        CALLS + on_rows("resource has owner && resource.owner == principal"),
        CALLS.replace('Action::"open_port", ', "")
        + on_rows("resource.tenant == principal.tenant && resource.size * 3 - 1 == 299")
        + opening('context.input.name like "a*" && context.input.name like "*z"', id_="both"),
    ],
)
def test_sound_policies_draw_no_warning(check, policies):
    outcome = check(policies, "--strict", **TWO)
    assert outcome.code == 0, outcome.out


def port(test, effect="permit", id_="rule"):
    return opening(f"context.input.port {test}", effect, id_)


OTHERS = CALLS.replace('Action::"open_port", ', "") + on_rows("true")
ANY_PORT = opening("true", id_="any")
NAMED = opening(
    " && ".join(f'context.input.name like "{one}"' for one in ("a*", "*-b-*", "*c", "*d*"))
)


@pytest.mark.parametrize(
    ("policies", "redundant"),
    [
        (port("< 9", id_="low") + port("> 5", id_="high") + port("!= 7"), ["rule"]),
        (port("< 9", id_="first") + port("<= 8", id_="second"), ["second"]),
        (ANY_PORT + port("< 9", "forbid", "low") + port("== 3", "forbid"), ["rule"]),
        (
            VIEWERS.replace("action,", 'action == Action::"open_port",')
            + opening('principal in Role::"admin"'),
            ["rule"],
        ),
        (port("> 9", id_="high") + port("> 8") + port("== 9", "forbid", "nine"), ["rule"]),
        (NAMED, []),
        # A guardrail that no permit reaches yet, a reason of its own, and a permit that can fail.
        (port("> 1023") + port("== 23", "forbid", "telnet"), []),
        (ANY_PORT + port("< 9", "forbid", "low") + '@reason("No")' + port("== 3", "forbid"), []),
        (ANY_PORT + opening("principal has level && principal.level + 1 > 5"), []),
    ],
)
def test_a_policy_is_redundant_only_if_removing_it_changes_nothing(check, policies, redundant):
    findings = json.loads(check(OTHERS + policies, "--json").out)["findings"]
    expected = [f"{one} is redundant: removing it changes nothing" for one in redundant]
    assert [one["message"] for one in findings] == expected


def test_all_findings_come_at_once(tmp_path, command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = firewall(tmp_path)
    edit(config, "verify:", "verifi:")
    edit(tmp_path / "cedar/guardrails.cedar", "input.port == 23", "input.prot == 23")
    edit(tmp_path / "cedar/firewall.cedar", 'Role::"viewer"', 'Role::"viewr"')
    outcome = command("check", "--json")
    found = [
        (f["file"], f["message"].rpartition("; ")[2]) for f in json.loads(outcome.out)["findings"]
    ]
    assert outcome.code == 2
    assert found == [
        ("cedar/firewall.cedar", 'did you mean "viewer"?'),
        ("cedar/guardrails.cedar", 'did you mean "port"?'),
        ("relayauth.yaml", 'did you mean "verify"?'),
    ]


def test_fix_formats_and_renews_the_schema_and_keeps_comments_and_line_ends(tmp_path, command):
    config = project(tmp_path)
    policies, schema = tmp_path / "cedar/policies.cedar", tmp_path / "cedar/schema.cedarschema"
    policies.write_bytes(f"// café\r\n{VIEWERS}".encode())
    schema.write_text("entity Old;")
    out = command("check", config).out
    assert "policies.cedar:2: warning: the file is not formatted" in out
    assert "schema.cedarschema:1: warning: the file does not match" in out
    assert command("check", config, "--fix", "--strict").code == 0
    assert policies.read_bytes().startswith("// café\r\npermit (\r\n".encode())
    assert schema.read_text() == command("schema", config).out


def test_a_file_of_comments_alone_is_formatted(tmp_path, command):
    files = {"a.cedar": cedarpy.format_policies(VIEWERS), "b.cedar": "// none yet\n"}
    assert command("check", project(tmp_path, files), "--strict").code == 0


def test_fix_leaves_a_file_that_does_not_parse(tmp_path, command):
    config = project(tmp_path, VIEWERS + "permit (;")
    assert command("check", config, "--fix").code == 2
    assert (tmp_path / "cedar/policies.cedar").read_text() == VIEWERS + "permit (;"


def test_github_annotations_are_one_line_each_from_the_root(check, tmp_path, monkeypatch):
    monkeypatch.setenv("GITHUB_WORKSPACE", str(tmp_path.parent))
    outcome = check(VIEWERS + VIEWERS.replace("viewer", "5%\\n::error"), "--format", "github")
    assert outcome.out.splitlines()[0] == (
        f"::warning file={tmp_path.name}/cedar/policies.cedar,line=7::"
        'the role "5%25%0A::error" is not in principal.roles'
    )


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"entities": {"Doc": CONFIG["entities"]["Doc"] | {"parents": "x"}}}, 'parent "x"'),
        ({"entities": {}}, '"Doc" is not declared'),
        ({"server": "import sys\nsys.exit(3)"}, "server.py:2: importing the server failed"),
    ],
)
def test_a_broken_project_gets_a_finding_and_no_traceback(check, tmp_path, config, message):
    (tmp_path / "cedar").mkdir()
    (tmp_path / "cedar/schema.cedarschema").write_text("")
    outcome = check(VIEWERS, **config)
    assert outcome.code == 2
    assert message in outcome.out


def test_a_missing_config_is_named(tmp_path, command):
    outcome = command("check", tmp_path / "none.yaml")
    assert outcome.code == 2
    assert "none.yaml: there is no such file" in outcome.out


@pytest.mark.parametrize(
    ("file", "old", "new", "hint"),
    [
        (
            "cedar/guardrails.cedar",
            '"firewall:production"',
            '"firewall:prodution"',
            'did you mean "firewall:production"?',
        ),
        ("cedar/firewall.cedar", '"contact"', '"contcat"', "the guarded fields are contact"),
        (
            "examples/firewall/relayauth.yaml",
            "    resource: {entity: ",
            "    # resource: {entity: ",
            "declares no `resource`, so its resource is the Server",
        ),
    ],
)
def test_a_likely_slip_is_named(tmp_path, command, file, old, new, hint):
    for folder in ("cedar", "examples/firewall"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
    assert hint in command("check", tmp_path / "examples/firewall/relayauth.yaml").out


@pytest.mark.parametrize(
    ("condition", "hint"),
    [
        ("principal in resource.readers", "Group, Role or Tenant, never in a Team"),
        (
            "resource.owner has level && resource.owner.level > 1",
            "a type of your own with a source",
        ),
    ],
)
def test_a_policy_written_for_other_entities_is_told_what_fits(tmp_path, command, condition, hint):
    entities = {"Team": {}, "Doc": {"attributes": {"readers": "Team", "owner": "User"}}}
    config = project(tmp_path, on_rows(condition), entities=entities)
    assert hint in command("check", config).out


def test_a_request_that_one_permit_allows_speaks_only_for_those_that_allow_it_too(check):
    policies = port("== 3", id_="covered") + port("> 5", id_="high") + port("> 7", id_="higher")
    policies += port("== 0", id_="idle") + port("> 9", id_="highest") + port("< 4", "forbid")
    findings = json.loads(check(OTHERS + policies, "--json").out)["findings"]
    assert [one["message"].partition(":")[0] for one in findings] == [
        "covered can never allow",
        "higher is redundant",
        "idle can never apply",
        "highest is redundant",
    ]


def test_a_policy_that_names_a_field_which_is_not_guarded(check):
    scope = 'principal is User, action == Action::"field:view", resource'
    hiding = f'permit ({scope}) unless {{ ["secret", "secrets"].contains(context.field) }};'
    (line,) = (one for one in check(CALLS + hiding).out.splitlines() if "not among" in one)
    assert '"secrets" is not among the guarded fields' in line
    assert line.endswith('did you mean "secret"?')


@pytest.mark.parametrize("entry", [{}, {"confirm": True}, {"session_limit": 3}])
def test_a_permit_that_settles_which_scope_a_call_uses_is_not_redundant(check, entry):
    policies = opening('context.scopes.contains("write")', id_="writers")
    policies += opening('context.scopes.containsAny(["delete", "write"])', id_="any")
    outcome = check(policies, scopes={"catalog": {"delete": entry, "write": {}}})
    assert ("writers is redundant" in outcome.out) == (not entry), outcome.out
