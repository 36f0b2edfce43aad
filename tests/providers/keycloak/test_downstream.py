"""Tokens that Keycloak issues for an upstream, which is a server that checks them."""

from fastmcp import FastMCP
from fastmcp.server.auth.providers.jwt import JWTVerifier
from fastmcp.server.dependencies import get_access_token

EXCHANGE = {"grant": "token_exchange", "audience": "wiki", "scopes": ["wiki:read"]}


async def start(site, realm, peers, credentials):
    verifier = JWTVerifier(
        jwks_uri=f"{realm.endpoints}/certs", issuer=realm.issuer, audience="wiki"
    )
    wiki = FastMCP("wiki", auth=verifier)

    @wiki.tool
    def claims() -> dict:
        return get_access_token().claims

    upstream = await peers(wiki)
    upstreams = {"wiki": {"url": upstream.url, "credentials": credentials}}
    await realm.serve(site, realm.credentials, FastMCP("gateway"), upstreams=upstreams)
    return upstream


async def test_the_upstream_gets_an_exchanged_token_for_each_user(site, realm, peers):
    upstream = await start(site, realm, peers, EXCHANGE)
    for user in ("developer-1", "viewer-1"):
        token = await realm.token("mcp:access for-relayauth", user)
        seen = (await site.wire(token).call("wiki_claims")).data
        assert (seen["sub"], seen["aud"]) == (f"{realm.name}-{user}", "wiki")
        assert (seen["azp"], "wiki:read" in seen["scope"]) == ("relayauth", True)
        assert token not in repr(upstream.seen)


async def test_a_token_that_is_not_addressed_to_our_client_is_not_exchanged(
    modern_site, realm, peers
):
    upstream = await start(modern_site, realm, peers, EXCHANGE)
    reply = await modern_site.wire(await realm.token()).call("wiki_claims")
    assert "the provider answered access_denied" in reply.text
    assert upstream.asked("tools/call") == []


async def test_the_upstream_gets_our_own_token_by_client_credentials(site, realm, peers):
    await start(site, realm, peers, {"grant": "client_credentials", "scopes": ["wiki:read"]})
    seen = (await site.wire(await realm.token()).call("wiki_claims")).data
    assert seen["preferred_username"] == "service-account-relayauth"
