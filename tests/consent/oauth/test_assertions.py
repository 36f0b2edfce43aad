"""Enterprise-managed authorization: ID-JAG grants at the token endpoint."""

import asyncio
import json
import time

import pytest
from fastmcp import Client
from fastmcp.client.transports import StreamableHttpTransport
from mcp.client.oauth import (
    InMemoryOAuthStore,
    OAuthApp,
    RegisteredClient,
    ServerSettings,
    jwt_bearer,
)

from relayauth.consent.server import AuthorizationServer
from relayauth.consent.storage.records import Grant
from relayauth.identity.operator import Order, carry_out
from relayauth.testing import IdentityProvider
from tests.consent.flow import CLIENTS, EXCHANGE, SECRET, claims_of, error_of, values, words
from tests.harness import LEGACY, PERMIT_ALL, RESOURCE, write_project

JWT_BEARER = "urn:ietf:params:oauth:grant-type:jwt-bearer"
ID_JAG = "urn:ietf:params:oauth:token-type:id-jag"
ID_TOKEN = "urn:ietf:params:oauth:token-type:id_token"
MANAGED = {
    "secret": SECRET,
    "identity_assertions": True,
    "max_scopes": ["mcp:access", "files:write", "shell"],
    "denied_resources": ["myorg/secrets"],
}
TENANT = {"clients": CLIENTS | {"managed": MANAGED, "public": {"identity_assertions": True}}}
REFUSED = (400, "invalid_grant")


def assertion(flow, subject="developer-1", provider=None, **claims):
    usual = {
        "audience": flow.origin,
        "client_id": "managed",
        "resource": flow.site.resource,
        "scopes": "mcp:access files:read",
    }
    return (provider or flow.site.provider).identity_assertion(subject, **usual | claims)


async def redeem(flow, grant, **changes):
    form = {"auth": ("managed", SECRET), "assertion": grant}
    return await flow.post("token", grant_type=JWT_BEARER, **form | changes)


async def tokens_for(flow, grant, **changes):
    reply = await redeem(flow, grant, **changes)
    assert reply.status_code == 200, reply.text
    return reply.json()


async def caller_of(flow, tokens):
    runtime = flow.site.installed.runtime
    verified = await runtime.resolver.resolve(runtime.serving().tenants, tokens["access_token"])
    return verified.caller


async def at_provider(flow, id_token, **changes):
    form = {
        "grant_type": EXCHANGE,
        "requested_token_type": ID_JAG,
        "subject_token_type": ID_TOKEN,
        "subject_token": id_token,
        "audience": flow.origin,
        "client_id": "managed",
    }
    return await flow.site.http.post(f"{flow.site.provider.issuer}/token", data=form | changes)


async def test_the_official_client_goes_from_an_id_token_to_a_call(flow, era):
    await flow.start(tenant=TENANT)
    url = flow.site.resource
    id_token = flow.site.provider.id_token("developer-1", client_id="managed", amr=["mfa"])

    async def get_assertion(context):
        asked = {"audience": context.issuer, "resource": context.resource}
        reply = await at_provider(flow, id_token, scope=" ".join(context.scopes), **asked)
        assert (reply.json()["issued_token_type"], reply.json()["token_type"]) == (ID_JAG, "N_A")
        return reply.json()["access_token"]

    wanted = ServerSettings(
        client=RegisteredClient(issuer=flow.origin, client_id="managed", client_secret=SECRET),
        grant=jwt_bearer(get_assertion),
        scopes=["mcp:access", "files:read", "files:admin"],
    )
    app = OAuthApp("Agent", store=InMemoryOAuthStore(), server_settings={url: wanted})
    transport = StreamableHttpTransport(url, auth=app.auth(url, user_id="developer-1"))
    async with Client(transport, mode="legacy" if era == LEGACY else "auto") as client:
        me = (await client.call_tool("whoami")).data
        assert (me["principal"], me["client"]) == ("acme/developer-1", "managed")
        assert me["scopes"] == ["files:read", "mcp:access"]
        (issued,) = flow.site.audit("token")
        await flow.revocations.session("acme", issued["session"], 3600)
        assert (await client.call_tool("read", {"path": "a"})).data == "a"  # with a new grant
    assert [line["outcome"] for line in flow.site.audit("token")] == ["issued", "issued"]


