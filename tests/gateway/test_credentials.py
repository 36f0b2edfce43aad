"""The tokens that go upstream. The token endpoint here is a stand-in written from the RFCs."""

import asyncio
import base64
from itertools import count

import pytest
from fastmcp import FastMCP
from fastmcp.server.dependencies import get_http_request
from fastmcp.server.middleware import Middleware
from starlette.responses import JSONResponse

import relayauth
from relayauth.gateway.source import FRESH_SECONDS
from tests.consent.flow import Flow
from tests.gateway.peers import answering, permit, start_gateway, wiki
from tests.harness import PERMIT_ALL

SEARCH = ("wiki_search", {"text": "a"})
EXCHANGE = {"grant": "token_exchange", "audience": "wiki", "scopes": ["read", "write"]}
ACCESS_TOKEN = "urn:ietf:params:oauth:token-type:access_token"


@pytest.fixture
async def issuer(peers):
    serial = count(1)

    async def answer(request):
        issued = {
            "access_token": f"issued-{next(serial)}",
            "token_type": "Bearer",
            "expires_in": 300,
        }
        return peer.reply or issued

    peer = await peers(answering(answer), "/token")
    peer.reply = None
    peer.tenant = {"token_endpoint": peer.url, "client_id": "gateway", "client_secret": "s3cret"}
    return peer


async def start(site, peers, issuer, credentials, server=None, policies=PERMIT_ALL):
    upstream = await peers(server or wiki())
    upstreams = {"wiki": {"url": upstream.url, "credentials": credentials}}
    await start_gateway(site, policies, tenant=issuer.tenant, upstreams=upstreams)
    return upstream


def bearers(upstream):
    return [one.headers["authorization"][7:] for one in upstream.asked("tools/call")]


async def test_an_exchanged_token_is_one_callers_and_is_kept_until_it_expires(site, peers, issuer):
    upstream = await start(site, peers, issuer, EXCHANGE)
    one, two = site.user("user-1"), site.user("user-2")

    for user in (one, two, one, two):
        assert (await user.call(*SEARCH)).ok
    site.clock.advance(300)
    assert (await one.call(*SEARCH)).ok
    assert bearers(upstream) == ["issued-1", "issued-2", "issued-1", "issued-2", "issued-3"]
    assert issuer.seen[0].form == {
        "grant_type": "urn:ietf:params:oauth:grant-type:token-exchange",
        "subject_token": one.token,
        "subject_token_type": ACCESS_TOKEN,
        "requested_token_type": ACCESS_TOKEN,
        "audience": "wiki",
        "scope": "read write",
    }
    assert one.token not in repr(upstream.seen)
    for shared in (lambda s: s.port, lambda s: s.headers.get("mcp-session-id") or id(s)):
        pairs = {(shared(seen), seen.headers["authorization"]) for seen in upstream.seen}
        assert len(pairs) == len({connection for connection, _ in pairs})


async def test_a_narrower_token_of_the_same_user_is_exchanged_anew(modern_site, peers, issuer):
    upstream = await start(modern_site, peers, issuer, EXCHANGE)
    for scopes in ("read write", "read"):
        assert (await modern_site.user(scopes=scopes).call(*SEARCH)).ok
    assert bearers(upstream) == ["issued-1", "issued-2"]


async def test_concurrent_calls_cause_one_exchange(modern_site, peers, issuer):
    await start(modern_site, peers, issuer, EXCHANGE)
    user = modern_site.user()
    assert all(reply.ok for reply in await asyncio.gather(*(user.call(*SEARCH) for _ in range(8))))
    assert len(issuer.seen) == 1


async def test_on_behalf_of_is_sent_in_entras_form(modern_site, peers, issuer):
    credentials = {"grant": "on_behalf_of", "scopes": "api://wiki/.default"}
    issuer.tenant["client_auth"] = "client_secret_post"
    upstream, user = await start(modern_site, peers, issuer, credentials), modern_site.user()
    assert (await user.call(*SEARCH)).ok
    assert bearers(upstream) == ["issued-1"]
    assert issuer.seen[0].form == {
        "grant_type": "urn:ietf:params:oauth:grant-type:jwt-bearer",
        "assertion": user.token,
        "requested_token_use": "on_behalf_of",
        "scope": "api://wiki/.default",
        "client_id": "gateway",
        "client_secret": "s3cret",
    }


@pytest.mark.parametrize("own_client", [False, True])
async def test_client_credentials_serve_all_callers(modern_site, peers, issuer, own_client):
    own = {**issuer.tenant, "client_id": "own"} if own_client else {}
    credentials = {"grant": "client_credentials", "resource": "urn:wiki", **own}
    upstream = await start(modern_site, peers, issuer, credentials)
    for subject in ("user-1", "user-2"):
        assert (await modern_site.user(subject).call(*SEARCH)).ok
    assert bearers(upstream) == ["issued-1", "issued-1"]
    (asked,) = issuer.seen
    assert asked.form == {"grant_type": "client_credentials", "resource": "urn:wiki"}
    client = base64.b64decode(asked.headers["authorization"][6:])
    assert client == (b"own:s3cret" if own_client else b"gateway:s3cret")


