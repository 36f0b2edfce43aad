from xml.etree import ElementTree

import pytest

from tests.harness import ROOT
from tests.review.projects import ACME, SERVER, VIEWERS, edit, firewall, opening, project, report

VIEWER = "callers:\n  viewer: {claims: {roles: [viewer]}}\ncases:\n"
DOCS = "caller: viewer, call: list_docs"


@pytest.fixture
def run(tmp_path, command, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(cases, policies=VIEWERS, *flags, callers=VIEWER, **config):
        project(
            tmp_path, policies, cases=callers + "".join(f"- {{{c}}}\n" for c in cases), **config
        )
        return command("test", *flags)

    return run


def test_the_examples_policies_are_fully_covered(command):
    outcome = command("test", ROOT / "examples/firewall/relayauth.yaml", "--strict")
    assert outcome.code == 0
    assert outcome.out.endswith("0 failed; 11 of 11 policies exercised\n")


@pytest.mark.parametrize(
    ("file", "old", "new", "shown"),
    [
        (
            "cedar/guardrails.cedar",
            "== 23",
            "== 8443",
            "expected allow, got deny: Telnet (port 23) is never opened\n"
            "    decided by forbid no-telnet (cedar/guardrails.cedar:10)",
        ),
        (
            "cedar/guardrails.cedar",
            '("firewall:production")',
            '("other")',
            "expected challenge for firewall:write firewall:production, "
            "got challenge for firewall:write other",
        ),
        ("cedar/guardrails.cedar", '"Telnet', '"That', 'expected a reason with "Telnet"'),
        (
            "cedar/guardrails.cedar",
            "== principal.tenant",
            "== resource.tenant",
            "row 4 is kept\n    decided by permit read-entitled-applications",
        ),
        (
            "cedar/firewall.cedar",
            '"contact" &&',
            '"contact" ||',
            "contact of row 2 is shown\n    decided by permit contact-for-those",
        ),
        (
            "cedar/firewall.cedar",
            'Role::"viewer"',
            'Role::"admin"',
            "list_firewall_rules is not listed\n    no policy permits it",
        ),
        (
            "relayauth.yaml",
            "roles: app_roles",
            "roles: approles",
            "not in the caller's claims: roles: no claim approles",
        ),
        ("relayauth.yaml", "    rows: FirewallRule\n", "", "its result is not filtered"),
        (
            "relayauth.yaml",
            "    guarded: [contact]\n",
            "    guarded: [source]\n",
            "contact of row 1 is not removed",
        ),
        (
            "relayauth.yaml",
            "connect: [mcp:access]",
            "list: [other]",
            "expected allow, got challenge for other",
        ),
    ],
)
def test_a_failure_shows_what_decided(tmp_path, command, monkeypatch, file, old, new, shown):
    monkeypatch.chdir(tmp_path)
    firewall(tmp_path)
    edit(tmp_path / file, old, new)
    outcome = command("test")
    assert outcome.code == 1
    assert shown in outcome.out
    assert outcome.out.startswith("cedar/firewall.test.yaml:")


def test_arguments_are_judged_as_the_tool_would_get_them(run):
    server = SERVER.replace("name: str =", "name: Annotated[str, AfterValidator(str.lower)] =")
    policy = opening('context.input.name == "web" && context.input.environment == "staging"')
    call = "caller: viewer, call: open_port, arguments:"
    cases = [f'{call} {{port: "22", name: WEB}}, expect: allow']
    cases += [f"{call} {{port: 0, name: web}}, expect: invalid, reason: port"]
    outcome = run(cases, policy, server="from pydantic import AfterValidator\n" + server)
    assert outcome.code == 0, outcome.out


def test_prompts_and_resources_are_called_by_their_action(run):
    server = SERVER + "@mcp.prompt\ndef greet(n: int): return ''\n"
    server += "@mcp.resource('doc://{n}')\ndef doc(n: int): return ''\n"
    policy = """permit (principal is User, action in [Action::"prompt:greet",
        Action::"resource:doc"], resource) when { context.input.n == 1 };"""
    cases = [
        f"caller: viewer, call: '{name}', arguments: {{n: {n}}}, expect: {outcome}"
        for name in ("prompt:greet", "resource:doc")
        for n, outcome in ((1, "allow"), (2, "deny"))
    ]
    assert run(cases, policy, server=server).out.startswith("4 passed")


def test_ids_that_look_like_numbers_or_booleans_stay_as_typed(run):
    callers = "callers:\n  no: {claims: {sub: 007, roles: [no, 1e3]}}\ncases:\n"
    tests = ['principal == User::"acme/007"', 'principal in Role::"no"', 'principal in Role::"1e3"']
    policy = opening(" && ".join([*tests, 'context.input.name == "010"']))
    case = "caller: no, call: open_port, arguments: {port: 1, name: 010}, expect: allow"
    assert run([case], policy, callers=callers).code == 0


def test_the_time_and_a_rejected_client_can_be_tested(run):
    callers = "callers:\n  a: {claims: {client_id: a}}\n  b: {claims: {client_id: b}}\ncases:\n"
    call = "caller: a, call: open_port, arguments: {port: 1}"
    cases = [f"{call}, at: 2030-12-31T23:59:59.999Z, expect: allow"]
    cases += [f"{call}, at: 2031-01-01, expect: deny", "caller: b, expect: rejected"]
    tenants = {"acme": ACME | {"clients": {"a": {}}}}
    policy = opening('context.now < datetime("2031-01-01")')
    assert run(cases, policy, callers=callers, tenants=tenants).out.startswith("3 passed")


def test_rows_are_found_and_typed_where_the_config_says(run):
    tools = {"list_docs": {"rows": {"entity": "Doc", "at": "page.items"}}}
    policy = (
        VIEWERS
        + 'forbid (principal, action == Action::"row:view", resource) when { resource.size > 5 };'
    )
    rows = "[{id: 01, tenant: 7, size: 5}, {id: 02, tenant: no, size: 6}]"
    outcome = run([f"{DOCS}, result: {{page: {{items: {rows}}}}}, kept: 01"], policy, tools=tools)
    assert outcome.code == 0, outcome.out


def test_a_mistyped_row_does_not_pass_for_a_filtered_one(run):
    outcome = run([f"{DOCS}, result: [{{id: 1, tenant: acme, sise: 1}}], kept: []"])
    assert outcome.code == 1
    assert 'its "size" is missing' in outcome.out


def test_unexercised_policies_are_reported_and_fail_when_strict(run):
    policies, cases = VIEWERS + opening("false", "forbid"), [f"{DOCS}, expect: allow"]
    outcome = run(cases, policies)
    assert "not exercised: forbid rule (cedar/policies.cedar:2)" in outcome.out
    assert (outcome.code, run(cases, policies, "--strict").code) == (0, 1)


def test_junit_and_json_have_every_case(run, tmp_path):
    cases = [f"{DOCS}, expect: allow", f'name: "<\\e>", {DOCS}, expect: deny']
    found = report(run(cases, VIEWERS, "--json", "--junit", "out/junit.xml"))
    assert [(one["line"], one["passed"]) for one in found["cases"]] == [(4, True), (5, False)]
    suite = ElementTree.parse(tmp_path / "out/junit.xml").find("testsuite")
    assert (suite.get("tests"), suite.get("failures")) == ("2", "1")
    assert suite[1].find("failure").get("message") == "expected deny, got allow"


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("caller: viewr, tools: []", 'there is no caller "viewr"; did you mean "viewer"?'),
        ("caller: viewer, call: list_doc, expect: hidden", 'did you mean "list_docs"?'),
        (f"{DOCS}, expext: allow", 'unknown key "expext"; did you mean "expect"?'),
        (f"{DOCS}, expect: alow", 'did you mean "allow"?'),
        (DOCS, "the case expects nothing"),
        (f"{DOCS}, result: [], expect: allow", '"result" and "kept" go together'),
        (f"{DOCS}, expect: deny, result: [], kept: []", "there is no list or result"),
        (f"{DOCS}, expect: allow, at: noon", "is not an ISO 8601"),
        (f"{DOCS}, expect: allow, expect: deny", "is repeated: lines 4 and 4"),
    ],
)
def test_a_faulty_case_is_refused_with_its_line(run, case, message):
    outcome = run([case])
    assert outcome.code == 2
    assert outcome.err.startswith("cedar/cases.test.yaml:4: ")
    assert message in outcome.err


def test_no_cases_is_not_a_pass(run):
    outcome = run([])
    assert (outcome.code, "there are no cases" in outcome.err) == (2, True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_files_as_people_save_them_give_the_same_answers(tmp_path, command, encoding):
    clean, saved = firewall(tmp_path / "clean"), firewall(tmp_path / "saved")
    for folder, accent in ((clean.parent, "\u00e9"), (saved.parent, "e\u0301")):
        edit(folder / "cedar/guardrails.cedar", "Telnet (", f"Telnet d{accent}fendu (")
        edit(folder / "cedar/firewall.test.yaml", "reason: Telnet", "reason: d\u00e9fendu")
    for path in (saved, *saved.parent.glob("cedar/*")):
        path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    for arguments in (["check", "--strict"], ["test", "--strict"], ["explain", "--matrix"]):
        first, second = (command(arguments[0], path, arguments[1]) for path in (clean, saved))
        assert (second.code, second.out) == (0, first.out)
    assert command("diff", clean, saved).code == 0
