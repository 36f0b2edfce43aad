"""Reviewing a config whose environment variables are not set."""

import json
from typing import get_args, get_origin

import pytest
from pydantic import BaseModel, SecretStr

from relayauth.config.presets import PRESETS
from relayauth.config.settings import Settings
from relayauth.config.stand_ins import is_a_secret
from tests.harness import write_project
from tests.review.projects import SERVER

POLICY = 'permit (principal is User, action == Action::"open_port", resource);'
ENVIRONMENT = {"T_HOST": "a.example", "T_PORT": "8443", "T_STATE": "redis://a.example/0"}
ENVIRONMENT |= {"T_ISSUER": "https://sso.example", "T_CLIENT": "relayauth", "T_LOG": "audit.jsonl"}


@pytest.fixture
def project(tmp_path):
    def write(name="new", tenant=None, **changes):
        acme = {"issuer": "${T_ISSUER}", "client_id": "${T_CLIENT}", **(tenant or {})}
        config = {
            "resource": "https://${T_HOST}:${T_PORT}/mcp",
            "server": "server.py:mcp",
            "state": "${T_STATE}",
            "audit": "${T_LOG}",
            "tenants": {"acme": acme},
            "entities": {"Order": {"source": {"url": "https://${T_HOST}/orders/{id}"}}},
        }
        path = write_project(tmp_path / name, config | changes, POLICY)
        path.with_name("server.py").write_text(SERVER)
        return path

    return write


def test_check_gives_the_version_that_the_deployment_begins_with(project, command, monkeypatch):
    bare = json.loads(command("check", project(), "--json").out)
    assert (bare["errors"], bare["unset_variables"]) == (0, sorted(ENVIRONMENT)), bare
    for name, value in ENVIRONMENT.items():
        monkeypatch.setenv(name, value)
    deployed = json.loads(command("check", project(), "--json").out)
    assert deployed["unset_variables"] == []
    assert deployed["policy_version"].split(".")[:-1] == [bare["policy_version"]]


@pytest.mark.parametrize("provider", PRESETS)
def test_any_provider_can_be_checked(project, command, provider):
    tenant = {"provider": provider, "client_secret": "${T_SECRET}", "ca_file": "${T_CA}"}
    if provider in ("google", "hydra"):
        tenant["introspection_endpoint"] = "${T_ISSUER}/introspect"
    outcome = command("check", project(tenant=tenant))
    assert outcome.code == 0, outcome.out


def test_a_value_that_bears_on_decisions_is_not_made_up(project, command):
    config = project(tenant={"leeway": "${T_LEEWAY}"})
    (config.parent / "cedar/policies.cedar").write_text(POLICY.replace("open_port", "opne_port"))
    report = json.loads(command("check", config, "--json").out)
    errors = [finding["message"] for finding in report["findings"] if not finding["warning"]]
    assert len(errors) == 2, errors
    assert "opne_port" in errors[0]
    assert errors[1].startswith("the environment variable T_LEEWAY is not set; a review needs")


def test_diff_sees_a_changed_value_whose_variable_is_not_set(project, command):
    old = project("old")
    assert command("diff", old, project()).code == 0
    changed = command("diff", old, project(tenant={"issuer": "${T_ISSUER}/other"}))
    assert (changed.code, "issuer" in changed.out) == (1, True)


@pytest.mark.parametrize("words", [["serve"], ["revoke", "--subject", "u-1"], ["history"]])
def test_a_command_that_uses_the_store_needs_the_real_values(project, command, words):
    outcome = command(words[0], project(), *words[1:])
    assert (outcome.code, "T_STATE is not set" in outcome.err) == (2, True)
    assert all(line.endswith("is not set") for line in outcome.err.splitlines()), outcome.err


@pytest.mark.parametrize(
    "changes",
    [
        {"tools": {"sql": {"scopes": "${T_RULE}"}}},
        {
            "principal": {"attributes": {"env": "String"}},
            "tenant": {"claims": {"attributes": {"env": "${T_RULE}"}}},
        },
    ],
)
def test_a_name_such_as_that_of_a_secret_excuses_no_rule(project, command, changes):
    outcome = command("check", project(**changes))
    assert "T_RULE is not set; a review needs its value" in outcome.out


def test_each_secret_of_the_config_may_be_unset():
    def secrets_in(annotation, key):
        if annotation is SecretStr:
            yield key
        elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
            for name, field in annotation.model_fields.items():
                yield from secrets_in(field.annotation, (*key, field.alias or name))
        else:
            for inner in get_args(annotation):
                yield from secrets_in(inner, (*key, "a") if get_origin(annotation) is dict else key)

    keys = list(secrets_in(Settings, ()))
    assert ("upstreams", "a", "env", "a") in keys
    assert [key for key in keys if not is_a_secret(key)] == []
