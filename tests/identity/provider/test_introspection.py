"""Google's and GitHub's own checks of a token. The replies are model-written from their docs."""

import base64
import json
import time
from datetime import UTC, datetime

import pytest

from relayauth.errors import ConfigError
from tests.identity.test_presets import recipe_of

GOOGLE = {"provider": "google", "issuer": "https://accounts.google.com"}
GITHUB = {"provider": "github", "issuer": "https://github.com/login/oauth"}
OUR_APP = {"client_id": "our-app", "client_secret": "s3cret"}
USER = {"id": 72, "login": "pat"}


def tokeninfo(**changes):
    info = {"aud": "our-app", "azp": "our-app", "sub": "1042", "scope": "openid"}
    return info | {"exp": str(int(time.time()) + 600), "email_verified": "true"} | changes


def github_grant(**changes):
    grant = {"id": 1, "token": "gho_x", "scopes": ["read:org"], "app": {"client_id": "our-app"}}
    created = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    return grant | {"user": USER, "created_at": created, "expires_at": None} | changes


@pytest.mark.parametrize("tie", [{"audience": "our-app"}, OUR_APP, {"clients": {"our-app": {}}}])
async def test_a_google_token_is_tied_to_our_client(lab, tie):
    route = lab.mock.post("https://oauth2.googleapis.com/tokeninfo").respond(json=tokeninfo())
    caller = await lab.configure(**GOOGLE, **tie).caller("ya29.ours")
    assert (caller.subject, caller.client, caller.scopes) == ("1042", "our-app", {"openid"})
    sent = route.calls.last.request
    assert (sent.headers["authorization"], sent.url.query, sent.content) == (
        "Bearer ya29.ours",
        b"",
        b"",
    )
    assert await lab.outcome(lab.token(iss=GOOGLE["issuer"], aud="our-app")) == "id_token"


@pytest.mark.parametrize(
    ("status", "changes", "expected"),
    [
        (200, {"aud": "another-app", "azp": "another-app"}, "audience"),
        (200, {"exp": "1"}, "expired"),
        (200, {"sub": None}, "malformed"),
        (200, {"exp": None}, "unavailable"),
        (200, {"aud": None}, "unavailable"),
        (400, {}, "inactive"),
        (500, {}, "unavailable"),
    ],
    ids=str,
)
async def test_what_else_google_answers(lab, status, changes, expected):
    lab.mock.post(host="oauth2.googleapis.com").respond(status, json=tokeninfo(**changes))
    assert await lab.configure(**GOOGLE, **OUR_APP).outcome("ya29.x") == expected


@pytest.mark.parametrize(
    ("issuer", "api"),
    [
        (GITHUB["issuer"], "https://api.github.com"),
        ("https://code.acme.example/login/oauth", "https://code.acme.example/api/v3"),
    ],
)
async def test_a_github_token_is_checked_as_our_app_at_its_own_host(lab, issuer, api):
    route = lab.mock.post(f"{api}/applications/our-app/token").respond(json=github_grant())
    lab.mock.get(f"{api}/user").respond(json=USER)
    lab.configure(**GITHUB | {"issuer": issuer}, **OUR_APP, verify=["introspection", "userinfo"])
    caller = await lab.caller("gho_x")
    assert (caller.subject, caller.client, caller.scopes) == ("72", "our-app", {"read:org"})
    sent = route.calls.last.request
    assert base64.b64decode(sent.headers["authorization"][6:]) == b"our-app:s3cret"
    assert json.loads(sent.content) == {"access_token": "gho_x"}


@pytest.mark.parametrize(
    ("status", "changes", "expected"),
    [
        (404, {}, "inactive"),
        (401, {}, "unavailable"),
        (422, {}, "unavailable"),
        (200, {"app": {"client_id": "another-app"}}, "audience"),
        (200, {"expires_at": "2020-01-01T00:00:00Z"}, "expired"),
        (200, {"created_at": "2020-01-01T00:00:00Z"}, "expired"),
        (200, {"expires_at": "soon"}, "unavailable"),
        (200, {"user": None}, "unavailable"),
    ],
    ids=str,
)
async def test_what_else_github_answers(lab, status, changes, expected):
    lab.mock.post(host="api.github.com").respond(status, json=github_grant(**changes))
    assert await lab.configure(**GITHUB, **OUR_APP).outcome("gho_x") == expected


async def test_the_recipes_in_the_docs_accept_a_token_of_that_app(lab, monkeypatch):
    monkeypatch.setenv("ACME_SECRET", "secret")
    app = "YOUR-CLIENT-ID"
    lab.mock.post(host="oauth2.googleapis.com").respond(json=tokeninfo(aud=app, azp=app))
    lab.mock.post(host="api.github.com").respond(json=github_grant(app={"client_id": app}))
    for provider in ("google", "github"):
        assert (await lab.configure(**recipe_of(provider)).caller("opaque")).client == app


async def test_with_the_waiver_userinfo_is_enough_and_the_client_is_unknown(lab):
    lab.mock.get("https://api.github.com/user").respond(json=USER)
    caller = await lab.configure(**GITHUB, audience="any").caller("ghp_x")
    assert (caller.subject, caller.client) == ("72", None)
    assert caller.incomplete == {
        "client",
        "token.actors",
        "token.auth_time",
        "token.acr",
        "token.amr",
    }


@pytest.mark.parametrize(
    ("tenant", "fault"),
    [
        (GOOGLE, "names only its client"),
        (GOOGLE | OUR_APP | {"verify": "userinfo"}, "userinfo cannot tell whose app"),
        (GOOGLE | OUR_APP | {"verify": "jwt"}, "are not JWTs"),
        (GOOGLE | OUR_APP | {"issuer": "https://other.example"}, "give introspection_endpoint"),
        (GITHUB, "client_id and client_secret"),
        (GITHUB | {"audience": "our-app"}, "client_id and client_secret"),
        (GITHUB | {"verify": "userinfo"}, "audience: any"),
        (GITHUB | OUR_APP | {"issuer": "http://code.example"}, "plain http"),
        ({"provider": "dex"}, "names only its client"),
        ({"provider": "hydra", "verify": "introspection"}, "on the admin port"),
    ],
)
def test_a_tenant_that_would_be_tied_to_no_client_does_not_start(lab, tenant, fault):
    with pytest.raises(ConfigError, match=fault):
        lab.configure(**tenant)
