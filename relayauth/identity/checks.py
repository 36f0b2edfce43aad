"""What a token's claims must say, whoever vouched for them."""

import json
import math
from collections.abc import Mapping
from typing import Any

from relayauth.config.fields import as_list
from relayauth.config.tenant import Tenant
from relayauth.errors import TokenRejectedError
from relayauth.identity.claim_shapes import lookup
from relayauth.identity.token import Jwt

CLOCK_SKEW = 30
"""How far ahead of ours a provider's clock may run. `leeway` can raise it."""

_HEADER_TYPES = ("", "jwt", "at+jwt", "jose")
_OTHER_KINDS = ("id", "refresh", "offline", "logout", "id_token", "refresh_token")


def quoted(value: object) -> str:
    """Outside text made fit for a message."""
    text = json.dumps(value, default=str)
    return text if len(text) <= 200 else f"{text[:200]}..."


def check_bearer(claims: Mapping[str, Any]) -> None:
    """Refuse what the claims or an introspection reply mark as anything but a bearer token."""
    kinds = [str(claims.get(key, "")).lower() for key in ("typ", "token_use", "token_type")]
    if claims.get("cnf") is not None or "dpop" in kinds:
        detail = "the token is bound to a key (DPoP or mutual TLS), so it cannot be relayed"
        raise TokenRejectedError("sender_constrained", detail)
    if other := next((kind for kind in kinds if kind in _OTHER_KINDS), None):
        raise TokenRejectedError("id_token", f'the token is of kind "{other}", not an access token')


def check_access_token(tenant: Tenant, token: Jwt) -> None:
    claims = token.claims
    check_bearer(claims)
    kind = str(token.header.get("typ", "")).lower().removeprefix("application/")
    if kind not in _HEADER_TYPES or "events" in claims:
        raise TokenRejectedError("id_token", f"a token of type {quoted(kind)} is not for access")
    if marker := tenant.preset.access_token:
        if not lookup({"header": {**token.header, "typ": kind}, "claims": claims}, marker):
            detail = f"this is not an access token of {tenant.provider}, which has {marker}"
            raise TokenRejectedError("id_token", f"{detail}; was the ID token relayed?")
    elif kind != "at+jwt" and _looks_like_an_id_token(tenant, claims):
        raise TokenRejectedError("id_token", "this is an ID token; relay the access token")


def _looks_like_an_id_token(tenant: Tenant, claims: Mapping[str, Any]) -> bool:
    if any(claims.get(key) for key in ("nonce", "at_hash", "c_hash", "s_hash")):
        return True
    clients = [claims.get("azp"), tenant.client_id, *(tenant.clients or ())]
    for_a_client = any(audience in clients for audience in as_list(claims.get("aud", [])))
    return for_a_client and lookup(claims, tenant.claims.scopes or tenant.preset.scopes) is None


def check_audience(tenant: Tenant, resource: str, claimed: object) -> None:
    wanted = tenant.audience or (resource,)
    if tenant.audience_waived or any(one in wanted for one in as_list(claimed)):
        return
    found = "names no audience" if claimed is None else f"is for {quoted(claimed)}"
    raise TokenRejectedError("audience", f"the token {found}, and must be for {quoted(wanted[0])}")


def moment(claims: Mapping[str, Any], key: str) -> float | None:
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
