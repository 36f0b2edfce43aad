"""Which provider a token looks as if it came from."""

import re
from urllib.parse import urlsplit

from jwt.utils import base64url_decode

from relayauth.config.presets import ProviderName
from relayauth.identity.claim_shapes import Claims

_OPAQUE: dict[str, dict[str, object]] = {
    r"ya29\.": {
        "provider": "google",
        "issuer": "https://accounts.google.com",
        "audience": "YOUR-CLIENT-ID",
    },
    "gh[ou]_": {
        "provider": "github",
        "issuer": "https://github.com/login/oauth",
        "client_id": "YOUR-CLIENT-ID",
        "client_secret": "YOUR-CLIENT-SECRET",
    },
    "ory_at_": {
        "provider": "hydra",
        "issuer": "YOUR-ISSUER",
        "verify": ["introspection"],
        "introspection_endpoint": "YOUR-ADMIN-URL/admin/oauth2/introspect",
    },
    "": {
        "issuer": "YOUR-ISSUER",
        "verify": ["introspection"],
        "client_id": "YOUR-CLIENT-ID",
        "client_secret": "YOUR-CLIENT-SECRET",
    },
}


def block_for_opaque(token: str) -> dict[str, object]:
    """The config of a tenant for an opaque token, with blanks to fill in.

    Some providers mark their tokens with a prefix, and get a block of their own.
    """
    return next(dict(block) for prefix, block in _OPAQUE.items() if re.match(prefix, token))


def likely_preset(header: Claims, claims: Claims) -> ProviderName:
    issuer, kind = str(claims.get("iss")), str(header.get("typ")).lower()
    host = _host(issuer)
    signs: dict[ProviderName, object] = {
        "keycloak": "realm_access" in claims or ("typ" in claims and "/realms/" in issuer),
        "entra": "tid" in claims and not claims.keys().isdisjoint(("oid", "uti", "ver")),
        "okta": "okta" in kind or {"cid", "scp"} <= claims.keys(),
        "cognito": claims.get("token_use") in ("access", "id"),
        "zitadel": "zitadel" in host or any(name.startswith("urn:zitadel:") for name in claims),
        "authentik": "/application/o/" in issuer or "goauthentik" in str(claims.get("acr")),
        "auth0": host.endswith(".auth0.com") or "gty" in claims or "|" in str(claims.get("sub")),
        "duende": kind.endswith("at+jwt") and ("idp" in claims or "role" in claims),
        "hydra": isinstance(claims.get("ext"), dict) and "client_id" in claims,
        "google": "accounts.google.com" in (host, issuer),
        "dex": "federated_claims" in claims or _is_of_dex(claims.get("sub")),
    }
    return next((name for name, is_shown in signs.items() if is_shown), "generic")


def _host(issuer: str) -> str:
    try:
        return urlsplit(issuer).hostname or ""
    except ValueError:
        return ""


def _is_of_dex(subject: object) -> bool:
    """Whether a subject is one of Dex's.

    Such a subject is a protocol buffer of two strings: the user's id and the connector's.
    """
    try:
        raw = base64url_decode(str(subject))
        connector = raw[2 + raw[1] :]
        return (raw[0], connector[0], connector[1]) == (0x0A, 0x12, len(connector) - 2)
    except (ValueError, IndexError):
        return False
