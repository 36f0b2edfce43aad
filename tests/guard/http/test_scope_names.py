"""The names by which a client is told to ask its provider for scopes."""

import re

import pytest

from tests.consent.flow import Flow
from tests.servers import counting_server

PREFIX = "api://orders/"
GATES = {"scopes": {"connect": "access"}, "tools": {"act": {"scopes": "write"}}}


def asked(reply):
    return "".join(re.findall(r' scope="([^"]*)"', reply.headers["www-authenticate"])).split()


async def supported(site):
    metadata = await site.http.get(f"{site.origin}/.well-known/oauth-protected-resource/mcp")
    return metadata.json()["scopes_supported"]


@pytest.mark.parametrize("written", ["", PREFIX], ids=["as Entra", "as Cognito"])
async def test_the_prefix_is_asked_for_and_need_not_come_back(site, written):
    await site.start(counting_server()[0], tenant={"scope_prefix": PREFIX}, **GATES)
    assert asked(await site.wire(None).call("act")) == [PREFIX + "access"]
    assert await supported(site) == [PREFIX + "access", PREFIX + "write"]
    assert (await site.user().call("act")).challenge == [PREFIX + "access"]
    short = await site.user(scopes=f"{written}access other/write").call("act")
    assert (short.challenge, PREFIX + "write" in short.text) == ([PREFIX + "write"], True)
    assert (await site.user(scopes=f"{written}access {written}write").call("act")).ok


@pytest.mark.parametrize(
    ("held", "kept"),
    [
        ("access email", ["email"]),
        ("access other/read", ["other/read"]),
        (f"{PREFIX}access other/read", ["other/read"]),
    ],
)
async def test_granted_scopes_are_named_as_they_were_asked_for(modern_site, held, kept):
    gates = GATES | {"scopes": {"connect": "access", "include_granted": True}}
    site = await modern_site.start(counting_server()[0], tenant={"scope_prefix": PREFIX}, **gates)
    reply = await site.user(scopes=held).call("act")
    assert reply.challenge == [PREFIX + "write", PREFIX + "access", *kept]


async def test_a_challenge_suits_the_tenant_of_the_token_and_else_the_first(modern_site):
    site = modern_site
    other = {"issuer": "globex", "jwks_uri": f"{site.provider.issuer}/jwks", "scope_prefix": PREFIX}
    tenants = {"acme": {"issuer": site.provider.issuer}, "globex": other}
    await site.start(counting_server()[0], tenants=tenants, **GATES)
    assert asked(await site.wire("junk").call("act")) == ["access"]
    assert await supported(site) == ["access", "write"]
    expired, user = site.user(iss="globex", expires_in=-1), site.user(iss="globex", scopes="access")
    assert [asked(await expired.call("act")) for _ in range(2)] == [[PREFIX + "access"]] * 2
    assert (await user.call("act")).challenge == [PREFIX + "write"]
    await site.installed.runtime.resolver.revocations.subject("globex", "user-1", 60)
    assert asked(await user.call("act")) == [PREFIX + "access"]


@pytest.mark.parametrize("connect", [["access"], []])
async def test_where_userinfo_is_asked_the_client_is_told_of_openid(site, connect):
    tenant = {"verify": ["jwt", "userinfo"], "scope_prefix": PREFIX}
    await site.start(
        counting_server()[0], tenant=tenant, **GATES | {"scopes": {"connect": connect}}
    )
    wanted, refused = [PREFIX + "access", "openid"] if connect else [], site.token()
    site.provider.revoke(refused)
    assert [asked(await site.wire(one).call("act")) for one in (None, refused)] == [wanted] * 2
    assert "openid" in await supported(site)
    stepping_up = await site.user(scopes="openid access").call("act")
    assert stepping_up.challenge == [PREFIX + "write", "openid"]


async def test_the_consent_server_is_asked_by_the_plain_names(modern_site, http):
    tenant = {"verify": ["jwt", "userinfo"], "scope_prefix": PREFIX}
    flow = await Flow(modern_site, http).start(tenant=tenant)
    assert asked(await modern_site.wire(None).call("write")) == ["mcp:access"]
    assert "files:write" in await supported(modern_site)
    assert (await flow.call(await flow.tokens(), "write")).challenge == ["files:write"]
    relayed = modern_site.user(scopes="mcp:access")
    assert (await relayed.call("write")).challenge == [PREFIX + "files:write"]


async def test_a_plain_oauth_provider_is_not_asked_for_openid(modern_site):
    profile = {
        "userinfo_endpoint": f"{modern_site.provider.issuer}/user",
        "claims": {"subject": "id"},
    }
    site = await modern_site.start(
        counting_server()[0], tenant={"verify": "userinfo", "audience": "any", **profile}, **GATES
    )
    assert (asked(await site.wire(None).call("act")), await supported(site)) == (
        ["access"],
        ["access", "write"],
    )
