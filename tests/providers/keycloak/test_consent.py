"""The consent server, with Keycloak as the place where people sign in."""

import asyncio

from examples.keycloak.keycloak import Browser
from tests.consent.flow import claims_of, error_of


async def start(flow, realm, consent=None, **tenant):
    async def at_provider(departure, user):
        return await asyncio.to_thread(Browser().authorize, departure.headers["location"], user)

    flow.at_provider = at_provider
    await flow.start(consent, realm.tenant | realm.credentials | tenant)
    await realm.create(flow.origin)


async def test_a_refresh_brings_what_keycloak_says_now(flow, realm, era):
    flow.site.era = era
    await start(flow, realm)
    tokens = await flow.tokens()
    me = (await flow.call(tokens)).data
    assert (me["principal"], me["client"]) == (f"acme/{realm.developer}", "agent")
    assert (me["applications"], "developer" in me["roles"]) == (["app-alpha", "app-beta"], True)
    await realm.take_role("read", "app-beta")
    await realm.take_role("developer")
    for _ in range(2):
        tokens = (await flow.refresh(tokens)).json()
    me = (await flow.call(tokens)).data
    assert (me["applications"], me["roles"]) == (["app-alpha"], ["offline_access"])
    await realm.admin("PUT", f"/users/{realm.developer}", {"enabled": False})
    assert error_of(await flow.refresh(tokens)) == (400, "invalid_grant")
    assert await flow.status(tokens) == 401


async def test_a_logout_at_keycloak_ends_a_session_that_stands_on_it(flow, realm):
    await start(flow, realm, {"sign_in": {"acme": {"scope": "openid profile"}}})
    tokens = (await flow.refresh(await flow.tokens())).json()
    assert await flow.status(tokens) == 200
    await realm.admin("POST", f"/users/{realm.developer}/logout")
    assert await flow.status(tokens) == 401
    assert error_of(await flow.refresh(tokens)) == (400, "invalid_grant")


async def test_a_user_who_may_not_have_offline_tokens_is_named_in_the_log(flow, realm, caplog):
    await start(flow, realm)
    page = await flow.consent_page("viewer-1")
    assert page.status_code == 503
    assert "Offline tokens not allowed" in caplog.text


async def test_sign_in_works_where_every_token_is_introspected(flow, realm):
    scope = "openid profile for-relayauth"
    methods = ["jwt", "introspection", "userinfo"]
    await start(flow, realm, {"sign_in": {"acme": {"scope": scope}}}, verify=methods)
    tokens = (await flow.refresh(await flow.tokens())).json()
    assert (await flow.call(tokens)).data["applications"] == ["app-alpha", "app-beta"]


async def test_a_runtime_trades_keycloaks_token_for_a_narrower_one(flow, realm):
    await start(flow, realm)
    browser = Browser()
    issued = await realm.sign_in("openid mcp:access files:write", browser=browser)
    tokens = (await flow.exchange(issued["access_token"], scope="mcp:access files:read")).json()
    assert claims_of(tokens["access_token"])["sub"] == realm.developer
    assert (await flow.call(tokens, "write")).status == 403
    assert await flow.status(tokens) == 200
    await realm.log_out(browser, issued)
    assert await flow.status(tokens) == 401
