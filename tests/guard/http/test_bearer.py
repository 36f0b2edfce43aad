"""The first layer over HTTP: tokens, outages, origins, metadata and size limits."""

import json

import pytest
from fastmcp import FastMCP
from fastmcp.server.auth.providers.jwt import StaticTokenVerifier
from hypothesis import given
from hypothesis import strategies as st
from starlette.applications import Starlette
from starlette.routing import Mount

from relayauth import RelayAuth, RelayAuthError, current_caller
from relayauth.config.limits import nested_too_deep
from relayauth.testing import IdentityProvider
from tests.harness import LEGACY, write_project
from tests.servers import HAS_AUTH_PER_APP, counting_server, permit

WELL_KNOWN = "/.well-known/oauth-protected-resource"


def metadata_named_by(reply):
    return reply.headers["www-authenticate"].split('resource_metadata="')[1].split('"')[0]


async def test_a_missing_or_bad_token_is_401_and_names_the_connect_scopes(site):
    server, ran = counting_server()
    await site.start(server, scopes={"connect": ["mcp:access", "mcp:more"]})
    none = await site.wire(None).call("act")
    assert none.status == 401
    assert none.headers["www-authenticate"] == (
        f'Bearer scope="mcp:access mcp:more", resource_metadata="{site.origin}{WELL_KNOWN}/mcp"'
    )
    good = {"scopes": "mcp:access mcp:more"}
    with IdentityProvider() as other:
        forged = other.token("user-1", audience=site.resource, iss=site.provider.issuer, **good)
    for reason, token in [
        ("malformed", "junk"),
        ("signature", forged),
        ("expired", site.token(expires_in=-1, **good)),
        ("audience", site.token(audience='x", scope="admin\r\nSet-Cookie: a=b', **good)),
        ("issuer", site.token(iss="https://elsewhere.example", **good)),
    ]:
        reply = await site.wire(token).call("act")
        assert reply.status == 401
        assert reply.headers["www-authenticate"].startswith(
            f'Bearer error="invalid_token", error_description="{reason}", scope="mcp:access mcp:more", '
        )
        assert site.audit("verification")[-1]["reason"] == reason
    assert ran == []


async def test_connect_scopes_are_checked_before_the_body_is_read(site):
    await site.start(FastMCP("test"), "", scopes={"connect": "mcp:access"})
    wire = site.user()
    assert (await wire.request("tools/list")).challenge == ["mcp:access"]
    assert (
        await site.http.post(site.url, content=b"[" * 999, headers=wire.wire_headers())
    ).status_code == 403


async def test_a_provider_that_is_down_is_503_and_never_401_or_access(site):
    server, ran = counting_server()
    await site.start(server, tenant={"verify": ["jwt", "userinfo"]})
    user = site.user()
    assert (await user.call("act")).ok
    site.provider.close()
    site.clock.advance(61)
    reply = await user.call("act")
    assert (reply.status, reply.headers["retry-after"]) == (503, "1")
    assert "userinfo_endpoint" in site.audit("verification")[-1]["detail"]
    assert ran == ["act"]


async def test_each_request_is_answered_from_its_own_token(site):
    server, _ = counting_server()

    @server.tool
    def roles() -> list[str]:
        return sorted(current_caller().roles)

    await site.start(server, permit("roles") + permit("act", 'principal in Role::"admin"'))
    user = site.user(roles=["admin"])
    assert (await user.call("act")).ok
    user.token = site.token(roles=["viewer"])  # on legacy, within the same session
    assert (await user.call("roles")).data == ["viewer"]
    assert (await user.call("act")).text == "Unknown tool: 'act'"


async def test_a_changed_role_shows_within_cache_ttl(site):
    server, _ = counting_server()
    await site.start(
        server,
        permit("act", 'principal in Role::"admin"'),
        tenant={"verify": ["jwt", "userinfo"], "cache_ttl": 30},
    )
    user = site.user(roles=["admin"])
    assert await user.tools() == ["act"]
    site.provider.set_claims("user-1", roles=[])
    site.clock.advance(31)
    assert await user.tools() == []


async def test_a_token_that_is_verified_anew_keeps_its_principal_until_it_means_something_else(
    modern_site,
):
    site = await modern_site.start(counting_server()[0], tenant={"verify": ["jwt", "userinfo"]})
    runtime, token = site.installed.runtime, site.token()
    site.provider.set_claims("user-1", groups=["old"])
    first = await runtime.authenticate(token)
    site.clock.advance(61)
    second = await runtime.authenticate(token)
    assert [line["outcome"] for line in site.audit("verification")] == ["accepted"] * 2
    assert second.principal is first.principal
    site.provider.set_claims("user-1", groups=["new"])
    site.clock.advance(61)
    assert (await runtime.authenticate(token)).principal.caller.groups == {"new"}


