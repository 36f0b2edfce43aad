"""What a token and the provider's replies must say, and what a provider's trouble means."""

import base64
import time
from urllib.parse import parse_qs

import httpx
import jwt
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.harness import RESOURCE

ACTIVE = {"active": True, "sub": "user-1", "aud": RESOURCE}


@pytest.mark.parametrize(
    ("claims", "expected"),
    [
        ({"exp": None}, "malformed"),
        ({"exp": "never"}, "malformed"),
        ({"exp": float("nan")}, "malformed"),
        ({"exp": 0}, "expired"),
        ({"nbf": 2**32}, "expired"),
        ({"iat": 1}, "expired"),
        ({"exp": 2**33}, "expired"),
        ({"aud": None}, "audience"),
        ({"aud": RESOURCE + "/"}, "audience"),
        ({"aud": {RESOURCE: 1}}, "audience"),
        ({"iss": "https://sso.example.com/"}, "issuer"),
        ({"iss": None}, "issuer"),
        ({"sub": None}, "malformed"),
        ({"cnf": {"x5t#S256": "x"}}, "sender_constrained"),
        ({"events": {}}, "id_token"),
    ],
    ids=str,
)
@pytest.mark.parametrize("verify", ["jwt", "userinfo"])
async def test_a_tokens_own_claims_count_however_it_is_verified(lab, verify, claims, expected):
    lab.configure(verify=verify)
    lab.userinfo.respond(json={"sub": "user-1", "aud": RESOURCE, "exp": 2**31})
    nameless = claims == {"sub": None} and verify == "userinfo"
    assert await lab.outcome(lab.token(**claims)) == ("accepted" if nameless else expected)


async def test_leeway_allows_for_clocks_that_differ(lab):
    now = int(time.time())
    assert await lab.outcome(lab.token(iat=now + 20, nbf=now + 20)) == "accepted"
    assert await lab.outcome(late := lab.token(exp=now - 5)) == "expired"
    assert await lab.configure(leeway=300).outcome(late) == "accepted"


async def test_replies_override_roles_but_never_audience_client_or_scopes(lab):
    lab.configure(verify=["jwt", "introspection", "userinfo"])
    lab.introspection.respond(json={**ACTIVE, "client_id": "other", "scope": "read admin"})
    lab.userinfo.respond(
        json={"sub": "user-1", "roles": [], "client_id": "other", "scope": "admin", "resource": "/"}
    )
    caller = await lab.caller(lab.token(client_id="app1", scope="read write", roles=["admin"]))
    assert (caller.client, caller.scopes, caller.roles, caller.resources) == (
        "app1",
        {"read"},
        set(),
        None,
    )
    assert await lab.outcome(lab.token(aud="https://other.example")) == "audience"


@pytest.mark.parametrize(
    ("reply", "expected"),
    [
        ({}, "accepted"),
        ({"active": False}, "inactive"),
        ({"active": "true"}, "unavailable"),
        ({"aud": "https://other.example"}, "audience"),
        ({"iss": "https://other.example"}, "issuer"),
        ({"exp": 1}, "expired"),
        ({"token_type": "refresh_token"}, "id_token"),
        ({"cnf": {"jkt": "x"}}, "sender_constrained"),
    ],
    ids=str,
)
async def test_active_is_not_enough(lab, reply, expected):
    lab.configure(verify="introspection").introspection.respond(json=ACTIVE | reply)
    assert await lab.outcome("opaque") == expected


async def test_every_named_method_must_pass_for_the_same_subject(lab):
    lab.configure(verify=["jwt", "userinfo"])
    lab.userinfo.respond(401)
    assert await lab.outcome(lab.token()) == "inactive"
    lab.userinfo.respond(json={"sub": "user-2"})
    assert await lab.outcome(lab.token(jti="2")) == "inactive"
    calls = lab.userinfo.call_count
    assert await lab.outcome(lab.token(name="forged")) == "signature"
    assert lab.userinfo.call_count == calls