async def test_the_test_provider_exchanges_only_the_clients_own_live_id_token(flow):
    await flow.start(tenant=TENANT)
    id_token = flow.site.provider.id_token("developer-1", client_id="managed", acr="gold")
    assert claims_of((await at_provider(flow, id_token)).json()["access_token"])["acr"] == "gold"
    assert error_of(await at_provider(flow, id_token, client_id="another")) == REFUSED
    assert error_of(await at_provider(flow, flow.app_token())) == REFUSED
    assert error_of(await at_provider(flow, id_token, audience="")) == (400, "invalid_request")
    flow.site.provider.sign_out("developer-1")
    assert error_of(await at_provider(flow, id_token)) == REFUSED


@pytest.mark.parametrize("is_on", [True, False])
async def test_metadata_offers_the_grant_once_a_client_may_use_it(flow, is_on):
    await flow.start(tenant=TENANT if is_on else None)
    url = f"{flow.origin}/.well-known/oauth-authorization-server"
    metadata = (await flow.site.http.get(url)).json()
    assert (JWT_BEARER in metadata["grant_types_supported"]) is is_on
    profiles = metadata.get("authorization_grant_profiles_supported")
    assert profiles == (["urn:ietf:params:oauth:grant-profile:id-jag"] if is_on else None)


async def test_redemption_is_audited_and_gives_no_refresh_token(flow):
    await flow.start(tenant=TENANT)
    grant = assertion(flow, jti="grant-1")
    tokens = await tokens_for(flow, grant)
    assert tokens.keys() == {"access_token", "token_type", "expires_in", "scope", "resource"}
    assert claims_of(tokens["access_token"])["aud"] == tokens["resource"] == flow.site.resource
    await redeem(flow, assertion(flow, client_id="runtime"))
    issued, refused = flow.site.audit("token")
    assert (issued["source"], issued["parent_token_id"]) == ("identity_assertion", "grant-1")
    assert (issued["subject"], issued["client"]) == ("developer-1", "managed")
    assert (refused["reason"], refused["grant_type"]) == ("invalid_grant", JWT_BEARER)
    assert grant not in json.dumps(flow.site.audit())


async def test_only_a_confidential_client_with_the_setting_may_redeem(flow):
    await flow.start(tenant=TENANT)
    for client, auth in (("runtime", ("runtime", SECRET)), ("public", None)):
        reply = await redeem(flow, assertion(flow, client_id=client), auth=auth, client_id=client)
        assert error_of(reply) == (400, "unauthorized_client")
    reply = await redeem(flow, assertion(flow), auth=("managed", "wrong"))
    assert error_of(reply) == (401, "invalid_client")
    assert error_of(await redeem(flow, None)) == (400, "invalid_request")


async def test_a_grant_that_breaks_a_rule_is_refused(flow):
    await flow.start(tenant=TENANT | {"audience": "any"})
    faults = [
        {"audience": flow.site.resource},
        {"aud": [flow.origin, "https://other.example"]},
        {"aud_tenant": "globex"},
        {"client_id": "runtime"},
        {"expires_in": -120},
        {"nbf": time.time() + 600},
        {"exp": "soon"},
        {"iss": "https://nobody.example"},
        {"sub": "client:app1"},
        {"resource": "https://other.example/mcp"},
        {"resource": f"{flow.site.resource}/a/../b"},
        {"resource": {"not": "text"}},
        {"scope": {"not": [{"text": 1}]}},
        {"cnf": {"jkt": "a"}},
        {"authorization_details": [{"type": "files"}]},
        *({name: None} for name in ("aud", "client_id", "sub", "jti", "iat", "exp")),
    ]
    for fault in faults:
        assert error_of(await redeem(flow, assertion(flow, **fault))) == REFUSED, fault
    with IdentityProvider() as other:
        wrong_key = assertion(flow, provider=other, iss=flow.site.provider.issuer)
    for grant in (wrong_key, "opaque"):
        assert error_of(await redeem(flow, grant)) == REFUSED
    await tokens_for(flow, assertion(flow, aud=[f"{flow.origin}/"], aud_tenant="acme"))


@pytest.mark.parametrize("verify", ["jwt", "introspection", "userinfo"])
async def test_no_kind_of_token_passes_for_another(flow, verify):
    await flow.start(tenant=TENANT | {"audience": "any", "verify": verify, "client_secret": "s"})
    provider, grant = flow.site.provider, assertion(flow)
    assert await flow.status({"access_token": grant}) == 401
    assert error_of(await flow.exchange(grant)) == (400, "invalid_request")
    ours = (await tokens_for(flow, grant))["access_token"]
    assert error_of(await flow.exchange(ours)) == (400, "invalid_request")
    as_access = provider.token("developer-1", audience=flow.origin, **claims_of(grant))
    as_identity = provider.id_token("developer-1", **claims_of(grant))
    for token in (as_access, as_identity, ours):
        assert error_of(await redeem(flow, token)) == REFUSED
    assert provider.requests["/introspect"] == provider.requests["/userinfo"] == 0


