"""Callers of whom something is unknown, and policies that test what is never loaded."""

import pytest

from tests.review.projects import ACME, CONFIG, VIEWERS, opening, project, report

TENANTS = {"acme": ACME | {"claims": {"attributes": {"level": "level"}}}}
POLICIES = VIEWERS + opening(
    "context.input.port == 22 && "
    '((principal has level && principal.level < 3) || principal in Group::"interns")',
    "forbid",
)
CASES = """
callers:
  someone: {claims: {roles: [viewer], %s}}
cases:
  - {caller: someone, call: open_port, arguments: {port: 80}, expect: allow}
  - {caller: someone, call: open_port, arguments: {port: 22}, expect: %s}
"""
each_unknown = pytest.mark.parametrize(
    ("claim", "words", "name"),
    [
        ("level: high", "level unknown", "principal.level"),
        ("hasgroups: true", "groups unknown", "Group"),
    ],
)


@each_unknown
def test_explain_and_a_failed_case_say_what_is_unknown(tmp_path, command, claim, words, name):
    config = project(tmp_path, POLICIES, cases=CASES % (claim, "allow"), tenants=TENANTS)
    for flags in ([], ["--call", "open_port", "--arguments", '{"port": 22}']):
        lines = command("explain", config, "--caller", "someone", *flags).out.splitlines()
        assert lines[0].endswith(f"; {words}")
        assert lines[1].startswith(f"unknown: {name}; ")
        assert any(line.endswith("open_port: never port 22") for line in lines)
    assert f"\n  unknown: {name}; " in command("test", config).out


@pytest.mark.parametrize("claim", ["level: high", "hasgroups: true"])
def test_a_forbid_that_decides_on_an_unknown_is_exercised(tmp_path, command, claim):
    config = project(tmp_path, POLICIES, cases=CASES % (claim, "deny"), tenants=TENANTS)
    found = report(command("test", config, "--json"))
    assert (found["failed"], found["unexercised"]) == (0, [])


def test_diff_names_an_attribute_whose_type_changes(tmp_path, command):
    principal = CONFIG["principal"] | {"attributes": {"department": "Long", "level": "Long"}}
    policy = opening("principal has department")
    sides = project(tmp_path / "a", policy), project(tmp_path / "b", policy, principal=principal)
    found = report(command("diff", *sides, "--json"))
    assert found["other_settings"] == ["principal.attributes.department"]


def test_every_command_refuses_a_test_of_what_is_never_loaded(tmp_path, command):
    tools = CONFIG["tools"] | {"open_port": {"resource": {"entity": "Doc", "argument": "name"}}}
    config = project(tmp_path, VIEWERS + opening("resource.size > 1", "forbid"), tools=tools)
    for name, *more in (["check"], ["test"], ["explain", "--matrix"], ["diff", config]):
        outcome = command(name, config, *more)
        assert outcome.code == 2
        assert "resource.size cannot be read" in outcome.out + outcome.err
