"""Each provider's token shapes, through `relayauth whoami` and real HTTP.

The cases are model-written from the providers' documentation, not captured from the providers.
"""

import json
import re
import time
from pathlib import Path

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import rsa
from jwt.algorithms import RSAAlgorithm
from ruamel.yaml import YAML

from relayauth.config.presets import PRESETS
from relayauth.testing._server import LoopbackServer, ServedReply
from tests.harness import RESOURCE, ROOT, write_project

CASES = json.loads((Path(__file__).parent / "provider-cases.json").read_text())
KEY = rsa.generate_private_key(65537, 2048)


@pytest.fixture
def whoami(tmp_path, command):
    def run(case):
        jwks = {"keys": [{**RSAAlgorithm.to_jwk(KEY.public_key(), as_dict=True), "kid": "k"}]}
        replies = {
            "/jwks": jwks,
            "/userinfo": case.get("userinfo"),
            "/introspect": case.get("introspection"),
        }
        server = LoopbackServer(lambda request: ServedReply(200, replies[request.path]))
        endpoints = {
            "jwks_uri": "/jwks",
            "userinfo_endpoint": "/userinfo",
            "introspection_endpoint": "/introspect",
        }
        tenant = case["tenant"] | {key: server.url + path for key, path in endpoints.items()}
        token = "an-opaque-token"
        if case["claims"]:
            claims = {**case["claims"], "iat": int(time.time()), "exp": int(time.time()) + 600}
            token = jwt.encode(claims, KEY, "RS256", {"typ": None, **case["header"], "kid": "k"})
        config = write_project(tmp_path, {"resource": RESOURCE, "tenants": {"acme": tenant}})
        outcome = command("whoami", config, "--json", stdin=token)
        server.stop()
        report = json.loads(outcome.out)
        assert outcome.code == (0 if report["accepted"] else 1)
        return report

    return run


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_each_case_gives_its_expected_result(whoami, case):
    report = whoami(case)
    expected = {key: sorted(v) if isinstance(v, list) else v for key, v in case["expect"].items()}
    assert {key: report.get(key) for key in expected} == expected


def accepted_case(provider):
    good = (case for case in CASES if case["expect"]["accepted"] and case["claims"])
    return next(case for case in good if case["tenant"].get("provider", "generic") == provider)


@pytest.mark.parametrize(
    ("provider", "header", "claims"),
    [
        ("generic", {"typ": "JWT"}, {"nonce": "n", "scope": None}),
        ("generic", {"typ": "logout+jwt"}, {}),
        ("generic", {"typ": "rt+jwt"}, {}),
        ("keycloak", {}, {"typ": "ID"}),
        ("keycloak", {}, {"typ": "Refresh"}),
        ("keycloak", {}, {"typ": "Offline"}),
        ("okta", {}, {"cid": None, "scp": None}),
        ("auth0", {}, {"aud": "relayExampleClient01", "scope": None}),
        ("auth0", {}, {"at_hash": "x"}),
        ("zitadel", {}, {"jti": None, "azp": "290000000000000002"}),
        ("authentik", {}, {"azp": None, "uid": None}),
        ("duende", {"typ": "JWT"}, {}),
    ],
)
def test_other_kinds_of_token_are_refused(whoami, provider, header, claims):
    case = accepted_case(provider)
    changed = {key: value for key, value in (case["claims"] | claims).items() if value is not None}
    assert (
        whoami({**case, "header": case["header"] | header, "claims": changed})["reason"]
        == "id_token"
    )


def test_an_entra_v1_token_is_the_same_user(whoami):
    case = accepted_case("entra")
    claims = {**case["claims"], "iss": case["tenant"]["issuer"][1], "appid": "app", "ver": "1.0"}
    del claims["azp"]
    report = whoami({**case, "claims": claims})
    assert (report["subject"], report["client_id"]) == (case["expect"]["subject"], "app")


def section_of(provider):
    page = (ROOT / "docs/reference/providers.md").read_text()
    return page.split(f"### {provider}\n")[1].split("\n### ")[0]


def recipe_of(provider):
    return YAML(typ="safe").load(section_of(provider).split("```yaml\n")[1].split("```")[0])


@pytest.mark.parametrize("provider", PRESETS)
def test_each_recipe_says_what_it_was_run_against(provider):
    assert re.match(r"\n(Run against .*\d|Not run)", section_of(provider))


@pytest.mark.parametrize(
    ("provider", "version"),
    [
        ("keycloak", r"KEYCLOAK_VERSION := (.*)"),
        ("hydra", r"HYDRA_VERSION := (.*)"),
        ("generic", r"django-oauth-toolkit==(.*)"),
        ("cognito", r"moto.*==(.*)"),
    ],
)
def test_a_recipe_names_the_version_that_is_tested(provider, version):
    pins = "".join(
        (ROOT / one).read_text() for one in ("Makefile", "tests/providers/requirements.txt")
    )
    assert re.search(version, pins)[1] in section_of(provider)


@pytest.mark.parametrize("provider", [n for n in PRESETS if PRESETS[n].token_format != "opaque"])
def test_the_recipe_in_the_docs_accepts_that_providers_token(whoami, provider, monkeypatch):
    monkeypatch.setenv("ACME_SECRET", "secret")
    recipe = recipe_of(provider)
    case, issuer = accepted_case(provider), recipe["issuer"]
    claims = case["claims"] | {"iss": issuer if isinstance(issuer, str) else issuer[0]}
    claims["client_id" if provider == "cognito" else "aud"] = recipe.get("audience", RESOURCE)
    reply = {"active": True, "sub": claims["sub"], "scope": "openid mcp:read"}
    report = whoami(
        {"userinfo": reply, "introspection": reply, **case, "tenant": recipe, "claims": claims}
    )
    assert report["accepted"], report
    assert report["subject"] == case["expect"]["subject"]
    assert bool(report["scopes"]) == (provider != "dex")