@pytest.mark.parametrize("theirs", [MANAGED | {"secret": "another"}, {"secret": SECRET}])
async def test_a_client_reaches_no_other_tenants_provider(flow, theirs):
    with IdentityProvider() as other:
        tenants = {
            "acme": {"issuer": flow.site.provider.issuer, "clients": {"managed": MANAGED}},
            "globex": {"issuer": other.issuer, "clients": {"managed": theirs}},
        }
        await flow.start(tenants=tenants)
        assert error_of(await redeem(flow, assertion(flow, provider=other))) == REFUSED
        assert not other.requests


async def test_scopes_are_within_the_grant_the_request_and_the_ceiling(flow):
    unlimited = {"managed": {"secret": SECRET, "identity_assertions": True}, "limited": MANAGED}
    await flow.start(tenant={"clients": unlimited}, approvals={})
    wide = "mcp:access files:admin shell approvals:decide unheard-of"
    tokens = await tokens_for(flow, assertion(flow, scopes=wide))
    assert tokens["scope"] == "files:admin files:read files:write mcp:access"
    limited = assertion(flow, scopes=wide, client_id="limited")
    tokens = await tokens_for(flow, limited, auth=("limited", SECRET))
    assert tokens["scope"] == "files:read files:write mcp:access"
    tokens = await tokens_for(flow, assertion(flow), scope="mcp:access files:write")
    assert tokens["scope"] == "mcp:access"
    for held, asked in [
        (wide, "approvals:decide"),
        (wide, "shell"),
        (wide, "openid"),
        ("mcp:access", "files:read"),
        ("", None),
    ]:
        reply = await redeem(flow, assertion(flow, scopes=held), scope=asked)
        assert error_of(reply) == (400, "invalid_scope"), asked


async def test_the_bound_is_within_the_grant_and_the_ceiling(flow):
    await flow.start(tenant=TENANT)
    url = flow.site.resource
    for claimed, asked, bound in [
        (None, None, None),
        (url, f"{url}/myorg/a", ("myorg/a",)),
        (f"{url}/myorg/a", url, ("myorg/a",)),
        (f"{url}/myorg", f"{url}/myorg/a", ("myorg/a",)),
        (["https://other.example", f"{url}/a"], None, ("a",)),
        ([f"{url}/a", f"{url}/b"], f"{url}/b", ("b",)),
    ]:
        tokens = await tokens_for(flow, assertion(flow, resource=claimed), resource=asked)
        assert (await caller_of(flow, tokens)).resources == bound
    assert (await flow.call(tokens, "read", path="b/file")).ok
    assert not (await flow.call(tokens, "read", path="a/file")).ok
    for claimed, asked in [
        (f"{url}/myorg/a", f"{url}/myorg"),
        (f"{url}/myorg/secrets", None),
        ([f"{url}/a", f"{url}/b"], None),
        (url, "https://other.example/mcp"),
    ]:
        reply = await redeem(flow, assertion(flow, resource=claimed), resource=asked)
        assert error_of(reply) == (400, "invalid_target")


async def test_a_mapped_bound_that_nothing_gives_binds_the_token_to_nothing(flow):
    await flow.start(tenant=TENANT | {"claims": {"resource": "home"}})
    assert (await caller_of(flow, await tokens_for(flow, assertion(flow)))).resources == ()
    grant = assertion(flow, home="myorg")
    reply = await redeem(flow, grant, resource=f"{flow.site.resource}/elsewhere")
    assert error_of(reply) == (400, "invalid_target")
    assert (await caller_of(flow, await tokens_for(flow, grant))).resources == ("myorg",)


async def test_a_forbid_applies_until_the_grant_or_the_source_gives_the_groups(flow):
    rows = [
        {"id": "staff-1", "groups": ["staff"], "roles": ["developer"], "amr": ["mfa"]},
        {"id": "contractor-1", "groups": ["contractors"]},
        {"id": "null-1", "groups": None},
    ]
    (flow.site.folder / "people.json").write_text(json.dumps(rows))
    forbid = 'forbid (principal in Group::"contractors", action == Action::"read", resource);'
    tenant = TENANT | {"source": {"file": "people.json"}}
    await flow.start(tenant=tenant, policies=PERMIT_ALL + forbid)
    for subject, claims, is_allowed in [
        ("stranger-1", {}, False),
        ("null-1", {}, False),
        ("contractor-1", {}, False),
        ("stranger-1", {"groups": []}, True),
        ("staff-1", {}, True),
    ]:
        tokens = await tokens_for(flow, assertion(flow, subject, **claims))
        assert (await flow.call(tokens, "read", path="a")).ok is is_allowed, subject
    caller = await caller_of(flow, tokens)
    assert (caller.roles, caller.amr) == ({"developer", "viewer"}, None)
    unknown = {"entitlements.applications", "token.auth_time", "token.acr", "token.amr"}
    assert caller.incomplete == unknown


