"""The lines that `whoami` suggests: pasted into the config, they let the token in."""

import json

import pytest
from ruamel.yaml import YAML

from relayauth.cli.inspection import inspect_token
from tests.harness import RESOURCE, write_project
from tests.identity.test_presets import CASES
from tests.servers import MODEL

ELSEWHERE = "https://login.elsewhere.example"
HELD = {"applications": {"app-alpha": ["read"]}}


async def whoami(lab, token, **tenant):
    return await inspect_token(lab.configure(MODEL, **tenant).tenants.settings, token, None)


def lines_of(report):
    (lines,) = YAML(typ="safe").load(report["suggestion"])["tenants"].values()
    return lines


@pytest.mark.parametrize(
    "case",
    [case for case in CASES if case["expect"]["accepted"] and case["claims"]],
    ids=lambda case: case["name"],
)
async def test_an_unknown_issuers_token_gets_a_tenant_and_nobody_is_asked(lab, case):
    token = lab.token(
        header={"typ": None, **case["header"]}, **{"aud": None, "sub": None} | case["claims"]
    )
    refused = await whoami(lab, token, issuer=ELSEWHERE)
    assert (refused["reason"], len(lab.mock.calls)) == ("issuer", 0)
    assert "unverified" in refused["suggestion"].splitlines()[0]
    accepted = await whoami(lab, token, **lines_of(refused), jwks_uri=f"{lab.issuer}/jwks")
    told = [key for key in ("subject", "client_id", "roles", "groups") if key in case["expect"]]
    if "userinfo" in case:
        told.remove("groups")
    for key in told:
        expected = case["expect"][key]
        assert accepted[key] == (sorted(expected) if isinstance(expected, list) else expected)


@pytest.mark.parametrize(
    ("claim", "value"),
    [
        ("entitlements", HELD),
        ("resource_access", {"app-alpha": {"roles": ["read"]}}),
        ("https://claims.example.com/apps", {"app-alpha": ["read"]}),
        ("acme:data", {"my-apps": [{"id": "app-alpha", "permissions": ["read"]}]}),
        ("grants", [{"app": "app-alpha", "may": ["read"]}]),
        ("permissions", ["firewall:read:app-alpha", "other"]),
        ("permissions", ["app-alpha.read"]),
    ],
    ids=str,
)
async def test_an_entitlement_is_found_in_each_shape(lab, claim, value):
    token = lab.token(**{claim: value})
    lines = lines_of(await whoami(lab, token))
    report = await whoami(lab, token, **lines)
    assert (report["entitlements"], report["suggestion"]) == (HELD, None)


@pytest.mark.parametrize(
    ("claims", "mapping"),
    [
        ({"app_roles": ["x"], "teams": ["a"]}, {"roles": "app_roles", "groups": "teams"}),
        ({"role_hint": "x", "access": {"levels": ["viewer"]}}, {"roles": "access.levels"}),
        ({"https://a.example/roles": ["x"]}, {"roles": "https://a.example/roles"}),
        ({"my:groups": [{"name": "a"}]}, {"groups": '"my:groups"[].name'}),
        ({"sub": None, "user_id": 7, "email": "a@b.example"}, {"subject": "user_id"}),
    ],
    ids=str,
)
async def test_claims_that_look_like_what_is_missing_are_named(lab, claims, mapping):
    assert lines_of(await whoami(lab, lab.token(**claims))) == {"claims": mapping}


async def test_a_claim_that_only_userinfo_has_is_found(lab):
    lab.userinfo.respond(json={"sub": "user-1", "memberOf": ["a"]})
    report = await whoami(lab, lab.token(), verify=["jwt", "userinfo"])
    assert lines_of(report) == {"claims": {"groups": "memberOf"}}


