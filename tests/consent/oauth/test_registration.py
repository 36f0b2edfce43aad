from relayauth.consent.oauth import endpoints
from tests.consent.flow import REGISTRATION, error_of, values


async def test_registered_client_is_public_and_held_to_its_own_ceiling(flow, era, state):
    terms = REGISTRATION["registration"] | {"denied_resources": "secrets"}
    await flow.start({"registration": terms}, state=state)
    flow.site.era = era
    reply = await flow.register(token_endpoint_auth_method="client_secret_post")
    info = reply.json()
    assert (reply.status_code, info["token_endpoint_auth_method"]) == (201, "none")
    assert "client_secret" not in info
    asked = {"client_id": info["client_id"], "scope": "mcp:access files:read files:write"}
    page = await flow.consent_page(**asked)
    assert values(page, "grant") == ["mcp:access", "files:read"]
    assert "nobody has checked" in page.text
    tokens = await flow.tokens(**asked)
    assert await flow.site.wire(tokens["access_token"]).tools() == ["read", "whoami"]
    assert (await flow.call(tokens, "read", path="notes")).ok
    assert not (await flow.call(tokens, "read", path="secrets/key")).ok
    exchange = await flow.exchange(flow.app_token(), auth=None, client_id=info["client_id"])
    assert error_of(exchange) == (400, "unauthorized_client")


async def test_only_loopback_and_listed_addresses_can_be_registered(flow):
    listed = "https://agent.example/cb"
    await flow.start({"registration": {"max_scopes": "mcp:access", "redirect_uris": listed}})
    for uri in (listed, "http://localhost:6274/cb", "http://[::1]/cb"):
        assert (await flow.register(redirect_uris=[uri])).status_code == 201
    for uri in (
        f"{listed}/2",
        "javascript:alert(1)",
        "http://localhost.example/",
        "http://localhost/#a",
    ):
        assert error_of(await flow.register(redirect_uris=[uri])) == (400, "invalid_redirect_uri")
    for change in ({"redirect_uris": []}, {"client_name": "a" * 81}, {"client_name": "a\u202eb"}):
        assert error_of(await flow.register(**change)) == (400, "invalid_client_metadata")
    assert (await flow.register(software_id="a" * 9000)).status_code == 413
    for body in (b"[" * 5000, b"\xff", b""):
        broken = await flow.site.http.post(f"{flow.origin}/oauth/register", content=body)
        assert error_of(broken) == (400, "invalid_client_metadata")


async def test_registration_can_be_kept_to_some_tenants(flow):
    other = {"issuer": "https://login.globex.example", "client_id": "relayauth"}
    acme = other | {"issuer": flow.site.provider.issuer}
    terms = {"max_scopes": "mcp:access", "tenants": "acme"}
    await flow.start({"registration": terms}, tenants={"acme": acme, "globex": other})
    client = (await flow.register()).json()["client_id"]
    assert (await flow.authorize(client_id=client, tenant="globex")).status_code == 400
    assert await flow.status(await flow.tokens(client_id=client)) == 200


async def test_registrations_are_limited(flow, monkeypatch):
    monkeypatch.setattr(endpoints, "REGISTRATIONS", endpoints.REGISTRATIONS._replace(limit=2))
    await flow.start(REGISTRATION)
    assert [(await flow.register()).status_code for _ in range(3)] == [201, 201, 503]


async def test_client_in_a_web_page_can_reach_the_endpoints_but_not_the_pages(flow):
    await flow.start(REGISTRATION)
    headers = {"Origin": "http://localhost:6274", "Access-Control-Request-Method": "POST"}
    for path, allowed in (("register", "*"), ("token", "*"), ("consent", None), ("sessions", None)):
        reply = await flow.site.http.options(f"{flow.origin}/oauth/{path}", headers=headers)
        assert reply.headers.get("access-control-allow-origin") == allowed
