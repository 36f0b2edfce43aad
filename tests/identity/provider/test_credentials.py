"""The assertion of `private_key_jwt`, as each provider wants it."""

import datetime
import hashlib
from urllib.parse import parse_qs

import jwt
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding
from jwt.utils import base64url_encode

from tests.identity.clients import pem_of
from tests.identity.conftest import ISSUER, private_key

TOKEN_URL, CALLED = f"{ISSUER}/token", f"{ISSUER}/introspect"
KEY = private_key("RS256")


def certificate(key):
    name, day = x509.Name.from_rfc4514_string("CN=relayauth"), datetime.datetime(2030, 1, 1)
    return x509.CertificateBuilder(name, name, key.public_key(), 1, day, day).sign(
        key, hashes.SHA256()
    )


async def assertion(lab, pem=None, **tenant):
    (lab.folder / "key.pem").write_bytes(pem or pem_of(KEY))
    endpoints = {"token_endpoint": TOKEN_URL, "introspection_endpoint": CALLED}
    lab.configure(
        verify="introspection", client_id="ours", client_key="key.pem", **endpoints, **tenant
    )
    if await lab.outcome("opaque") != "accepted":
        return None
    (text,) = parse_qs(lab.introspection.calls.last.request.content.decode())["client_assertion"]
    return jwt.decode_complete(text, KEY.public_key(), ["RS256"], options={"verify_aud": False})


@pytest.mark.parametrize(
    ("provider", "chosen", "audience", "kind"),
    [
        ("generic", None, ISSUER, "JWT"),
        ("generic", "token_endpoint", TOKEN_URL, "JWT"),
        ("hydra", None, TOKEN_URL, "JWT"),
        ("okta", None, CALLED, "JWT"),
        ("okta", "issuer", ISSUER, "JWT"),
        ("duende", None, ISSUER, "client-authentication+jwt"),
        ("duende", "token_endpoint", TOKEN_URL, "JWT"),
    ],
)
async def test_it_has_the_audience_and_type_that_are_wanted(lab, provider, chosen, audience, kind):
    sent = await assertion(lab, provider=provider, client_assertion_audience=chosen)
    assert (sent["payload"]["aud"], sent["header"]) == (audience, {"alg": "RS256", "typ": kind})


async def test_a_certificate_beside_the_key_is_named_by_its_thumbprints(lab):
    ours, other = certificate(KEY), certificate(private_key("RS256", "other"))
    chain = [one.public_bytes(Encoding.PEM) for one in (other, ours)]
    sent = await assertion(lab, b"".join([*chain, pem_of(KEY)]), provider="entra")
    der = ours.public_bytes(Encoding.DER)
    assert sent["header"]["x5t"].encode() == base64url_encode(hashlib.sha1(der).digest())
    assert sent["header"]["x5t#S256"].encode() == base64url_encode(hashlib.sha256(der).digest())
    assert sent["payload"]["nbf"] == sent["payload"]["iat"]
    assert await assertion(lab, pem_of(KEY) + chain[0], provider="entra") is None
    assert "no certificate in the file is that key's" in str(lab.error)
    assert "x5t" not in (await assertion(lab, pem_of(KEY) + chain[0]))["header"]


@pytest.mark.parametrize("given", ["FF" * 20, "ff:" * 19 + "ff", "_" * 26 + "8"])
async def test_at_entra_a_key_id_that_is_a_thumbprint_is_sent_as_x5t(lab, given):
    header = (await assertion(lab, provider="entra", client_key_id=given))["header"]
    assert (header["x5t"], header["kid"]) == ("_" * 26 + "8", given)
