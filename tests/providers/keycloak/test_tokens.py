"""Keycloak's own tokens, verified in each way."""

import asyncio
import json

import pytest
from ruamel.yaml import YAML

from examples.keycloak.keycloak import CALLBACK, Browser
from tests.harness import RESOURCE, write_project
from tests.identity.clients import key_file, signing_in_client
from tests.providers.programs import caller_of, outcome, telling_server
from tests.servers import MODEL

DEVELOPER = {
    "tenant": "acme",
    "client": "app1",
    "scopes": ["groups", "mcp:access", "openid", "profile"],
    "roles": ["developer", "offline_access", "viewer"],
    "groups": ["/eng/platform"],
    "unknown": [],
    "applications": {"app-alpha": ["read", "write"], "app-beta": ["read"]},
}
INTROSPECTED = "openid mcp:access for-relayauth"
LIGHTWEIGHT = {"client.use.lightweight.access.token.enabled": "true"}


async def test_its_access_token_gives_roles_groups_and_client_roles_and_no_other_is_let_in(
    site, realm
):
    await realm.serve(site)
    issued = await realm.sign_in()
    offline = await realm.sign_in("mcp:access offline_access")
    assert await caller_of(site, issued["access_token"]) == DEVELOPER | {"subject": realm.developer}
    viewer = await caller_of(site, await realm.token(user="viewer-1"))
    assert (viewer["roles"], viewer["applications"]) == (["viewer"], {"app-beta": ["read"]})
    assert await outcome(site, issued["id_token"]) == "id_token"
    assert await outcome(site, issued["refresh_token"]) == "signature"
    assert await outcome(site, offline["refresh_token"]) == "signature"
    assert await outcome(site, await realm.token("openid")) == "audience"


async def test_introspection_follows_the_provider(modern_site, realm):
    site = modern_site
    await realm.serve(site, {"verify": "introspection", **realm.credentials})
    browser = Browser()
    issued = await realm.sign_in(INTROSPECTED, browser=browser)
    token = issued["access_token"]
    assert (await caller_of(site, token))["applications"] == DEVELOPER["applications"]
    assert await outcome(site, issued["id_token"]) == "id_token"
    assert await outcome(site, issued["refresh_token"]) == "id_token"
    assert await outcome(site, await realm.token()) == "inactive"  # our client is not in its aud
    await realm.log_out(browser, issued)
    site.clock.advance(61)
    assert await outcome(site, token) == "inactive"


async def test_a_wrong_secret_is_an_outage_and_not_a_bad_token(modern_site, realm):
    site, wrong = modern_site, realm.credentials | {"client_secret": "wrong"}
    await realm.serve(site, {"verify": "introspection", **wrong})
    assert await outcome(site, await realm.token(INTROSPECTED)) == 503
    assert "our own credentials" in site.audit("verification")[-1]["detail"]


@pytest.mark.parametrize("audience", ["issuer", "token_endpoint"])
async def test_we_can_introspect_with_a_private_key(modern_site, realm, audience):
    site = modern_site
    jwks = key_file(site.folder / "key.pem", "ours")
    tenant = {"client_id": "relayauth", "client_key": "key.pem", "client_key_id": "ours"}
    tenant |= {"verify": "introspection", "client_assertion_audience": audience}
    await realm.serve(site, tenant)
    keys = {"use.jwks.string": "true", "jwks.string": json.dumps(jwks)}
    await realm.configure("relayauth", keys, clientAuthenticatorType="client-jwt")
    assert await outcome(site, await realm.token(INTROSPECTED)) == "accepted"


async def test_a_lightweight_token_gets_its_claims_by_introspection(site, realm):
    await realm.serve(site, {"verify": ["jwt", "introspection"], **realm.credentials})
    await realm.configure("app1", LIGHTWEIGHT)
    token = await realm.token(INTROSPECTED)
    assert realm.claims(token).keys().isdisjoint({"sub", "aud", "realm_access"})
    caller = await caller_of(site, token)
    assert caller | {"scopes": None} == DEVELOPER | {"subject": realm.developer, "scopes": None}
    await realm.take_role("write", "app-alpha")
    site.clock.advance(61)
    assert (await caller_of(site, token))["applications"]["app-alpha"] == ["read"]
    assert await outcome(site, await realm.token("openid for-relayauth")) == "audience"


