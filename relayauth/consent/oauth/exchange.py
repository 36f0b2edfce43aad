"""Token exchange (RFC 8693): a provider's token for a narrower one of ours."""

import math
import secrets

from relayauth.config.tenant import Client
from relayauth.consent.oauth import terms
from relayauth.consent.oauth.clients import Authenticated
from relayauth.consent.oauth.protocol import OAuthError, Parameters
from relayauth.consent.server import AuthorizationServer
from relayauth.consent.storage.encrypted import digest, lock, new_secret
from relayauth.consent.storage.grants import about
from relayauth.consent.storage.records import Grant, ProviderToken, SignIn
from relayauth.errors import TokenRejectedError
from relayauth.guard.http.routes import scopes_supported
from relayauth.guard.version import PolicyVersion
from relayauth.identity.token import VerifiedToken, parse

GRANT_TYPE = "urn:ietf:params:oauth:grant-type:token-exchange"

_ACCESS_TOKEN = "urn:ietf:params:oauth:token-type:access_token"
_TOKEN_TYPES = (_ACCESS_TOKEN, "urn:ietf:params:oauth:token-type:jwt")


async def exchange(
    server: AuthorizationServer, client: Authenticated, form: Parameters, tenant_hint: str | None
) -> dict[str, object]:
    version, name = server.runtime.serving(), client.info.client_id
    settings = version.settings
    own = {tenant: entry for tenant, entry in client.terms.items() if entry.secret}
    if not own:
        raise OAuthError("unauthorized_client", "only a client with a secret may exchange tokens")
    _check_form(form, settings.resource)
    subject_token = form.require("subject_token")
    requested = terms.requested_with_no_page(version.engine, form.get("scope"))
    bound = terms.requested_bound(settings, form.all("resource"))
    try:
        parent = await _parent(server, version, subject_token, own, tenant_hint)
        caller, tenant = parent.caller, parent.caller.tenant
        if settings.approvals and (scope := settings.approvals.scope) in caller.scopes:
            raise TokenRejectedError("client", f"a token with {scope} is not for an agent")
        terms.check_within(caller, own[tenant], bound)
        terms.check_handed_over(caller, settings.client(tenant, caller.client), own[tenant], bound)
        terms.check_bound_scopes(settings, requested, bound=bool(bound or caller.resources))
        now = server.clock()
        limits = (now + server.options.access_token_ttl, caller.expires_at, parent.good_until)
        grant = Grant(
            id=digest(new_secret())[:32],
            sign_in=SignIn.of(parent, settings.tenants[tenant].issuer[0]),
            client=name,
            client_name=name,
            requested=requested,
            scopes=_scopes(version, parent, own[tenant], requested),
            resource=bound,
            person_is_bound=bool(caller.resources),
            actors=(name, *caller.actors),
            began=now,
            ends=math.floor(min(filter(None, limits))),
        )
        if grant.ends <= now:
            raise TokenRejectedError("expired", "it has no time left")
        await server.grants.check(grant)
    except TokenRejectedError as error:
        # The code that RFC 8693, 2.2.2, gives to a subject token that is no good.
        raise OAuthError("invalid_request", f"subject_token was refused: {error}") from None
    minted = await server.tokens.mint(grant, grant.scopes)
    locked = lock(ProviderToken(access=subject_token), minted.text)
    await server.grants.add(minted.noted_in(grant).model_copy(update={"provider_token": locked}))
    server.runtime.audit.record(
        "token",
        outcome="exchanged",
        token_id=minted.jti,
        parent_token_id=parent.token_id,
        **about(grant),
    )
    issued = form.get("requested_token_type") or _ACCESS_TOKEN
    return minted.reply().model_dump(exclude_none=True) | {"issued_token_type": issued}


def _check_form(form: Parameters, resource: str) -> None:
    form.require("subject_token_type")
    for name in ("subject_token_type", "requested_token_type"):
        if form.get(name) not in (None, *_TOKEN_TYPES):
            raise OAuthError("invalid_request", f"{name} must be {_ACCESS_TOKEN}")
    if form.get("actor_token") or form.get("actor_token_type"):
        raise OAuthError("invalid_request", "actor_token is not taken; the client is the actor")
    if any(audience != resource for audience in form.all("audience")):
        raise OAuthError("invalid_target", f"audience must be {resource}")


async def _parent(
    server: AuthorizationServer,
    version: PolicyVersion,
    token: str,
    own: dict[str, Client],
    hint: str | None,
) -> VerifiedToken:
    """Verify the subject token, which must be from a provider of one of the client's tenants.

    The tenant is settled first, so that a client can send nothing to another tenant's provider.
    """
    parsed = parse(token)
    if parsed and parsed.claims.get("iss") == server.issuer:
        raise TokenRejectedError("issuer", "it is one of ours; exchange the provider's token")
    if hint is None and len(own) == 1:
        (hint,) = own
    if version.tenants.of_token(parsed, hint).name not in own:
        raise TokenRejectedError("client", "this client does not belong to the token's tenant")
    return await server.runtime.resolver.resolve(
        version.tenants, token, None if parsed else hint, request_id=secrets.token_hex(8)
    )


def _scopes(
    version: PolicyVersion, parent: VerifiedToken, client: Client, requested: tuple[str, ...]
) -> tuple[str, ...]:
    held = [scope for scope in scopes_supported(version.engine) if scope in parent.caller.scopes]
    allowed = terms.under_ceiling(version.settings, client, held)
    for scope in requested:
        if scope not in allowed:
            why = "is above the client's ceiling" if scope in held else "is not in subject_token"
            raise OAuthError("invalid_scope", f"{scope} {why}")
    return requested or allowed
