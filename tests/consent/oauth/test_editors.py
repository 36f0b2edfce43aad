"""Requests in the shapes that editors and hosted clients are documented or reported to send."""

import base64

import pytest

from relayauth.config.load import load_settings
from relayauth.config.references import cautions
from tests.consent.flow import (
    CLIENTS,
    REDIRECT,
    REGISTRATION,
    SCOPES,
    claims_of,
    error_of,
    query_of,
    values,
)

HOSTED = "https://chat.example/connector/oauth/"


def registration(*uris):
    return {"registration": REGISTRATION["registration"] | {"redirect_uris": uris}}


@pytest.mark.parametrize("other", ["https://editor.example/redirect", "editor://mcp/callback"])
async def test_a_registration_keeps_the_addresses_that_are_allowed(flow, other):
    await flow.start(REGISTRATION)
    grants = ["authorization_code", "refresh_token", "urn:ietf:params:oauth:grant-type:device_code"]
    info = (await flow.register(redirect_uris=[other, REDIRECT], grant_types=grants)).json()
    assert info["redirect_uris"] == [REDIRECT]
    assert await flow.status(await flow.tokens(client_id=info["client_id"])) == 200
    refused = await flow.authorize(client_id=info["client_id"], redirect_uri=other)
    assert (refused.status_code, "registration.redirect_uris" in refused.text) == (400, True)


async def test_a_loopback_address_needs_no_path(flow):
    await flow.start(REGISTRATION)
    uri = "http://127.0.0.1:33418"
    asked = {"client_id": (await flow.register(redirect_uris=[uri])).json()["client_id"]}
    asked["redirect_uri"] = uri
    assert (await flow.redeem(await flow.code(**asked), **asked)).status_code == 200


async def test_a_final_star_stands_for_one_path_segment(flow):
    await flow.start(registration(f"{HOSTED}*"))
    asked = {"redirect_uri": f"{HOSTED}Zq81xk"}
    asked["client_id"] = (await flow.register(redirect_uris=[*asked.values()])).json()["client_id"]
    assert (await flow.redeem(await flow.code(**asked), **asked)).status_code == 200
    assert (await flow.authorize(**asked | {"redirect_uri": f"{HOSTED}other"})).status_code == 400
    for end in ("", "*", "a/b", "a/", "..", "%2e%2e", "a%2fb", "a?b=/c", "a#b", "a\\b", "..;x"):
        reply = await flow.register(redirect_uris=[HOSTED + end])
        assert error_of(reply) == (400, "invalid_redirect_uri"), end


async def test_check_names_each_star_that_matches_only_itself(flow):
    literal = [
        "https://*",
        "https://*.example/cb",
        "https://a.example/*/cb",
        "app://a/*",
        "https://a.example/c*",
    ]
    clients = CLIENTS | {"hosted": {"redirect_uris": f"{HOSTED}*"}}
    await flow.start(registration(*literal, "https://a.example/*"), tenant={"clients": clients})
    named = [one.message.split()[3] for one in cautions(load_settings(flow.site.config))]
    assert named == [*literal, f"{HOSTED}*"]
    assert (await flow.register(redirect_uris=["https://other.example"])).status_code == 400
    assert not flow.site.installed.runtime.settings.consent.registration.lists("https://b.example")


@pytest.mark.parametrize(
    ("scope", "granted"),
    [
        ("openid mcp:access files:read", "mcp:access files:read"),
        ("openid email profile", "mcp:access"),
    ],
)
async def test_the_scopes_of_openid_connect_are_passed_over(flow, scope, granted):
    await flow.start()
    tokens = await flow.tokens(scope=scope)
    assert (await flow.refresh(tokens, scope=scope)).json()["scope"] == tokens["scope"] == granted


async def test_a_server_may_have_such_a_scope_of_its_own(flow):
    await flow.start(scopes=SCOPES | {"catalog": SCOPES["catalog"] | {"email": {}}})
    tokens = await flow.tokens(scope="openid email mcp:access")
    assert (await flow.refresh(tokens, scope="openid email")).json()["scope"] == "email"


async def test_an_exchange_that_names_no_scope_of_ours_gets_none(flow):
    await flow.start()
    assert error_of(await flow.exchange(flow.app_token(), scope="openid")) == (400, "invalid_scope")
    narrow = await flow.exchange(flow.app_token(), scope="openid mcp:access")
    assert narrow.json()["scope"] == "mcp:access"


async def test_any_spelling_of_this_server_is_unbound(flow):
    await flow.start()
    origin = flow.origin
    for resource in (f"{origin}/mcp?team=blue", f"{origin}/mcp/?", origin, f"{origin.upper()}/"):
        reply = await flow.redeem(await flow.code(resource=resource), resource=resource)
        claims = claims_of(reply.json()["access_token"])
        assert (claims["aud"], "resource" in claims) == (flow.site.resource, False)
    for end in ("/mcp/a?b", "/mcp#a", "/mcpx", "/MCP", "/other", "0/mcp", "@a.example/mcp", "//"):
        answer = query_of(await flow.authorize(resource=origin + end))
        assert answer["error"] == "invalid_target", end


@pytest.mark.parametrize(
    ("secret", "sent", "status"),
    [("a b", "a+b", 200), ("a+b c", "a%2Bb+c", 200), ("a+b", "a+b", 200), ("a b", "a%2Bb", 401)],
)
async def test_basic_credentials_are_form_decoded(flow, secret, sent, status):
    await flow.start(tenant={"clients": {"app1": {}, "runtime": {"secret": secret}}})
    headers = {"Authorization": "Basic " + base64.b64encode(f"runtime:{sent}".encode()).decode()}
    reply = await flow.exchange(flow.app_token(), auth=None, headers=headers)
    assert reply.status_code == status


async def test_a_page_of_ours_comes_before_the_providers(flow):
    await flow.start(REGISTRATION)
    client = (await flow.register()).json()["client_id"]
    page = await flow.authorize(client_id=client)
    assert (page.status_code, page.headers["x-frame-options"]) == (200, "DENY")
    for shown in ("Desktop agent", "nobody has checked", "127.0.0.1:7777", "Read files"):
        assert shown in page.text
    assert flow.site.provider.issuer not in page.text
    assert (await flow.go_on(page, csrf="forged")).status_code == 403
    assert (await flow.go_on(page, {"Origin": "https://other.example"})).status_code == 403
    form = {name: values(page, name) for name in ("flow", "csrf")} | {"decision": "continue"}
    assert (await flow.post("authorize", **form)).status_code == 400  # from another browser
    assert (
        await flow.browser.get(f"{flow.origin}/oauth/authorize", params=form)
    ).status_code == 400
    assert (await flow.go_on(page)).headers["location"].startswith(flow.site.provider.issuer)
    answer = query_of(await flow.go_on(page, decision="cancel"))
    assert (answer["error"], answer["state"]) == ("access_denied", "the state")
    assert (await flow.go_on(page)).status_code == 400


async def test_a_secret_with_a_plus_holds_beside_a_public_client_of_that_id(flow):
    clients = {"app1": {}, "runtime": {"secret": "a+b"}}
    acme = {"issuer": flow.site.provider.issuer, "clients": clients}
    globex = {"issuer": "https://login.globex.example", "clients": {"runtime": {}}}
    await flow.start(tenants={"acme": acme, "globex": globex})
    assert (await flow.exchange(flow.app_token(), auth=("runtime", "a+b"))).status_code == 200
