"""What a token's claims must say, whoever vouched for them."""

import json
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

from relayauth.config.fields import as_list, loosely
from relayauth.config.tenant import Tenant
from relayauth.errors import TokenRejectedError
from relayauth.identity.claim_shapes import lookup
from relayauth.identity.token import Jwt

CLOCK_SKEW = 30
"""How far ahead of ours a provider's clock may run. `leeway` can raise it."""

_ACCESS_TYPES = ("at+jwt", "okta-internal-at+jwt")
_HEADER_TYPES = ("", "jwt", "jose", *_ACCESS_TYPES)
_KIND_CLAIMS = ("typ", "token_use", "token_type", "token_usage", "tokenName")
_OTHER_KINDS = ("id", "refresh", "offline", "logout")
# Entra writes an application's id bare in a v2 token, and as its default URI in a v1 token.
_ENTRA_APP = re.compile(r"(?:api://)?([\w-]+)/?", re.ASCII)
_HTTP_URL = re.compile(r"(?i)(https?)://([^/?#@]+)(.*)", re.DOTALL)


def quoted(value: object) -> str:
    """Outside text made fit for a message."""
    text = json.dumps(value, default=str)
    return text if len(text) <= 200 else f"{text[:200]}..."


def check_bearer(claims: Mapping[str, Any]) -> None:
    """Refuse what the claims or an introspection reply mark as anything but a bearer token."""
    kinds = [str(claims.get(key, "")).lower() for key in _KIND_CLAIMS]
    if claims.get("cnf") is not None or "dpop" in kinds:
        detail = "the token is bound to a key (DPoP or mutual TLS), so it cannot be relayed"
        raise TokenRejectedError("sender_constrained", detail)
    for kind in kinds:  # such as Refresh, refresh_token, or the URN of RFC 8693
        if loosely(kind.rpartition(":")[2]).removesuffix("token") in _OTHER_KINDS:
            detail = f"the token is of kind {quoted(kind)}, not an access token"
            raise TokenRejectedError("id_token", detail)


def check_format(tenant: Tenant, token: str, parsed: Jwt | None) -> None:
    """Refuse a JWT if the provider's access tokens are opaque, and the other way round."""
    wanted, not_ours = tenant.preset.token_format, f"the access tokens of {tenant.provider} are"
    if wanted == "opaque" and parsed:
        raise TokenRejectedError("id_token", f"{not_ours} opaque; was the ID token relayed?")
    if wanted == "jwt" and not parsed and token.count(".") != 4:  # five parts: an encrypted JWT
        raise TokenRejectedError("id_token", f"{not_ours} JWTs; was the refresh token relayed?")


def check_access_token(tenant: Tenant, token: Jwt) -> None:
    """Refuse a JWT that is not a bearer access token, such as an ID token."""
    claims = token.claims
    check_bearer(claims)
    kind = str(token.header.get("typ", "")).lower().removeprefix("application/")
    if kind not in _HEADER_TYPES or "events" in claims:
        raise TokenRejectedError("id_token", f"a token of type {quoted(kind)} is not for access")
    if marker := tenant.preset.access_token:
        if not lookup({"header": {**token.header, "typ": kind}, "claims": claims}, marker):
            detail = f"this is not an access token of {tenant.provider}, which has {marker}"
            raise TokenRejectedError("id_token", f"{detail}; was the ID token relayed?")
    elif kind not in _ACCESS_TYPES and _looks_like_an_id_token(tenant, claims):
        raise TokenRejectedError("id_token", "this is an ID token; relay the access token")


def _looks_like_an_id_token(tenant: Tenant, claims: Mapping[str, Any]) -> bool:
    if any(claims.get(key) for key in ("nonce", "at_hash", "c_hash", "s_hash")):
        return True
    clients = [claims.get("azp"), tenant.client_id, *(tenant.clients or ())]
    for_a_client = any(audience in clients for audience in as_list(claims.get("aud", [])))
    return for_a_client and lookup(claims, tenant.claims.scopes or tenant.preset.scopes) is None


def check_audience(tenant: Tenant, resource: str, claimed: object, client: object = None) -> None:
    if not has_our_audience(tenant, resource, claimed, client):
        found = f"is for {quoted(claimed)}" if claimed else "names no audience"
        wanted = quoted(tenant.audiences(resource)[0])
        raise TokenRejectedError("audience", f"the token {found}, and must be for {wanted}")


def has_our_audience(tenant: Tenant, resource: str, claimed: object, client: object = None) -> bool:
    wanted = tenant.audiences(resource)
    # Cognito's `audience` is an app client, whose tokens gain an `aud` once it sends `resource`.
    if tenant.provider == "cognito" and client in wanted:
        wanted += (resource,)
    return tenant.audience_waived or names_one_of(tenant, claimed, wanted)


def names_one_of(tenant: Tenant, claimed: object, audiences: Iterable[str]) -> bool:
    """Whether an `aud` claim names one of the audiences, in any spelling of it."""
    named = {
        _canonical(tenant, audience) for audience in as_list(claimed) if isinstance(audience, str)
    }
    return any(_canonical(tenant, audience) in named for audience in audiences)


def _canonical(tenant: Tenant, audience: str) -> str:
    """An audience in a form that is the same for all spellings of one URI (RFC 3986, 6.2.3).

    `/mcp` and `/mcp/` stay different.
    """
    if tenant.provider == "entra" and (app := _ENTRA_APP.fullmatch(audience)):
        return app[1].lower()
    if not audience.isascii() or not (url := _HTTP_URL.fullmatch(audience)):
        return audience
    scheme, host = url[1].lower(), url[2].lower()
    return f"{scheme}://{host.removesuffix(':443' if scheme == 'https' else ':80')}{url[3] or '/'}"


def moment(claims: Mapping[str, Any], key: str) -> float | None:
    """The time that a claim such as `exp` gives, or None. Refuses one that is not in seconds."""
    value = claims.get(key)
    if value is None:
        return None
    if type(value) not in (int, float) or abs(value) > 1e15 or math.isnan(value):
        raise TokenRejectedError("malformed", f"the claim {key} is not a time in seconds")
    return float(value)


def deadline(tenant: Tenant, claims: Mapping[str, Any], now: float) -> float | None:
    """When the token stops being good, if the claims say. Refuses one that is not good now."""
    expiry, issued = moment(claims, "exp"), moment(claims, "iat")
    if max(moment(claims, "nbf") or 0, issued or 0) > now + max(tenant.leeway, CLOCK_SKEW):
        raise TokenRejectedError("expired", "the token is not valid yet; check both clocks")
    ends = []
    if expiry is not None:
        if expiry + tenant.leeway <= now:
            raise TokenRejectedError("expired", f"the token expired {now - expiry:.0f} seconds ago")
        ends.append(expiry + tenant.leeway)
    if issued is not None:
        if issued + tenant.max_token_age <= now:
            raise TokenRejectedError("expired", "the token is older than max_token_age")
        ends.append(issued + tenant.max_token_age)
    elif ends and ends[0] > now + tenant.max_token_age + tenant.leeway:
        # It would outlive a revocation of its jti.
        raise TokenRejectedError("expired", "the token has no iat and lasts past max_token_age")
    return min(ends, default=None)
