import json
from xml.etree import ElementTree

import pytest

from tests.review.projects import edit, firewall, opening, project, report

OPENING = '(principal, action == Action::"open_port", resource)'
POLICIES = opening("context.input.port > 1023") + opening(
    'principal in Role::"admin"', id_="admins"
)
LOW_PORTS = (
    f'{OPENING} when {{ context.input.port < 1024 }} unless {{ principal in Role::"admin" }}'
)


@pytest.fixture
def run(tmp_path, command):
    def run(never, *flags, policies=POLICIES):
        cases = f"invariants:\n  - name: low ports\n    never: {json.dumps(never)}\n"
        return command("test", project(tmp_path, policies, cases=cases), *flags)

    return run


@pytest.mark.parametrize(
    "never", [LOW_PORTS, f"forbid {LOW_PORTS};\n", f"// why\n{LOW_PORTS} // so"]
)
def test_an_invariant_that_holds_is_proved(run, never):
    outcome = run(never)
    assert (outcome.code, "1 of 1 invariant proved" in outcome.out) == (0, True), outcome.err


def test_a_broken_invariant_shows_the_caller_and_the_call(run, tmp_path):
    policies, junit = POLICIES.replace("1023", "1022"), tmp_path / "junit.xml"
    outcome = run(LOW_PORTS, "--json", "--junit", junit, policies=policies)
    (invariant,) = report(outcome)["invariants"]
    assert (outcome.code, invariant["passed"], invariant["line"]) == (1, False, 2)
    assert invariant["faults"] == [
        "broken by open_port",
        "caller  acme/someone",
        'call    {"port": 1023}',
        "gets    allow [rule]",
    ]
    assert "1023" in ElementTree.parse(junit).find(".//failure").text


def test_an_invariant_that_no_request_can_meet_is_no_proof(run):
    outcome = run(f'{OPENING} when {{ context.input.environment == "prod" }}')
    assert (outcome.code, "no valid request meets its conditions" in outcome.out) == (1, True)


def test_an_invariant_that_overflows_on_an_allowed_call_is_broken(run):
    outcome = run(
        f"{OPENING} when {{ context.input.port < 1024 && principal has level && principal.level + 1 > 0 }}",
        policies=opening(f"principal has level && principal.level == {2**63 - 1}"),
    )
    assert (outcome.code, "overflow" in outcome.out) == (1, True), outcome.out


@pytest.mark.parametrize(
    ("never", "fault"),
    [
        (LOW_PORTS.replace("input.port", "input.prot"), 'did you mean "port"'),
        (LOW_PORTS.replace("open_port", "open_prot"), 'did you mean "open_port"'),
        (f"{OPENING} when {{ principal has levle }}", 'did you mean "level"'),
        (f"permit {LOW_PORTS};", "write one scope and its conditions"),
        (f"forbid {LOW_PORTS}; forbid {LOW_PORTS};", "write one scope and its conditions"),
        ("context.input.port < 1024", "write one scope and its conditions"),
        ("// nothing", "write one scope and its conditions"),
    ],
)
def test_a_slip_in_an_invariant_is_a_fault_at_its_line(run, never, fault):
    outcome = run(never)
    assert (outcome.code, "cases.test.yaml:2: " in outcome.err, fault in outcome.err) == (
        2,
        True,
        True,
    ), outcome.err


@pytest.mark.parametrize(
    ("file", "old", "new", "broken"),
    [
        ("guardrails", "principal.tenant }", "principal.tenant || resource.port == 8 }", 0),
        (
            "firewall",
            "when { resource in principal.applications.write }",
            "when { resource in principal.applications.read }",
            1,
        ),
        ("guardrails", "port == 22 }", "port == 22 && !context.input.source.isLoopback() }", 2),
    ],
)
def test_each_invariant_of_the_example_catches_a_hole(tmp_path, command, file, old, new, broken):
    config = firewall(tmp_path)
    edit(tmp_path / f"cedar/{file}.cedar", old, new)
    invariants = report(command("test", config, "--json"))["invariants"]
    assert [index for index, one in enumerate(invariants) if not one["passed"]] == [broken]
    assert invariants[broken]["faults"][0].startswith("broken by")


@pytest.mark.parametrize(
    ("test", "shown"),
    [
        ('["secret", "ssn"].contains(context.field)', ["ssn"]),
        ('context.field == "secret" || context.field == "code"', ["code"]),  # guarded on another
        ('["secret", "ssn"].containsAny([context.field])', ["ssn"]),
        (
            '(if principal.subject == "a" then ["secret"] else ["secret"]).contains(context.field)',
            [],
        ),
        ('context.field == "secret"', []),
        ('context.field != "name"', []),
    ],
)
def test_an_invariant_fails_on_a_field_that_is_not_guarded(tmp_path, command, test, shown):
    never = f'(principal, action == Action::"field:view", resource is Doc) when {{ {test} }}'
    cases = f"invariants:\n  - name: fields\n    never: {json.dumps(never)}\n"
    entities = {"Doc": {"guarded": ["secret"]}, "Safe": {"guarded": ["code"]}}
    path = project(tmp_path, POLICIES, cases=cases, entities=entities)
    (invariant,) = report(command("test", path, "--json"))["invariants"]
    assert invariant["faults"] == [
        f'"{name}" of Doc is not among the guarded fields, so all who see a row see it'
        for name in shown
    ]


@pytest.mark.parametrize("test", ['== "ssn"', 'like "ss*"'])
def test_a_field_that_one_type_guards_and_another_only_declares(tmp_path, command, test):
    never = f'(principal, action == Action::"field:view", resource) when {{ context.field {test} }}'
    cases = f"invariants:\n  - name: fields\n    never: {json.dumps(never)}\n"
    entities = {"Doc": {"guarded": ["ssn"]}, "Office": {"guarded": ["code"]}}
    entities["Guest"] = {"attributes": {"ssn": "String"}}
    outcome = command("test", project(tmp_path, POLICIES, cases=cases, entities=entities))
    assert '"ssn" of Guest is not among the guarded fields' in outcome.out
