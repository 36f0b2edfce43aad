import os
import re
from urllib.parse import quote

import pytest
from fastmcp import FastMCP
from hypothesis import given
from hypothesis import strategies as st

from relayauth.auth import protect
from relayauth.caller import Caller
from relayauth.config.consent import Consent, Registration
from relayauth.config.load import load_settings
from relayauth.config.model import Bind
from relayauth.config.settings import Settings
from relayauth.consent.oauth.protocol import OAuthError
from relayauth.consent.oauth.terms import requested_bound
from relayauth.core.bounds import outside_bounds
from relayauth.errors import ConfigError
from tests.harness import RESOURCE, ROOT, write_project

MANUAL = (ROOT / "docs/reference/consent.md").read_text()
ACME = {"issuer": "https://sso.acme.example", "client_id": "relayauth"}
BARE = {"resource": RESOURCE, "tenants": {"acme": ACME}}


def test_samples_in_the_manual_load_and_it_names_every_key_and_route(tmp_path):
    first, *more = re.findall(r"```yaml\n(.*?)```", MANUAL, re.DOTALL)
    for sample in (first, *(first.replace("consent: {}\n", one) for one in more)):
        settings = load_settings(write_project(tmp_path, sample), offline=True)
        assert settings.consent is not None
    assert settings.consent.registration
    for key in (*Consent.model_fields, *Registration.model_fields):
        assert re.search(rf"[`.]{key}`", MANUAL), key
    paths = [route.path for route in protect(FastMCP("m"), settings).verifier.routes]
    ours = {path.replace("{tenant}", "TENANT") for path in paths if "oauth" in path}
    listed = re.findall(r"^\| `(/\S+)` \|", MANUAL, re.MULTILINE)
    assert set(listed) == {path for path in ours if "protected-resource" not in path}


@pytest.mark.parametrize(
    ("consent", "tenant", "message"),
    [
        ({"encryption_key": "short"}, {}, "at least 32 characters"),
        ({"access_token_ttl": "soon"}, {}, "not a duration"),
        ({"sign_in": {"acne": {}}}, {}, 'did you mean "acme"'),
        ({"sign_in": {"acme": {"state": "x"}}}, {}, "state is set by relayauth"),
        ({"sign_in": {"acme": {"scope": "profile"}}}, {}, "must include openid"),
        ({"registration": {}}, {}, "max_scopes"),
        ({"registration": {"max_scopes": "a", "tenants": "b"}}, {}, 'no tenant "b"'),
        ({"registration": {"max_scopes": "a", "denied_resources": "/a/*"}}, {}, "has *"),
        ({}, {"issuer": "https://mcp.example.com"}, "own issuer"),
        ({}, {"clients": {"registered-1": {}}}, "kept for dynamic registration"),
        ({}, {"clients": {"a": {"secret": ""}}}, "secret is empty"),
        ({}, {"clients": {"a": {"redirect_uris": "http://agent.example/"}}}, "plain http"),
        ({}, {"clients": {"a": {"redirect_uris": "javascript:1"}}}, "cannot be a redirect URI"),
        ({}, {"client_id": None, "clients": {"a": {"redirect_uris": "app:/"}}}, "client_id"),
    ],
)
def test_mistake_is_named_with_its_place(tmp_path, consent, tenant, message):
    config = BARE | {"consent": consent, "tenants": {"acme": ACME | tenant}}
    with pytest.raises(ConfigError, match=rf"relayauth.yaml:\d+: .*{re.escape(message)}"):
        load_settings(write_project(tmp_path, config))


@given(
    st.lists(st.sampled_from(["a", "/", ".", "..", "%2e", "%", "\\", " "]) | st.text(max_size=2))
)
def test_any_resource_is_refused_or_is_a_bound_that_leaves_something_out(parts):
    path = "".join(parts)
    try:
        bound = requested_bound(Settings.model_validate(BARE), [f"{RESOURCE}/{quote(path)}"])
    except OAuthError as error:
        assert error.code == "invalid_target"
        return
    assert bound == (path.removesuffix("/") or None)
    if bound:
        caller = Caller(tenant="acme", subject="user-1", resources=(bound,))
        for elsewhere in ("/elsewhere", "elsewhere"):
            assert outside_bounds(caller, None, Bind(argument="path"), elsewhere, os.path.realpath)
