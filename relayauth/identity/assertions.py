"""A provider's Identity Assertion JWT Authorization Grant (ID-JAG): its checks, and its user."""

from relayauth.config.fields import as_list
from relayauth.config.settings import Settings
from relayauth.config.tenant import Tenant
from relayauth.errors import TokenRejectedError
from relayauth.identity.checks import check_bearer, deadline, moment, names_one_of, quoted
from relayauth.identity.claim_shapes import name_of
from relayauth.identity.claims import Mapped, TokenClaims, email_of, map_claims
from relayauth.identity.provider.downstream import SubjectToken
from relayauth.identity.token import Claims, Jwt, VerifiedToken, fingerprint
from relayauth.identity.verifier import TenantVerifier

_TYPE = "oauth-id-jag+jwt"


def is_assertion(token: Jwt) -> bool:
    return str(token.header.get("typ", "")).lower().removeprefix("application/") == _TYPE


async def verify_assertion(
    settings: Settings, verifier: TenantVerifier, token: Jwt, client: str, now: float
) -> VerifiedToken:
    """Check an assertion that `client` presents. The Caller lacks what the tenant's source adds.

    The signature is checked whatever `verify` says: a provider introspects only access tokens.
    """
    if not is_assertion(token):
        raise TokenRejectedError("malformed", f"its typ is not {_TYPE}, so it is no ID-JAG")
    await verifier.keys.check(token)
    claims = token.claims
    _check_form(claims)
    _check_parties(verifier.name, verifier.tenant, claims, settings.origin, client)
    good_until = deadline(verifier.tenant, claims, now)
    mapped, sub = _map(settings, verifier.name, claims, {}), name_of(claims["sub"])
    return VerifiedToken(
        caller=mapped.caller,
        scopes=mapped.scopes,
        fingerprint=fingerprint(token.text, token),
        jti=name_of(claims["jti"]),
        sub=None if sub == mapped.caller.subject else sub,
        email=email_of(TokenClaims(claims, {}, {})),
        name=mapped.name,
        session=name_of(claims.get("sid")),
        signed_in_at=moment(claims, "auth_time"),
        issued_at=moment(claims, "iat"),
        good_until=good_until,
    )


async def asserted_user(
    settings: Settings, verifier: TenantVerifier, verified: VerifiedToken, claims: Claims
) -> Mapped:
    """Map the claims of a verified assertion, with today's row of the tenant's source."""
    verifier.note_addresses(verified, TokenClaims(claims, {}, {}))
    no_token = SubjectToken(verifier.provider, "", is_ours=True)
    row = await verifier.row_of(verified.caller.subject, no_token)
    return _map(settings, verifier.name, claims, row or {})


def _check_form(claims: Claims) -> None:
    check_bearer(claims)
    lacking = [name for name in ("sub", "jti") if name_of(claims.get(name)) is None]
    lacking += [name for name in ("iat", "exp") if moment(claims, name) is None]
    if lacking:
        raise TokenRejectedError("malformed", f"it has no {lacking[0]}")
    if claims.get("authorization_details"):
        # They may narrow what the scopes give, so passing over them could grant too much.
        raise TokenRejectedError("malformed", "it has authorization_details, which are not read")


def _check_parties(name: str, tenant: Tenant, claims: Claims, issuer: str, client: str) -> None:
    """Check that the assertion is for this server alone, this tenant and this client.

    The tenant's `audience` is about its access tokens, so it neither widens nor waives this.
    """
    audience = claims.get("aud")
    if len(as_list(audience)) != 1 or not names_one_of(tenant, audience, [issuer]):
        detail = f"it is for {quoted(audience)}, and must be for {quoted(issuer)} alone"
        raise TokenRejectedError("audience", detail)
    if claims.get("aud_tenant") not in (None, name):
        detail = f"its aud_tenant is {quoted(claims['aud_tenant'])}, and must be {quoted(name)}"
        raise TokenRejectedError("audience", detail)
    if claims.get("client_id") != client:
        detail = f"its client_id is {quoted(claims.get('client_id'))}, and must be {quoted(client)}"
        raise TokenRejectedError("client", detail)


def _map(settings: Settings, name: str, claims: Claims, row: Claims) -> Mapped:
    """Map an assertion's claims, without the tenant's `clients` and its mapping of scopes.

    The standard says where an assertion has its client and scopes, so the tenant does not. An
    assertion's `resource` is a URL of this server, and not the bound that an access token has
    there.
    """
    tenant = settings.tenants[name]
    mapping = tenant.claims.model_copy(update={"scopes": None})
    tenant = tenant.model_copy(update={"clients": None, "claims": mapping})
    about_the_user = {key: value for key, value in claims.items() if key != "resource"}
    return map_claims(
        settings.model_copy(update={"tenants": {name: tenant}}),
        name,
        TokenClaims(about_the_user, {}, {}, row),
        is_assertion=True,
    )