async def test_userinfo_refuses_a_lightweight_token(modern_site, realm):
    await realm.serve(modern_site, {"verify": ["introspection", "userinfo"], **realm.credentials})
    scope = f"openid {INTROSPECTED}"
    assert await outcome(modern_site, await realm.token(scope)) == "accepted"
    await realm.configure("app1", LIGHTWEIGHT)
    assert await outcome(modern_site, await realm.token(scope)) == "inactive"


async def test_a_lightweight_token_is_refused_without_introspection(modern_site, realm, command):
    site = modern_site
    await realm.serve(site)
    await realm.configure("app1", LIGHTWEIGHT)
    token = await realm.token(INTROSPECTED)
    assert await outcome(site, token) == "audience"
    said = await asyncio.to_thread(command, "whoami", site.config, stdin=token)
    assert "verify: [jwt, introspection]" in said.out


async def test_roles_that_a_lightweight_token_leaves_out_are_unknown(modern_site, realm):
    """With the audience and the subject put back, it passes every check, and shows no groups."""
    site = modern_site
    await realm.serve(site)
    await realm.configure("app1", LIGHTWEIGHT)
    for name in ("mcp:access", "basic"):
        path = f"/client-scopes/{await realm.scope_id(name)}/protocol-mappers/models"
        for one in await realm.admin("GET", path):
            one["config"]["lightweight.claim"] = "true"
            await realm.admin("PUT", f"{path}/{one['id']}", one)
    caller = await caller_of(site, await realm.token())
    assert (caller["subject"], caller["groups"]) == (realm.developer, [])
    assert caller["unknown"] == [
        "entitlements.applications",
        "groups",
        "roles",
        "token.acr",
        "token.actors",
        "token.amr",
    ]


async def test_a_service_account_is_a_subject_of_its_own(site, realm):
    await realm.serve(site)
    issued = await realm.grant("client_credentials", scope="mcp:access", **realm.credentials)
    ours = await realm.client("relayauth")
    account = await realm.admin("GET", f"/clients/{ours['id']}/service-account-user")
    caller = await caller_of(site, issued["access_token"])
    assert (caller["subject"], caller["client"]) == (account["id"], "relayauth")
    assert caller["applications"] == {}


async def test_without_the_basic_scope_a_person_is_not_taken_for_the_client(modern_site, realm):
    site = modern_site
    await realm.serve(site)
    for name in ("app1", "relayauth"):
        client, scope = await realm.client(name), await realm.scope_id("basic")
        await realm.admin("DELETE", f"/clients/{client['id']}/default-client-scopes/{scope}")
    reply = await site.wire(await realm.token()).call("me")
    assert (reply.status, "client scope basic" in reply.text) == (401, True)
    machine = await realm.grant("client_credentials", scope="mcp:access", **realm.credentials)
    assert await outcome(site, machine["access_token"]) == "accepted"


@pytest.mark.parametrize("signed", [False, True], ids=["plain", "signed"])
async def test_userinfo_overrides_the_token_and_needs_openid(modern_site, realm, signed):
    site = modern_site
    await realm.serve(site, {"verify": ["jwt", "userinfo"]})
    if signed:
        await realm.configure("app1", {"user.info.response.signature.alg": "RS256"})
    token = await realm.token()
    direct = await site.http.get(
        f"{realm.endpoints}/userinfo", headers={"Authorization": f"Bearer {token}"}
    )
    assert ("application/jwt" in direct.headers["content-type"]) == signed
    assert (await caller_of(site, token))["groups"] == ["/eng/platform"]
    (eng,) = await realm.admin("GET", "/groups")
    await realm.admin("PUT", f"/users/{realm.developer}/groups/{eng['id']}")
    site.clock.advance(61)
    assert (await caller_of(site, token))["groups"] == ["/eng", "/eng/platform"]
    refused = await site.wire(await realm.token("mcp:access")).call("me")
    assert 'scope="mcp:access openid"' in refused.headers["www-authenticate"]
    assert "Missing openid scope" in refused.text


