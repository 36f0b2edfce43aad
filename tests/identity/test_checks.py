"""Which spellings of an audience are one, and which kinds of token are access tokens."""

import secrets

import pytest

from tests.harness import RESOURCE

APP = "000000e3-5b1e-4c7a-9d20-7e4a1c0f00e3"
ORIGIN = "https://mcp.example.com"
ACTIVE = {"active": True, "sub": "user-1", "aud": RESOURCE}


@pytest.mark.parametrize(
    ("resource", "claimed", "expected"),
    [
        (ORIGIN, f"{ORIGIN}/", "accepted"),
        (f"{ORIGIN}/", ORIGIN, "accepted"),
        (RESOURCE, "HTTPS://MCP.Example.com:443/mcp", "accepted"),
        (RESOURCE, ORIGIN, "audience"),
        (RESOURCE, f"{ORIGIN}/MCP", "audience"),
        (ORIGIN, f"{ORIGIN}//", "audience"),
        (ORIGIN, f"{ORIGIN}:80", "audience"),
        (ORIGIN, f"{ORIGIN}/?a", "audience"),
        (ORIGIN, "http://mcp.example.com", "audience"),
        (ORIGIN, "https://x@mcp.example.com", "audience"),
    ],
)
async def test_spellings_of_one_uri_are_one_audience(lab, resource, claimed, expected):
    lab.configure({"resource": resource}, verify=["jwt", "introspection"])
    lab.introspection.respond(json=ACTIVE | {"aud": [claimed]})
    assert await lab.outcome(lab.token(aud=claimed)) == expected


@pytest.mark.parametrize(
    ("provider", "audience", "claims", "expected"),
    [
        ("entra", APP, {"aud": f"api://{APP}"}, "accepted"),
        ("entra", f"api://{APP}", {"aud": APP}, "accepted"),
        ("entra", APP.upper(), {"aud": APP}, "accepted"),
        ("entra", APP, {"aud": f"api://{APP}/other"}, "audience"),
        ("entra", APP, {"aud": f"api://other.example/{APP}"}, "audience"),
        ("generic", APP, {"aud": f"api://{APP}"}, "audience"),
        ("cognito", "app1", {"aud": RESOURCE}, "accepted"),
        ("cognito", None, {"aud": RESOURCE}, "accepted"),
        ("cognito", "app1", {"aud": "https://other.example/mcp"}, "audience"),
        ("cognito", "app2", {"aud": RESOURCE}, "audience"),
        ("generic", "app1", {"aud": RESOURCE}, "audience"),
    ],
)
async def test_a_provider_with_two_names_for_us(lab, provider, audience, claims, expected):
    token = lab.token(azp="app1", client_id="app1", token_use="access", scope="a", **claims)
    assert await lab.configure(provider=provider, audience=audience).outcome(token) == expected


@pytest.mark.parametrize("provider", ["okta", "generic"])
async def test_a_token_of_oktas_org_server_is_introspected(lab, provider):
    lab.configure(provider=provider, verify="introspection", audience=lab.issuer)
    lab.introspection.respond(json=ACTIVE | {"aud": lab.issuer, "client_id": "app1"})
    header = {"typ": "application/okta-internal-at+jwt"}
    token = lab.token(name="unpublished", header=header, aud=lab.issuer, cid="app1", scp=["openid"])
    assert (await lab.caller(token)).client == "app1"


@pytest.mark.parametrize(
    ("tenant", "reply"),
    [
        ({"provider": "authentik"}, {}),
        ({"provider": "okta", "audience": "any"}, {"aud": None, "token_type": "Bearer"}),
        ({}, {"token_use": "refresh_token"}),
        ({}, {"token_type": "urn:ietf:params:oauth:token-type:refresh_token"}),
        ({}, {"token_type": "RefreshToken"}),
        ({}, {"tokenName": "id_token"}),
    ],
    ids=str,
)
async def test_an_active_refresh_token_is_refused(lab, tenant, reply):
    lab.configure(verify="introspection", **tenant).introspection.respond(json=ACTIVE | reply)
    assert await lab.outcome("opaque") == "id_token"


async def test_authentiks_access_token_passes_signed_or_encrypted(lab):
    lab.configure(provider="authentik", verify="introspection")
    assert {await lab.outcome(one) for one in (lab.token(azp="a"), "a.b.c.d.e")} == {"accepted"}


@pytest.mark.parametrize(
    "shape", ["abc.eyJx{}", "ory_at_{}.eyJ{}", "eyJ{}.{}", "eyJ{}.eyA{}.ewo{}"]
)
async def test_random_parts_that_begin_as_json_does_are_opaque(lab, shape):
    lab.configure(verify="introspection")
    for _ in range(20):
        token = shape.format(*("_" + secrets.token_urlsafe(30) for _ in range(3)))
        assert await lab.outcome(token) == "accepted"


@pytest.mark.parametrize(
    ("claims", "expected"),
    [
        ({}, "app1"),
        ({"aud": ["app1"]}, "app1"),
        ({"aud": ["app1", "cli"], "azp": "cli"}, "cli"),
        ({"aud": "app2"}, "audience"),
        ({"c_hash": "x"}, "id_token"),
    ],
    ids=str,
)
async def test_a_dex_token_is_tied_to_the_client_that_it_names(lab, claims, expected):
    token = lab.token(**{"aud": "app1", "at_hash": "x", "nonce": "n"} | claims)
    outcome = await lab.configure(provider="dex", audience="app1").outcome(token)
    assert ((await lab.caller(token)).client if outcome == "accepted" else outcome) == expected


@pytest.mark.parametrize(
    ("subject", "claims", "expected"),
    [
        ("id", None, "accepted"),
        ("id", {"sub": "72"}, "accepted"),
        ("id", {"id": 72}, "accepted"),
        ("id", {"id": 73}, "inactive"),
        ("id", {}, "inactive"),
        ("uuid", None, "unavailable"),
        (None, None, "unavailable"),
    ],
    ids=str,
)
async def test_userinfo_may_name_the_user_by_the_mapped_claim(lab, subject, claims, expected):
    lab.configure(verify="userinfo", audience="any", claims=subject and {"subject": subject})
    lab.userinfo.respond(json={"id": 72, "login": "pat"})
    token = "opaque" if claims is None else lab.token(**claims)
    assert await lab.outcome(token) == expected
    if expected == "accepted":
        assert (await lab.caller(token)).subject == "72"
    elif expected == "unavailable":
        assert "set claims.subject: id" in str(lab.error)


@pytest.mark.parametrize(
    ("jti", "unknown"),
    [
        (
            "onltac:1",
            {"roles", "groups", "token.actors", "token.auth_time", "token.acr", "token.amr"},
        ),
        ("onrtac:1", set()),
    ],
)
async def test_what_a_lightweight_token_lacks_is_unknown_until_introspection(lab, jti, unknown):
    token = lab.token(typ="Bearer", azp="app1", jti=jti)
    assert (await lab.configure(provider="keycloak").caller(token)).incomplete == unknown
    lab.configure(provider="keycloak", verify=["jwt", "introspection"])
    assert (await lab.caller(token)).incomplete == set()