async def test_a_legacy_session_is_closed_to_other_users_and_tenants(modern_site):
    site = modern_site
    tenants = {
        "acme": {"issuer": site.provider.issuer},
        "globex": {"issuer": "globex", "jwks_uri": f"{site.provider.issuer}/jwks"},
    }
    await site.start(counting_server()[0], tenants=tenants)
    wire = site.wire(site.token(), era=LEGACY)
    assert (await wire.call("act")).ok
    for wire.token in (site.token("user-2"), site.token(iss="globex")):
        assert (await wire.call("act")).status == 404


async def test_a_foreign_origin_is_refused(site):
    await site.start(
        counting_server()[0],
        resource="https://mcp.example.com/mcp",
        allowed_origins="https://app.example.com/",
    )
    site.url = f"{site.origin}/mcp"
    for origin, status in [
        ("https://mcp.example.com", 200),
        ("https://app.example.com", 200),
        ("https://mcp.example.com.other.example", 403),
        ("http://localhost:6274", 403),
        ("null", 403),
    ]:
        assert (
            await site.wire(site.token(), headers={"Origin": origin}).call("act")
        ).status == status


async def test_metadata_is_served_in_both_forms(modern_site):
    site = modern_site
    scopes = {"connect": "mcp:access", "catalog": {"offline_access": {}, "listed": {}}}
    policies = permit(
        "act", 'context.scopes.contains("by-policy") && context.input.app == "not-a-scope"'
    )
    await site.start(
        counting_server()[0],
        policies,
        resource="{origin}/tools/v1",
        scopes=scopes,
        tools={"act": {"scopes": [["a"], ["b"]]}},
    )
    assert (
        metadata_named_by(await site.wire(None).call("act"))
        == f"{site.origin}{WELL_KNOWN}/tools/v1"
    )
    for path in (WELL_KNOWN, f"{WELL_KNOWN}/tools/v1"):
        document = (await site.http.get(site.origin + path)).json()
        assert document["resource"] == site.resource
        assert document["authorization_servers"] == [site.provider.issuer]
        assert document["scopes_supported"] == ["a", "b", "by-policy", "listed", "mcp:access"]
    assert (await site.http.get(f"{site.origin}{WELL_KNOWN}/other")).status_code == 404


def mounted(path):
    def build(server):
        app = server.http_app(path)
        return Starlette(routes=[Mount("/api", app)], lifespan=app.lifespan)

    return build


def behind_a_proxy(server):
    app = server.http_app("/mcp")

    async def strip_prefix(scope, receive, send):
        if scope["type"] == "http":
            assert scope["path"].startswith("/api/")
            scope["path"] = scope["path"].removeprefix("/api")
        await app(scope, receive, send)

    return strip_prefix


@pytest.mark.parametrize(
    "app",
    [mounted("/mcp"), mounted(None), behind_a_proxy],
    ids=["mount", "mount, default path", "proxy"],
)
async def test_the_challenge_leads_to_the_metadata_under_a_prefix(site, app):
    await site.start(counting_server()[0], resource="{origin}/api/mcp", app=app)
    document = await site.http.get(metadata_named_by(await site.wire(None).call("act")))
    assert document.json()["resource"] == f"{site.origin}/api/mcp"
    assert (await site.user().call("act")).ok


async def test_each_size_limit_is_refused_by_name(site):
    server = FastMCP("test")
    server.tool(lambda value: "done", name="take")
    await site.start(server)
    reply = await site.user(padding="x" * 32 * 1024).call("take")
    assert (reply.status, "32 KiB" in reply.text) == (401, True)
    assert (await site.user(padding="x" * 23 * 1024).call("take", {"value": 1})).ok
    user = site.user()
    assert (await user.call("take", {"value": json.loads("[" * 61 + "]" * 61)})).ok
    assert (await user.call("take", {"value": '\\"[{' * 200})).ok
    reply = await user.call("take", {"value": json.loads("[" * 62 + "]" * 62)})
    assert (reply.status, "limit of 64" in reply.text) == (400, True)
    assert (await user.call("take", {"value": "x" * 4_190_000})).ok

    async def chunks():
        for _ in range(65):
            yield b" " * 65536

    for content in (b" " * (4 * 1024 * 1024 + 1), chunks()):
        response = await site.http.post(site.url, content=content, headers=user.wire_headers())
        assert (response.status_code, "4 MiB" in response.text) == (413, True)


async def test_two_authorization_headers_are_refused(modern_site):
    await modern_site.start(counting_server()[0])
    headers = [("Authorization", f"Bearer {modern_site.token(name)}") for name in ("a", "b")]
    assert (await modern_site.http.post(modern_site.url, headers=headers)).status_code == 400