async def test_policies_see_the_grants_actors_and_sign_in(flow):
    rules = """
    forbid (principal, action == Action::"read", resource)
    when { context.token.actors.contains("crawler") };
    forbid (principal, action == Action::"read", resource)
    unless { context.token has amr && context.token.amr.contains("mfa") };
    """
    await flow.start(tenant=TENANT, policies=PERMIT_ALL + rules)
    chain = {"sub": "planner", "act": {"sub": "crawler"}}
    for claims, is_allowed in [
        ({"amr": ["mfa"]}, True),
        ({}, False),
        ({"amr": ["mfa"], "act": {"sub": "planner", "act": "unreadable"}}, False),
        ({"amr": ["mfa"], "act": chain, "acr": "gold", "auth_time": 1700000000}, False),
    ]:
        tokens = await tokens_for(flow, assertion(flow, **claims))
        assert (await flow.call(tokens, "read", path="a")).ok is is_allowed, claims
    caller = await caller_of(flow, tokens)
    assert caller.actors == ("planner", "crawler")
    assert (caller.acr, caller.auth_time, caller.amr) == ("gold", 1700000000, {"mfa"})
    assert claims_of(tokens["access_token"])["act"] == chain


async def test_a_grant_that_is_presented_again_stays_one_session(flow, state):
    await flow.start(tenant=TENANT, state=state)
    grant = assertion(flow)
    narrow = await asyncio.gather(*(tokens_for(flow, grant, scope="mcp:access") for _ in range(5)))
    wide = await tokens_for(flow, grant)
    assert len({claims_of(one["access_token"])["sid"] for one in (*narrow, wide)}) == 1
    assert (await caller_of(flow, narrow[0])).scopes == {"mcp:access"}
    page = await flow.sessions_page()
    assert len(values(page, "client")) == 1
    assert "Your organisation allowed this" in words(page)
    assert "Read files" in words(page)
    reply = await redeem(flow, grant, resource=f"{flow.site.resource}/a")
    assert error_of(reply) == (400, "invalid_target")


async def test_the_token_outlives_the_grant(flow):
    await flow.start({"access_token_ttl": 900}, TENANT)
    grant = assertion(flow, expires_in=60)
    tokens = await tokens_for(flow, grant)
    flow.site.clock.advance(600)
    assert error_of(await redeem(flow, grant)) == REFUSED
    assert await flow.status(tokens) == 200
    flow.site.clock.advance(301)
    assert await flow.status(tokens) == 401


async def push(flow, channel, **claims):
    """The test provider signs any claims as an ID token, and so serves as a transmitter."""
    event = flow.site.provider.id_token("developer-1", client_id="relayauth", jti="e1", **claims)
    if channel == "logout":
        sent = {"data": {"logout_token": event}}
    else:
        sent = {"content": event, "headers": {"Content-Type": "application/secevent+jwt"}}
    reply = await flow.site.http.post(f"{flow.origin}/events/{channel}", **sent)
    assert reply.is_success, reply.text


@pytest.mark.parametrize(
    "how", ["page", "client", "logout", "subject", "grant", "grant_jti", "token", "token_jti"]
)
async def test_a_revoked_grant_is_never_redeemed_again(flow, how):
    await flow.start({"access_token_ttl": 300}, TENANT)
    grant = assertion(flow, expires_in=3000, sid="sign-in-1")
    tokens = await tokens_for(flow, grant)
    token = tokens["access_token"]
    assert await flow.status(tokens) == 200
    orders = {
        "subject": Order(None, "acme", None, "developer-1", "managed"),
        "grant": Order(grant, None, None, None, None),
        "grant_jti": Order(None, "acme", claims_of(grant)["jti"], None, None),
        "token": Order(token, None, None, None, None),
        "token_jti": Order(None, "acme", claims_of(token)["jti"], None, None),
    }
    if how == "page":
        await flow.press(await flow.sessions_page(), revoke=claims_of(token)["sid"])
    elif how == "client":
        await flow.post("revoke", auth=("managed", SECRET), token=token)
    elif how == "logout":
        events = {"http://schemas.openid.net/event/backchannel-logout": {}}
        await push(flow, "logout", sid="sign-in-1", events=events)
    else:
        await carry_out(flow.site.installed.runtime.settings, orders[how])
    assert await flow.status(tokens) == 401
    assert error_of(await redeem(flow, grant)) == REFUSED
    flow.site.clock.advance(2000)
    assert "revoked" in (await redeem(flow, grant)).json()["error_description"]
    now = flow.site.clock()
    assert await flow.status(await tokens_for(flow, assertion(flow, iat=now, exp=now + 60))) == 200


