"""The generated schema, and policies that do not fit it."""

import cedarpy
import pytest
from hypothesis import given
from hypothesis import strategies as st

from relayauth.access.principal import Principal
from relayauth.caller import Caller
from relayauth.config.load import load_settings
from relayauth.core.scopes import combine
from relayauth.policy.cedar.files import read_policies
from relayauth.policy.cedar.schema import schema_text
from relayauth.policy.engine import Engine
from tests.deciding import decide
from tests.harness import RESOURCE, write_project
from tests.servers import MODEL, forbid, permit, tool_of
from tests.strategies import JSON, TEXT

PROPERTIES = {
    "port": {"type": "integer"},
    "note": {"type": ["string", "null"]},
    "free": {"type": "object"},
    "app": {"type": "string"},
}
ACT = tool_of("act", {"properties": PROPERTIES, "required": ["port", "app"]})


def engine_for(folder, policies, operations=(ACT,), **config):
    config = {
        "resource": RESOURCE,
        "tenants": {"acme": {"issuer": "https://a.example"}},
        **MODEL,
        **config,
    }
    settings = load_settings(write_project(folder, config, policies))
    return Engine(settings, read_policies(settings.policies, settings.tenants), operations, "test")


@pytest.mark.parametrize(
    ("policies", "line", "message"),
    [
        (permit("atc"), 1, 'there is no action "atc"; did you mean "act"?'),
        ("\n\n" + permit("act", "true &&\ncontext.input.prot == 1"), 4, 'did you mean "port"?'),
        (permit("act", 'context.input.note == ""'), 1, "test for it first with `has note`"),
        (
            permit("act", "context.input.free == 1"),
            1,
            "is a map with free keys, which Cedar cannot hold",
        ),
        (permit("act", 'context.input.port == "22"'), 1, "Long and String are not compatible"),
        (permit("act", 'principal in Rol::"a"'), 1, 'did you mean "Role"?'),
        (
            permit("act", "resource in principal.aplications.read"),
            1,
            'did you mean "applications"?',
        ),
        ("// a; b\n" + permit("act", '"x;" == "y" &&\n\n1 = = 2'), 4, "unexpected token"),
        (
            permit("act").replace(";", "") + permit("act"),
            2,
            "is the ; at the end of a policy missing?",
        ),
        (
            permit("act") + permit("act").replace(";", ""),
            2,
            "is the ; at the end of a policy missing?",
        ),
        (permit("act").replace('"act"', "\u201cact\u201d"), 1, "curly quotes"),
        (permit("act", "context.input.port > 40.50"), 1, '.greaterThan(decimal("40.50"))'),
        ("permit (principal == ?principal, action, resource);", 1, "templates are not supported"),
        (permit("act", "(" * 5000 + "true" + ")" * 5000), 1, "nested past the limit of 64"),
        (permit("act", " && ".join(["true"] * 5000)), 1, "too many operators"),
        (permit("act", "context" + ".a" * 50000), 1, "too many operators"),
        ({"tenants/acne/a.cedar": ""}, 1, 'there is no tenant "acne"; did you mean "acme"?'),
        ({"tenants/acme.cedar": ""}, 1, "this would apply to every tenant"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_bad_policy_is_reported_with_its_line(tmp_path, policies, line, message):
    findings = engine_for(tmp_path, policies).findings
    assert [(one.line, one.warning) for one in findings if message in one.message] == [
        (line, False)
    ], findings


def test_the_longest_policy_that_is_taken_can_be_decided(tmp_path):
    for condition in (
        " || ".join(f"context.input.port == {n}" for n in range(90)),
        "0 < 1" + " + context.input.port" * 33,
    ):
        engine = engine_for(tmp_path, permit("act", condition)).checked()
        principal = Principal(engine, Caller(tenant="acme", subject="u"))
        assert principal.sees(engine.actions(ACT).described)
        assert decide(principal, engine.actions(ACT).described, {"port": 89}, now=0).allowed


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"atc": {}}, 'the server has no tool "atc"; did you mean "act"?'),
        ({"act": {"resource": {"entity": "Application", "argument": "ap"}}}, 'did you mean "app"?'),
        ({"act": {"bind": {"argument": "port"}}}, "must be a string or a list of strings"),
        (
            {"act": {"resource": {"entity": "Rule", "argument": "app"}}},
            "gives only the id of its Rule",
        ),
    ],
)
def test_a_declaration_must_fit_its_tool(tmp_path, declared, message):
    policies = forbid("act", "resource has port && resource.port == 22")
    assert message in str(engine_for(tmp_path, policies, tools=declared).findings[0])


def test_each_version_of_a_tool_must_fit_its_policies(tmp_path):
    older = tool_of("act", {"properties": {}})
    assert engine_for(tmp_path, permit("act", "context.input.port == 1"), [older, ACT]).findings


def test_scope_requirements_combine_by_product_without_redundant_groups():
    facts, employees = (
        (("read:fact",), ("read:all",)),
        (("read:employee", "read:private"), ("read:all",)),
    )
    assert combine(facts, (), employees) == (
        ("read:fact", "read:employee", "read:private"),
        ("read:all",),
    )


