import json

import pytest
from jsonschema import Draft202012Validator
from ruamel.yaml import YAML

from tests.benchmarks.review import commands
from tests.harness import ROOT
from tests.review.reference import DOCS, GENERATED, json_schema

MINIMAL = "resource: https://mcp.example.com/mcp\n"


@pytest.fixture(scope="module")
def faults():
    schema = json.loads(json_schema())
    Draft202012Validator.check_schema(schema)
    validator = Draft202012Validator(schema)
    return lambda text: [one.message for one in validator.iter_errors(YAML(typ="safe").load(text))]


@pytest.mark.parametrize("name", GENERATED)
def test_the_generated_file_is_current(name):
    current = (DOCS / name).read_text("utf-8") == GENERATED[name]()
    assert current, "run: python -m tests.review.reference"


def test_the_schema_takes_every_example(faults):
    examples = list(ROOT.glob("examples/*/relayauth.yaml"))
    assert examples
    assert [fault for path in examples for fault in faults(path.read_text())] == []


@pytest.mark.parametrize(
    "text",
    [
        "tenants: tenants\nentities:\n  Application:\n",
        "tenants: {a: {issuer: x, client_id: 123, cache_ttl: 5m, verify: jwt, provider: '${P}'}}",
        "tenants: t\ntools: {a: {rows: Doc, rate_limit: 3/1m, scopes: [[a]], confirm: '${C}'}}",
    ],
)
def test_the_schema_takes_the_short_forms(faults, text):
    assert faults(MINIMAL + text) == []


@pytest.mark.parametrize("tenant", ["{issuer: x, audiance: y}", "{issuer: x, verify: jtw}", "{}"])
def test_the_schema_refuses_a_mistake(faults, tenant):
    assert faults(f"{MINIMAL}tenants: {{a: {tenant}}}")


def test_the_benchmarks_commands_give_the_answers_that_it_expects(tmp_path, command):
    for title, arguments, expected in commands(tmp_path, policies=20, tools=4):
        assert command(*arguments).code == expected, title