@pytest.mark.parametrize(
    ("claims", "tenant", "lines"),
    [
        ({"aud": "api://orders", "scope": "a"}, {}, {"audience": "api://orders"}),
        (
            {"aud": "api://orders", "scope": "a"},
            {"audience": "old"},
            {"audience": ["old", "api://orders"]},
        ),
        ({"client_id": "app2"}, {"clients": {"app1": {}}}, {"clients": {"app2": {}}}),
        ({"iss": "https://sso.example.com/"}, {}, {"issuer": "https://sso.example.com/"}),
        (
            {"sub": "CgExEgVsb2NhbA", "aud": "app1", "at_hash": "x"},
            {},
            {"provider": "dex", "audience": "app1"},
        ),
    ],
    ids=str,
)
async def test_a_refused_token_gets_the_lines_of_its_own_tenant(lab, claims, tenant, lines):
    report = await whoami(lab, token := lab.token(**claims), **tenant)
    assert YAML(typ="safe").load(report["suggestion"]) == {"tenants": {"acme": lines}}
    keys = {"jwks_uri": f"{lab.issuer}/jwks"}
    assert (await whoami(lab, token, **tenant | lines | keys))["accepted"]


async def test_a_prefix_on_the_scopes_is_noticed(lab):
    lab.configure({"scopes": {"connect": "mcp:access"}})
    token = lab.token(scope="openid orders/mcp:access")
    report = await inspect_token(lab.tenants.settings, token, None)
    assert lines_of(report) == {"scope_prefix": "orders/"}


@pytest.mark.parametrize(
    "claims",
    [
        {"aud": None},
        {"aud": "any"},
        {"aud": "00000003-0000-0000-c000-000000000000"},
        {"aud": ["account", "app-alpha"], "resource_access": {"app-alpha": {}}},
        {"aud": "https://sso.example.com/userinfo"},
        {"aud": "${SECRET}"},
        {"aud": "app1", "nonce": "n"},
        {"iss": "https://a.example/${SECRET}"},
        {"iss": "https://a.example\n    audience: any"},
        {"iss": None},
        {"exp": 1},
        {"name": "forged", "aud": "other"},
    ],
    ids=str,
)
async def test_no_line_is_suggested_that_would_weaken_a_check_or_cannot_help(lab, claims):
    report = await whoami(lab, lab.token(**claims))
    assert not report["accepted"]
    assert YAML(typ="safe").load(report["suggestion"] or "") is None


@pytest.mark.parametrize(
    ("token", "provider"),
    [("ya29.a0", "google"), ("gho_a0", "github"), ("ory_at_a0.b0", "hydra"), ("a0b0", None)],
)
async def test_an_opaque_token_is_known_by_its_prefix_and_is_sent_nowhere(lab, token, provider):
    report = await whoami(lab, token)
    assert (lines_of(report).get("provider"), len(lab.mock.calls)) == (provider, 0)
    assert token not in report["suggestion"]


def test_the_command_prints_the_lines_and_writes_nothing(tmp_path, identity_provider, command):
    tenants = {"acme": {"issuer": ELSEWHERE}}
    config = write_project(tmp_path, {"resource": RESOURCE, "tenants": tenants})
    before = config.read_text()
    token = identity_provider.token("user-1", audience=RESOURCE, **{"roles\x1b[2J": ["x"]})
    said = command("whoami", config, stdin=token)
    suggestion = json.loads(command("whoami", config, "--json", stdin=token).out)["suggestion"]
    assert f"issuer: {identity_provider.issuer}\n" in suggestion
    assert (said.code, said.out.endswith(f"\n\n{suggestion}")) == (1, True)
    assert ("\x1b" in said.out, identity_provider.requests, config.read_text()) == (
        False,
        {},
        before,
    )


async def test_the_audience_of_what_may_be_an_id_token_is_not_suggested(lab):
    token = lab.token(header={"typ": "JWT"}, sub="auth0|1", aud="spa", scope=None, client_id=None)
    suggestion = (await whoami(lab, token))["suggestion"]
    assert ("may be an ID token" in suggestion, "spa" in suggestion) == (True, False)


async def test_another_apis_prefix_is_not_suggested(lab):
    lab.configure({"scopes": {"connect": "access", "catalog": {"admin": {}}}})
    report = await inspect_token(
        lab.tenants.settings, lab.token(scope="access billing/admin"), None
    )
    assert report["suggestion"] is None


async def test_a_preset_that_renames_people_comes_with_a_warning_and_not_for_an_old_token(lab):
    okta = {"cid": "app1", "scp": ["a"], "uid": "00u1"}
    assert "changes subjects" in (await whoami(lab, lab.token(aud="other", **okta)))["suggestion"]
    assert (await whoami(lab, lab.token(exp=1, **okta)))["suggestion"] is None
