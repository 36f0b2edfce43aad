"""How our own client says who it is to a provider."""

import base64
import re
import secrets
from typing import Any
from urllib.parse import quote_plus

import jwt
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from jwt.utils import base64url_encode

from relayauth.config.tenant import Tenant


def auth_method(tenant: Tenant) -> str:
    usual = "private_key_jwt" if tenant.client_key else tenant.preset.client_auth
    return tenant.client_auth or usual


def secret_credentials(tenant: Tenant) -> tuple[dict[str, str], dict[str, str]]:
    """The headers and the form fields of a client that has a secret, or nothing but its id."""
    if tenant.client_id is None:
        return {}, {}
    form = {"client_id": tenant.client_id}
    if not tenant.client_secret:
        return {}, form
    secret = tenant.client_secret.get_secret_value()
    if auth_method(tenant) == "client_secret_post":
        return {}, form | {"client_secret": secret}
    # RFC 6749 form-encodes both halves first; httpx's Basic does not.
    return basic(quote_plus(tenant.client_id), quote_plus(secret)), {}


def basic(user: str, password: str) -> dict[str, str]:
    return {"Authorization": f"Basic {base64.b64encode(f'{user}:{password}'.encode()).decode()}"}


def assertion_form(tenant: Tenant, endpoint: str | None, now: float) -> dict[str, str]:
    """The form fields of `private_key_jwt`, addressed to the endpoint or else the issuer.

    Raises ValueError if the tenant's `client_key` cannot be used.
    """
    claims = {
        "iss": tenant.client_id,
        "sub": tenant.client_id,
        "aud": endpoint or tenant.issuer[0],
        "jti": secrets.token_urlsafe(16),
        "iat": int(now),
        "exp": int(now) + 60,
    }
    if tenant.provider == "entra":
        claims["nbf"] = int(now)
    headers = {"typ": "JWT" if endpoint else tenant.preset.assertion_type}
    headers |= {"kid": tenant.client_key_id} if tenant.client_key_id else {}
    try:
        pem = tenant.client_key.read_bytes() if tenant.client_key else b""
        key: Any = load_pem_private_key(pem, None, unsafe_skip_rsa_key_validation=True)
        algorithm = "RS256" if isinstance(key, rsa.RSAPrivateKey) else "EdDSA"
        if isinstance(key, ec.EllipticCurvePrivateKey):
            algorithm = f"ES{min(key.curve.key_size, 512)}"
        assertion = jwt.encode(claims, key, algorithm, headers | _thumbprints(tenant, pem, key))
    except (OSError, ValueError, TypeError, UnsupportedAlgorithm, jwt.PyJWTError) as error:
        raise ValueError(f"client_key is not a usable PEM private key: {error}") from None
    return {
        "client_id": tenant.client_id or "",
        "client_assertion_type": "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
        "client_assertion": assertion,
    }


def _thumbprints(tenant: Tenant, pem: bytes, key: Any) -> dict[str, str]:
    """The JWT headers that name our key by the hash of its certificate, where that is known.

    Entra finds a key by its certificate's hash, which its portal shows in hexadecimal.
    """
    if b"-----BEGIN CERTIFICATE-----" in pem:
        chain = x509.load_pem_x509_certificates(pem)
        ours = next(
            (certificate for certificate in chain if certificate.public_key() == key.public_key()),
            None,
        )
        if ours is None and tenant.provider == "entra" and not tenant.client_key_id:
            raise ValueError("no certificate in the file is that key's")
        found = {"x5t": hashes.SHA1(), "x5t#S256": hashes.SHA256()}
        if ours:
            return {
                k: base64url_encode(ours.fingerprint(algorithm)).decode()
                for k, algorithm in found.items()
            }
    given = (tenant.client_key_id or "") if tenant.provider == "entra" else ""
    if re.fullmatch(r"[0-9A-Fa-f]{40}", digits := given.replace(":", "")):
        return {"x5t": base64url_encode(bytes.fromhex(digits)).decode()}
    return {"x5t": given.rstrip("=")} if re.fullmatch(r"[\w-]{27}=?", given) else {}