NAMES = TEXT.filter(lambda text: "\ud800" not in text)
LEAVES = st.sampled_from(
    [
        {"type": kind}
        for kind in ("string", "integer", "number", "boolean", "null", "object", "array")
    ]
    + [{}, True, {"$ref": "#"}, {"$ref": "#/nowhere"}, {"enum": [1, "a"]}, {"const": 1.5}]
)
SCHEMAS = st.recursive(
    LEAVES,
    lambda inner: (
        st.fixed_dictionaries({"type": st.just("array"), "items": inner})
        | st.fixed_dictionaries({"anyOf": st.lists(inner, max_size=2)})
        | st.fixed_dictionaries(
            {"type": st.just("object"), "properties": st.dictionaries(NAMES, inner, max_size=3)}
        )
    ),
    max_leaves=5,
)


@pytest.fixture(scope="module")
def reads_everything(tmp_path_factory):
    return engine_for(
        tmp_path_factory.mktemp("project"),
        "permit (principal, action, resource) when { context has input && context.input == context.input };",
    )


@given(name=NAMES.filter(bool), schema=SCHEMAS, value=JSON)
def test_any_input_schema_gives_a_schema_and_any_argument_a_clean_answer(
    reads_everything, name, schema, value
):
    engine, operation = (
        reads_everything,
        tool_of(name, {"properties": {"value": schema}}, [name]),
    )
    cedarpy.Schema.from_str(schema_text(engine.settings, [operation], engine.histories.shape))
    decision = decide(
        Principal(engine, Caller(tenant="acme", subject="u")),
        engine.actions(operation).described,
        {"value": value},
        now=0,
    )
    assert decision.allowed or (
        decision.outcome == "deny" and 'the argument "value' in decision.message
    )


@pytest.mark.parametrize(
    ("action", "condition", "refused"),
    [
        ("act", 'resource in Application::"a"', True),
        ("row:view", 'resource in Team::"a"', True),
        ("row:view", "resource is Rule && resource.app has locked && resource.app.locked", True),
        ("row:view", 'resource is Rule && resource.app in Team::"a"', True),
        ("row:view", 'resource is Application && resource in Team::"a"', False),
        ("row:view", "resource is Rule && resource.app in principal.applications.read", False),
    ],
)
def test_a_test_of_what_is_never_loaded_is_refused(tmp_path, action, condition, refused):
    application = {"attributes": {"team": "Team", "locked": "Bool?"}, "parents": "team"}
    entities = {**MODEL["entities"], "Team": {}, "Application": application}
    tools = {"act": {"resource": {"entity": "Rule", "argument": "app"}}}
    findings = engine_for(
        tmp_path, forbid(action, condition), entities=entities, tools=tools
    ).findings
    cure = "give Rule a source" if action == "act" else "make that an attribute of the row"
    faults = [one for one in findings if not one.warning]
    assert {cure in one.message for one in faults} == ({True} if refused else set())
    assert action != "act" or "row" not in faults[0].message  # a filter comes after the deed


@pytest.mark.parametrize(
    ("action", "condition", "hint"),
    [
        ("act", "context.input has Port", 'did you mean "port"?'),
        ("act", "context.input has notes", 'did you mean "note"?'),
        ("act", "principal has suspended", "declare it under principal.attributes"),
        ("act", "principal.applications has reed", 'did you mean "read"?'),
        ("act", "context has inputs", 'did you mean "input"?'),
        ("row:view", "resource has prot", 'did you mean "port"?'),
    ],
)
def test_a_forbid_on_a_name_that_nothing_provides_is_refused(tmp_path, action, condition, hint):
    findings = engine_for(tmp_path, forbid(action, condition)).findings
    assert [hint in one.message for one in findings if not one.warning] == [True]
    assert not engine_for(tmp_path, permit(action, condition)).findings


def test_each_version_of_a_tool_may_have_a_forbid_for_its_own_argument(tmp_path):
    versions = [tool_of("act", {"properties": {name: {}}}) for name in ("port", "ports")]
    policies = forbid("act", "context.input has port") + forbid("act", "context.input has ports")
    assert engine_for(tmp_path, policies, versions).findings == []


def test_a_slip_is_refused_though_another_forbid_has_the_name_right(tmp_path):
    policies = forbid("act", "context.input has Note") + forbid("act", "context.input has note")
    (fault,) = engine_for(tmp_path, policies).findings
    assert 'did you mean "note"?' in fault.message


def test_a_forbid_on_another_tool_excuses_no_slip(tmp_path):
    names = {"act": "dryRun", "other": "dry_run", "third": "dryRun"}
    tools = [tool_of(tool, {"properties": {name: {}}}) for tool, name in names.items()]
    both = 'forbid (principal, action in [Action::"act", Action::"other"], resource)'
    policies = f"{both} when {{ context.input has dry_run }};" + forbid(
        "third", "context.input has dryRun"
    )
    (fault,) = engine_for(tmp_path, policies, tools).findings
    assert 'act has no argument "dry_run"' in fault.message