async def test_the_revocation_of_a_grant_lasts_as_long_as_its_tokens(flow):
    await flow.start({"access_token_ttl": 900}, TENANT)
    grant = assertion(flow, expires_in=60)
    tokens = await tokens_for(flow, grant)
    await carry_out(flow.site.installed.runtime.settings, Order(grant, None, None, None, None))
    flow.site.clock.advance(600)
    assert await flow.status(tokens) == 401


async def test_a_grant_from_before_a_revocation_is_not_redeemed_a_first_time(flow):
    await flow.start(tenant=TENANT)
    grant = assertion(flow)
    await flow.revocations.subject("acme", "developer-1", 3600)
    assert error_of(await redeem(flow, grant)) == REFUSED
    await flow.revocations.sign_ins("acme", "viewer-1", 3600, time.time() - 10)
    of_an_ended_sign_in = assertion(flow, "viewer-1", auth_time=time.time() - 100)
    assert error_of(await redeem(flow, of_an_ended_sign_in)) == REFUSED


async def test_a_change_of_claims_needs_a_new_grant(flow):
    await flow.start(tenant=TENANT)
    grant = assertion(flow, roles=["developer"])
    tokens = await tokens_for(flow, grant)
    event = "https://schemas.openid.net/secevent/caep/event-type/token-claims-change"
    await push(flow, "caep", events={event: {}})
    assert await flow.status(tokens) == 401
    assert error_of(await redeem(flow, grant)) == REFUSED
    assert await flow.status(await tokens_for(flow, assertion(flow))) == 200


async def test_a_session_works_only_while_its_client_has_the_setting(flow):
    await flow.start(tenant=TENANT)
    tokens = await tokens_for(flow, assertion(flow))
    runtime = flow.site.installed.runtime
    grants = AuthorizationServer(runtime).grants
    grant = (await grants.get(claims_of(tokens["access_token"])["sid"])).record
    assert await grants.works(grant)
    assert not await grants.works(grant.model_copy(update={"client": "runtime"}))


async def test_a_release_that_does_not_know_the_field_refuses_the_token(flow):
    await flow.start(tenant=TENANT)
    tokens = await tokens_for(flow, assertion(flow))
    server = AuthorizationServer(flow.site.installed.runtime)
    held = await server.grants.get(claims_of(tokens["access_token"])["sid"])
    await server.records.replace(held, Grant(**held.record.model_dump(exclude={"assertion"})))
    assert await flow.status(tokens) == 401


def project(folder, client, **config):
    folder.mkdir()
    (folder / "server.py").write_text('from fastmcp import FastMCP\nmcp = FastMCP("m")\n')
    acme = {"issuer": "https://sso.acme.example", "client_id": "us", "clients": {"agent": client}}
    usual = {"resource": RESOURCE, "server": "server.py:mcp", "tenants": {"acme": acme}}
    return write_project(folder, usual | config, PERMIT_ALL)


def test_check_reports_a_setting_that_has_no_effect(tmp_path, command):
    useless = project(tmp_path / "useless", {"identity_assertions": True})
    outcome = command("check", useless)
    assert 'no effect until client "agent" has a secret' in outcome.out + outcome.err
    assert "no effect without a consent section" in outcome.out + outcome.err
    sound = project(tmp_path / "sound", {"identity_assertions": True, "secret": "s"}, consent={})
    outcome = command("check", sound)
    assert outcome.code == 0
    assert "identity_assertions" not in outcome.out + outcome.err


def test_diff_names_the_setting(tmp_path, command):
    old = project(tmp_path / "old", {"secret": "s"}, consent={})
    new = project(tmp_path / "new", {"secret": "s", "identity_assertions": True}, consent={})
    for before, after in ((old, new), (new, old)):
        outcome = command("diff", before, after)
        assert "tenants.acme.clients.agent.identity_assertions" in outcome.out, outcome
