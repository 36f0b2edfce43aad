import asyncio
import base64
import hashlib
import hmac
import json
import time

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import rsa
from jwt.algorithms import RSAAlgorithm

from tests.harness import RESOURCE


def encoded(value):
    data = value if isinstance(value, bytes) else json.dumps(value).encode()
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


@pytest.mark.parametrize(
    "algorithm", ["RS256", "RS512", "PS256", "PS384", "ES256", "ES384", "ES512", "EdDSA"]
)
async def test_each_algorithm_works_in_a_messy_key_set(lab, algorithm):
    junk = [
        "text",
        {"kty": "AKP", "kid": "first"},
        {"kty": "RSA", "kid": "first"},
        lab.jwk(name="other", kid="first"),
    ]
    lab.keys = [*junk, lab.jwk(algorithm)]
    assert await lab.outcome(lab.token(algorithm)) == "accepted"


@pytest.mark.parametrize(
    "restriction", [{"use": "enc"}, {"key_ops": ["encrypt"]}, {"alg": "PS256"}, {"alg": "RSA-OAEP"}]
)
async def test_a_key_is_used_only_for_what_it_is_for(lab, restriction):
    lab.keys = [lab.jwk(**restriction)]
    assert await lab.outcome(lab.token()) == "signature"


@pytest.mark.filterwarnings("ignore::jwt.warnings.InsecureKeyLengthWarning")
async def test_unsigned_confused_and_weak_signatures_are_refused(lab):
    weak = rsa.generate_private_key(65537, 1024)
    lab.keys += [
        {**RSAAlgorithm.to_jwk(weak.public_key(), as_dict=True), "kid": "weak"},
        {"kty": "oct", "k": encoded(b"k" * 32), "kid": "oct"},
    ]
    claims = {"iss": lab.issuer, "sub": "user-1", "aud": RESOURCE, "exp": time.time() + 60}
    signed = f"{encoded({'alg': 'HS256', 'kid': 'first'})}.{encoded(claims)}"
    for token in (
        *(f"{encoded({'alg': name})}.{encoded(claims)}." for name in ("none", "nOnE", None)),
        f"{signed}.{encoded(hmac.digest(lab.keys[0]['n'].encode(), signed.encode(), hashlib.sha256))}",
        jwt.encode(claims, b"k" * 32, "HS256", {"kid": "oct"}),
        jwt.encode(claims, weak, "RS256", {"kid": "weak"}),
        lab.token("ES256"),
    ):
        assert await lab.outcome(token) == "signature"


async def test_keys_that_a_token_names_are_never_fetched(lab):
    header = {
        "jku": "https://elsewhere.example/jwks",
        "x5u": "https://elsewhere.example",
        "jwk": lab.jwk(name="own"),
    }
    assert await lab.outcome(lab.token(name="own", header=header)) == "signature"
    assert await lab.outcome(lab.token(iss="https://elsewhere.example")) == "issuer"
    assert {call.request.url.host for call in lab.mock.calls} == {"sso.example.com"}


async def test_the_allow_list_limits_algorithms(lab):
    lab.configure(algorithms="PS256")
    assert [await lab.outcome(lab.token(name)) for name in ("RS256", "PS256")] == [
        "signature",
        "accepted",
    ]


async def test_a_new_key_is_fetched_once_and_unknown_ones_wait_for_the_cooldown(lab):
    await lab.caller(lab.token())
    lab.keys.append(lab.jwk(name="second"))
    await asyncio.gather(*(lab.caller(lab.token(name="second", jti=str(n))) for n in range(5)))
    for number in range(20):
        assert await lab.outcome(lab.token(header={"kid": f"junk-{number}"})) == "signature"
    assert lab.jwks.call_count == 2
    lab.keys.append(lab.jwk("ES256", "third"))
    lab.clock.advance(11)
    assert await lab.outcome(lab.token("ES256", "third")) == "accepted"


async def test_a_withdrawn_key_stops_working_after_the_refresh_interval(lab):
    lab.configure(jwks_refresh="2m")
    assert await lab.outcome(token := lab.token()) == "accepted"
    lab.keys = []
    lab.clock.advance(121)
    assert await lab.outcome(token) == "signature"


async def test_one_key_set_that_is_down_does_not_stop_the_other(lab):
    lab.mock.get(f"{lab.issuer}/more").respond(500)
    lab.configure(jwks_uri=[f"{lab.issuer}/more", f"{lab.issuer}/jwks"])
    assert await lab.outcome(lab.token()) == "accepted"
    assert await lab.outcome(lab.token(name="second")) == "unavailable"
    assert not lab.discovery.called


async def test_stale_keys_are_not_trusted_through_an_outage(lab):
    await lab.caller(lab.token())
    lab.jwks.mock(side_effect=None).respond(503)
    assert await lab.outcome(lab.token(jti="2")) == "accepted"
    lab.clock.advance(601)
    assert [await lab.outcome(lab.token(jti=str(n))) for n in range(3, 9)] == ["unavailable"] * 6
    assert lab.jwks.call_count == 2


async def test_a_shared_secret_needs_no_provider(lab):
    lab.configure(issuer="dev", shared_secret="s" * 32)
    claims = {"iss": "dev", "sub": "user-1", "aud": RESOURCE, "exp": time.time() + 60}
    assert await lab.outcome(jwt.encode(claims, "s" * 32)) == "accepted"
    assert await lab.outcome(jwt.encode(claims, "t" * 32)) == "signature"
    assert await lab.outcome(lab.token(iss="dev")) == "signature"
    assert not lab.mock.calls


async def test_signed_userinfo_is_verified(lab):
    lab.configure(verify=["jwt", "userinfo"])
    headers = {"content-type": "application/jwt"}
    lab.userinfo.respond(text=lab.token(aud="app1", roles=["admin"]), headers=headers)
    assert (await lab.caller(lab.token())).roles == {"admin"}
    lab.userinfo.respond(text=lab.token(name="forged", header={"kid": "first"}), headers=headers)
    assert await lab.outcome(lab.token(jti="2")) == "unavailable"