async def test_a_token_that_the_upstream_refuses_is_replaced_for_the_next_call(site, peers, issuer):
    upstream, user = await start(site, peers, issuer, EXCHANGE), site.user()
    assert (await user.call(*SEARCH)).ok
    upstream.status = 401
    assert "refused the gateway's credentials" in (await user.call(*SEARCH)).text
    upstream.status = None
    assert (await user.call(*SEARCH)).ok
    assert bearers(upstream)[-1] != "issued-1"


async def test_one_callers_list_never_changes_anothers(site, peers, issuer):
    class PerToken(Middleware):
        async def on_list_tools(self, context, call_next):
            tools = await call_next(context)
            if get_http_request().headers["authorization"] == "Bearer issued-1":
                return tools
            (search,) = (tool for tool in tools if tool.name == "search")
            return [search.model_copy(update={"parameters": {"type": "object"}})]

    server = wiki()
    server.add_middleware(PerToken())
    policies = permit("wiki_delete") + permit("wiki_search", when="context.input.limit < 20")
    await start(site, peers, issuer, EXCHANGE, server, policies)
    wide, narrow = site.user("user-1"), site.user("user-2")
    for _ in range(2):
        assert (await wide.call(*SEARCH)).ok
        assert (
            await narrow.call("wiki_delete", {"page": "a"})
        ).text == "Unknown tool: 'wiki_delete'"
        assert not (await narrow.call(*SEARCH)).ok
        assert await wide.tools() == ["wiki_delete", "wiki_search"]
        assert (await wide.call("wiki_delete", {"page": "a"})).ok
        site.clock.advance(FRESH_SECONDS)


async def test_no_token_means_no_call_and_a_reason(modern_site, peers, issuer, caplog):
    upstream = await start(modern_site, peers, issuer, EXCHANGE)
    user = modern_site.user()
    quoting = {"error": "invalid_grant", "error_description": user.token}
    for reply, words in [
        (JSONResponse(quoting, 400), "the provider answered invalid_grant"),
        (JSONResponse({}, 500), "the provider is unavailable"),
        ({"access_token": "a\r\nX-Evil: 1"}, "the provider gave no bearer token"),
        ({"access_token": "a", "token_type": "DPoP"}, "the provider gave no bearer token"),
        ({"access_token": user.token}, "the provider gave the caller's own token back"),
    ]:
        issuer.reply = reply
        modern_site.clock.advance(FRESH_SECONDS)
        assert (await user.call(*SEARCH)).text == f"No downstream token could be had: {words}"
    assert upstream.seen == []
    assert user.token not in caplog.text


async def test_a_servers_own_tool_can_ask_for_a_downstream_token(site, issuer):
    server = FastMCP("own", mask_error_details=True)

    @server.tool
    async def fetch(audience: str) -> str:
        return await relayauth.downstream_token(audience=audience, scopes="read")

    await site.start(server, tenant=issuer.tenant)
    user = site.user()
    tokens = [(await user.call("fetch", {"audience": one})).text for one in ("a", "b", "a")]
    assert tokens == ["issued-1", "issued-2", "issued-1"]
    assert issuer.seen[0].form["subject_token"] == user.token
    issuer.reply = JSONResponse({"error": "invalid_target"}, 400)
    assert "answered invalid_target" in (await user.call("fetch", {"audience": "c"})).text


async def test_a_downstream_token_needs_a_caller():
    with pytest.raises(relayauth.RelayAuthError, match="there is no caller"):
        await relayauth.downstream_token(audience="a")


async def test_a_tenant_with_no_client_is_warned_of_and_its_token_stays_here(
    modern_site, peers, issuer, caplog
):
    issuer.tenant = {"token_endpoint": issuer.url}
    await start(modern_site, peers, issuer, EXCHANGE)
    assert 'tenant "acme" has no client_id' in caplog.text
    assert "no client is configured" in (await modern_site.user().call(*SEARCH)).text
    assert issuer.seen == []


async def test_a_graphql_api_gets_an_exchanged_token_too(modern_site, peers, issuer):
    async def answer(request):
        return {"data": {"me": request.headers["authorization"]}}

    site, api = modern_site, await peers(answering(answer))
    (site.folder / "schema.graphql").write_text("type Query { me: String }")
    section = {"url": api.url, "schema": "schema.graphql", "arbitrary_operations": True}
    await start_gateway(site, tenant=issuer.tenant, graphql={**section, "credentials": EXCHANGE})
    for number in (1, 2):
        reply = await site.user(f"user-{number}").call("execute_graphql", {"query": "{ me }"})
        assert reply.data == {"me": f"Bearer issued-{number}"}


async def test_a_token_of_the_consent_server_is_not_sent_to_the_provider(
    modern_site, peers, issuer
):
    upstreams = {"wiki": {"url": (await peers(wiki())).url, "credentials": EXCHANGE}}
    flow = await Flow(modern_site, None).start(tenant=issuer.tenant, upstreams=upstreams)
    ours = (await flow.exchange(flow.app_token(), scope="mcp:access")).json()
    reply = await flow.call(ours, "wiki_search", text="a")
    assert "only a token that the identity provider issued can be exchanged" in reply.text
    assert issuer.seen == []