async def test_the_official_client_signs_in_and_steps_up_by_the_challenges_alone(site, realm):
    tools = {"write": {"scopes": ["files:write"]}}
    await realm.serve(site, {"verify": ["jwt", "userinfo"]}, tools=tools)
    browser = Browser()

    async def visit(url):
        return await asyncio.to_thread(browser.authorize, url, "developer-1")

    async with signing_in_client(site, "app1", CALLBACK, visit) as (client, asked):
        assert (await client.call_tool("me")).structured_content["subject"] == realm.developer
        assert (await client.call_tool("write")).content[0].text == "written"
    assert [one - {"offline_access", "groups", "profile"} for one in asked] == [
        {"mcp:access", "openid"},
        {"mcp:access", "openid", "files:write"},
    ]


async def test_two_realms_are_two_tenants(site, new_realm):
    acme, globex, stranger = realms = new_realm(), new_realm(), new_realm()
    tenants = {"acme": acme.tenant, "globex": globex.tenant}
    await site.start(telling_server(), tenants=tenants, **MODEL)
    for one in realms:
        await one.create(site.origin)
    tokens = [await one.token() for one in realms]
    callers = [await caller_of(site, token) for token in tokens[:2]]
    assert [(one["tenant"], one["subject"]) for one in callers] == [
        ("acme", acme.developer),
        ("globex", globex.developer),
    ]
    assert await outcome(site, await stranger.token()) == "issuer"
    await site.installed.runtime.resolver.revocations.subject("acme", acme.developer, 60)
    assert [await outcome(site, token) for token in tokens[:2]] == ["revoked", "accepted"]


@pytest.mark.parametrize(
    ("algorithm", "generator"),
    [("RS256", "rsa-generated"), ("ES256", "ecdsa-generated"), ("EdDSA", "eddsa-generated")],
)
async def test_a_new_key_is_taken_up_and_a_withdrawn_one_dropped(
    modern_site, realm, algorithm, generator
):
    site = modern_site
    await realm.serve(site, {"jwks_refresh": 100})
    old = await realm.token()
    assert await outcome(site, old) == "accepted"
    kind = "org.keycloak.keys.KeyProvider"
    earlier = await realm.admin("GET", f"/components?type={kind}")
    new = {"name": "next", "providerId": generator, "providerType": kind}
    await realm.admin("POST", "/components", new | {"config": {"priority": ["200"]}})
    await realm.admin("PUT", "", {"defaultSignatureAlgorithm": algorithm})
    token = await realm.token()
    assert token.split(".")[0] != old.split(".")[0]
    assert [await outcome(site, one) for one in (token, old)] == ["accepted", "accepted"]
    (first,) = (one for one in earlier if one["name"] == "first")
    await realm.admin("DELETE", f"/components/{first['id']}")
    site.clock.advance(101)
    assert [await outcome(site, one) for one in (token, old)] == ["accepted", "signature"]


async def test_the_lines_that_whoami_suggests_let_the_token_in(tmp_path, realm, command):
    await realm.create(RESOURCE.removesuffix("/mcp"))
    token = await realm.token()

    async def whoami(tenants):
        config = write_project(tmp_path, {"resource": RESOURCE, "tenants": tenants, **MODEL})
        said = await asyncio.to_thread(command, "whoami", config, "--json", stdin=token)
        return json.loads(said.out)

    refused = await whoami({"other": {"issuer": "https://other.example"}})
    tenants = YAML(typ="safe").load(refused["suggestion"])["tenants"]
    assert list(tenants.values()) == [realm.tenant]
    accepted = await whoami(tenants)
    assert accepted["entitlements"] == {"applications": DEVELOPER["applications"]}
    assert accepted["suggestion"] is None