@pytest.mark.skipif(not HAS_AUTH_PER_APP, reason="this FastMCP cannot build such an app")
async def test_an_app_built_without_the_verifier_lets_nobody_in(site, monkeypatch):
    server, ran = counting_server()
    await site.start(server, app=lambda server: server.http_app(auth=None))
    monkeypatch.setenv("RELAYAUTH_TOKEN", site.token())
    assert not (await site.user().call("act")).ok
    assert ran == []


def test_what_cannot_be_protected_is_refused(tmp_path):
    config = write_project(
        tmp_path,
        {"resource": "http://localhost/mcp", "tenants": {"a": {"issuer": "https://a.example"}}},
    )
    with pytest.raises(RelayAuthError, match="auth= of its own"):
        RelayAuth.from_file(config).protect(FastMCP("test", auth=StaticTokenVerifier({})))
    server = RelayAuth.from_file(config).protect(FastMCP("test"))
    with pytest.raises(RelayAuthError, match="protected already"):
        RelayAuth.from_file(config).protect(server)
    with pytest.raises(RelayAuthError, match="SSE"):
        server.http_app(transport="sse")
    with pytest.raises(RelayAuthError, match="no caller"):
        current_caller()


async def test_a_browser_that_is_let_in_can_read_the_challenge(modern_site):
    site = await modern_site.start(counting_server()[0], allowed_origins="https://app.example.com")
    asked = {"Origin": "https://app.example.com", "Access-Control-Request-Headers": "authorization"}
    answer = await site.http.options(site.url, headers=asked)
    assert (answer.status_code, answer.headers["access-control-allow-headers"]) == (
        204,
        "authorization",
    )
    refused = await site.wire(None, headers=asked).call("act")
    assert refused.headers["access-control-allow-origin"] == "https://app.example.com"
    assert "WWW-Authenticate" in refused.headers["access-control-expose-headers"]
    foreign = await site.http.options(site.url, headers={"Origin": "https://other.example"})
    assert (foreign.status_code, foreign.headers.get("access-control-allow-origin")) == (403, None)


@pytest.mark.parametrize(
    ("value", "status", "text"),
    [
        ([0] * 110_001, 413, "over the limit of 110,000 JSON values"),
        ([{"a": 1, "b": 2}] * 20_001, 413, "over the limit of 40,000 keys"),
        ([[]] * 20_001, 413, "over the limit of 20,000 lists"),
        ([0] * 50_001, 200, "over the limit of 50,000 values, or 10,000 objects"),
        ([{}] * 10_001, 200, "over the limit of 50,000 values, or 10,000 objects"),
        (["x"] * 1001, 200, "1001 validation errors"),
        ([{"a": '\\",:[{' * 200_000}], 200, "ran"),
    ],
    ids=["values", "keys", "lists", "own values", "own objects", "errors", "all of it in a string"],
)
async def test_what_would_stall_other_callers_is_refused_by_name(site, value, status, text):
    server = FastMCP("test")

    @server.tool
    def take(items: list[dict]) -> str:
        return "ran"

    await site.start(server)
    reply = await site.user().call("take", {"items": value})
    assert reply.status == status and text in reply.text


async def test_policies_read_only_so_much_text(modern_site):
    await modern_site.start(counting_server()[0], permit("act", 'context.input.app like "a*"'))
    user = modern_site.user()
    assert (await user.call("act", {"app": "a" * 512 * 1024})).ok
    assert "at most 524,288 characters" in (await user.call("act", {"app": "a" * 600_000})).text


@given(
    st.integers(0, 70), st.lists(st.sampled_from(["]", "[[", '\\"', "\\", {}, [[]]]), max_size=70)
)
def test_nesting_is_measured_outside_strings(depth, items):
    value = items
    for level in range(depth):
        value = {"[": value} if level % 2 else [value, "}"]
    inner = 3 if [[]] in items else 2 if {} in items else 1
    assert nested_too_deep(json.dumps(value).encode()) == (depth + inner > 64)


async def test_copied_routes_say_to_mount_the_app(site, caplog):
    def copied(server):
        app = server.http_app()
        return Starlette(routes=[*app.routes], lifespan=app.lifespan)

    server, ran = counting_server("act")
    await site.start(server, app=copied)
    reply = await site.http.post(
        site.url, json={}, headers={"Authorization": f"Bearer {site.token()}"}
    )
    assert (reply.status_code, ran) == (500, type(ran)())
    assert 'Mount("/", mcp_app)' in reply.json()["error"]["message"]
    assert "routes were copied" in caplog.text


async def test_a_resource_with_a_final_slash_is_served_without_it(site):
    await site.start(counting_server("act")[0], resource="{origin}/mcp/")
    site.url = site.url.removesuffix("/")
    assert (await site.user().call("act")).ok