FAULTS = {
    "timeout": httpx.ReadTimeout("slow"),
    "refused": httpx.ConnectError("refused"),
    "500": httpx.Response(500),
    "429": httpx.Response(429),
    "404": httpx.Response(404),
    "redirect": httpx.Response(302, headers={"location": "https://elsewhere.example"}),
    "html": httpx.Response(200, text="<html>"),
    "list": httpx.Response(200, json=[]),
    "empty": httpx.Response(200, json={}),
    "deep": httpx.Response(
        200, text='{"sub":"user-1","active":true,"keys":' + "[" * 64 + "]" * 64 + "}"
    ),
    "huge": httpx.Response(200, json={**ACTIVE, "keys": [], "more": "x" * 4 * 1024 * 1024}),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("endpoint", ["discovery", "jwks", "userinfo", "introspection"])
async def test_a_fault_is_unavailable_and_is_not_remembered_as_a_bad_token(lab, endpoint, fault):
    lab.configure(verify=["jwt", "introspection", "userinfo"])
    route, token = getattr(lab, endpoint), lab.token()
    healthy = route.side_effect, route.return_value
    route.mock(side_effect=[FAULTS[fault]])
    assert await lab.outcome(token) == "unavailable"
    assert {"deep": "limit of 64", "huge": "4 MiB"}.get(fault, 'tenant "acme"') in str(lab.error)
    route.mock(side_effect=healthy[0], return_value=healthy[1])
    lab.clock.advance(1.1)
    assert await lab.outcome(token) == "accepted"


@pytest.mark.parametrize("header", ["Retry-After", "X-Rate-Limit-Reset", "X-RateLimit-Reset"])
async def test_the_providers_reset_time_is_honoured(lab, header):
    lab.configure(verify=["jwt", "userinfo"])
    value = 100 if header == "Retry-After" else int(time.time()) + 100
    lab.userinfo.respond(429, headers={header: str(value)})
    assert [await lab.outcome(lab.token(jti=str(n))) for n in range(3)] == ["unavailable"] * 3
    assert 80 < lab.error.retry_after <= 100
    assert lab.userinfo.call_count == 1
    lab.userinfo.respond(json={"sub": "user-1"})
    lab.clock.advance(101)
    assert await lab.outcome(lab.token()) == "accepted"


async def test_a_401_from_introspection_is_about_our_credentials(lab):
    lab.configure(verify="introspection").introspection.respond(401)
    assert await lab.outcome("opaque") == "unavailable"
    assert "our own credentials" in str(lab.error)


@pytest.mark.parametrize(
    "change", [{"issuer": "https://sso.example.com/"}, {"jwks_uri": "http://sso.example.com/jwks"}]
)
async def test_discovery_is_not_followed_to_another_issuer_or_plain_http(lab, change):
    lab.discovery.respond(json={"issuer": lab.issuer, "jwks_uri": f"{lab.issuer}/jwks", **change})
    assert await lab.outcome(lab.token()) == "unavailable"
    assert len(lab.mock.calls) == 1


async def test_our_credentials_are_sent_in_each_way(lab):
    async def sent(**credentials):
        await lab.configure(verify="introspection", client_id="relay:auth", **credentials).caller(
            "opaque"
        )
        request = lab.introspection.calls.last.request
        return request.headers.get("authorization"), parse_qs(request.content.decode())

    header, _ = await sent(client_secret="a+b c%")
    assert base64.b64decode(header[6:]) == b"relay%3Aauth:a%2Bb+c%25"
    header, form = await sent(client_secret="a+b", client_auth="client_secret_post")
    assert (header, form["client_id"], form["client_secret"]) == (None, ["relay:auth"], ["a+b"])
    key = ec.generate_private_key(ec.SECP384R1())
    pem = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    (lab.folder / "key.pem").write_bytes(pem)
    _, form = await sent(client_key="key.pem")
    claims = jwt.decode(
        form["client_assertion"][0], key.public_key(), ["ES384"], audience=lab.issuer
    )
    assert claims["iss"] == claims["sub"] == "relay:auth"


async def test_no_cookie_passes_from_one_user_to_the_next(lab):
    lab.configure(verify=["jwt", "userinfo"])
    lab.userinfo.respond(json={"sub": "user-1"}, headers={"set-cookie": "session=1"})
    for number in "12":
        await lab.caller(lab.token(jti=number))
    assert "cookie" not in lab.userinfo.calls.last.request.headers
