"""Enterprise-managed authorization: a provider's ID-JAG for a token of ours (RFC 7523).

A client may present an assertion again until it expires. Each assertion therefore has exactly one
session, which outlasts it, so that whatever revokes the session also stops the assertion.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from mcp.shared.auth import JWT_BEARER_GRANT_TYPE

from relayauth.caller import Caller
from relayauth.config.fields import as_list
from relayauth.config.settings import Settings
from relayauth.config.tenant import Client
from relayauth.consent.oauth import terms
from relayauth.consent.oauth.clients import Authenticated
from relayauth.consent.oauth.protocol import OAuthError, Parameters
from relayauth.consent.oauth.tokens import Minted
from relayauth.consent.server import AuthorizationServer
from relayauth.consent.storage.encrypted import digest
from relayauth.consent.storage.records import Grant, SignIn
from relayauth.errors import TokenRejectedError, UnavailableError
from relayauth.guard.http.routes import scopes_supported
from relayauth.guard.version import PolicyVersion
from relayauth.identity.assertions import asserted_user, verify_assertion
from relayauth.identity.revocation import Watch
from relayauth.identity.token import Claims, VerifiedToken, parse

GRANT_TYPE = JWT_BEARER_GRANT_TYPE
GRANT_PROFILE = "urn:ietf:params:oauth:grant-profile:id-jag"

_TRIES = 50


async def redeem(
    server: AuthorizationServer, client: Authenticated, form: Parameters
) -> dict[str, object]:
    own = {tenant: entry for tenant, entry in client.terms.items() if entry.redeems_assertions}
    if not own:
        raise OAuthError(
            "unauthorized_client",
            "only a client with a secret and identity_assertions may redeem an ID-JAG",
        )
    try:
        wanted = await _wanted_grant(server, client.info.client_id, own, form)
        minted = await _mint_in_session(server, wanted)
    except TokenRejectedError as error:
        raise OAuthError("invalid_grant", f"assertion was refused: {error}") from None
    origin = {"source": "identity_assertion", "parent_token_id": str(wanted.sign_in.jti)}
    server.tokens.record("issued", wanted, minted, wanted.requested, **origin)
    resource = terms.indicator_of(server.settings, wanted.resource)
    return minted.reply().model_dump(exclude_none=True) | {"resource": resource}


async def _wanted_grant(
    server: AuthorizationServer, name: str, own: Mapping[str, Client], form: Parameters
) -> Grant:
    """Return the session that this request would begin, if its assertion had none yet."""
    version = server.runtime.serving()
    settings = version.settings
    requested = terms.requested_with_no_page(version.engine, form.get("scope"))
    asked_bound = terms.requested_bound(settings, form.all("resource"))
    verified, claims = await _verify(server, version, form.require("assertion"), name, own)
    tenant = verified.caller.tenant
    bound = _bound(settings, verified.caller, claims.get("resource"), asked_bound)
    user = (await asserted_user(settings, version.tenants.named(tenant), verified, claims)).caller
    terms.check_within(user, own[tenant], bound)
    is_bound = bool(bound or user.resources)
    assert verified.good_until is not None and verified.issued_at is not None
    last_token_ends = verified.good_until + server.options.access_token_ttl
    # Revocations are kept for max_token_age, and the session must not outlive one.
    oldest_allowed = verified.issued_at + settings.tenants[tenant].max_token_age
    return Grant(
        id=digest(f"assertion {verified.fingerprint}")[:32],
        sign_in=SignIn.of(verified, claims["iss"]),
        client=name,
        client_name=name,
        requested=requested,
        scopes=_scopes(version, verified, own[tenant], requested, is_bound=is_bound),
        resource=bound,
        person_is_bound=bool(user.resources),
        actors=user.actors,
        assertion=claims,
        began=server.clock(),
        ends=math.floor(min(last_token_ends, oldest_allowed)),
    )


async def _verify(
    server: AuthorizationServer,
    version: PolicyVersion,
    assertion: str,
    client: str,
    own: Mapping[str, Client],
) -> tuple[VerifiedToken, Claims]:
    """Verify an assertion, check that it is not revoked, and return it with its claims.

    The tenant is settled first, so that a client causes no request to another tenant's provider.
    """
    if (token := parse(assertion)) is None:
        raise TokenRejectedError("malformed", "it is not a signed JWT")
    verifier = version.tenants.of_issuer(token.claims.get("iss"))
    if verifier.name not in own:
        raise TokenRejectedError("client", "this client may not redeem that issuer's assertions")
    version.tenants.require_in_service(verifier.name)
    verified = await verify_assertion(version.settings, verifier, token, client, server.clock())
    verified = replace(verified, caller=replace(verified.caller, client=client))
    await server.runtime.resolver.revocations.check(verified, Watch.of(verified))
    return verified, token.claims


def _bound(settings: Settings, user: Caller, claimed: object, asked: str | None) -> str | None:
    """Return the resource to bind the token to, from the assertion's and the request's.

    The request may narrow the assertion's `resource`. Other servers in that are passed over.
    """
    if claimed is None:
        return asked
    bounds: set[str | None] = set()
    for indicator in (item for item in as_list(claimed) if isinstance(item, str)):
        with suppress(OAuthError):
            bounds.add(terms.requested_bound(settings, [indicator]))
    if not bounds:
        raise TokenRejectedError("audience", f"its resource does not name {settings.resource}")
    if None in bounds:
        return asked
    if asked is not None:
        terms.check_within(replace(user, resources=tuple(filter(None, bounds))), None, asked)
        return asked
    if len(bounds) > 1:
        raise OAuthError("invalid_target", "the assertion has several resources; name one")
    return bounds.pop()


def _scopes(
    version: PolicyVersion,
    assertion: VerifiedToken,
    client: Client,
    requested: tuple[str, ...],
    *,
    is_bound: bool,
) -> tuple[str, ...]:
    """Return the scopes that the request, the assertion and the client's ceiling all allow.

    What cannot be given is left out, since clients ask us for all that they asked the provider for.
    The scope of approvals is not among the supported ones, and so is never given.
    """
    settings = version.settings
    terms.check_bound_scopes(settings, requested, bound=is_bound)
    in_force = settings.scopes.in_force(assertion.scopes, client, bound=is_bound)
    given = tuple(
        scope for scope in requested or scopes_supported(version.engine) if scope in in_force
    )
    if not given and (requested or settings.scopes.connect):
        raise OAuthError(
            "invalid_scope", "the request, the assertion and the client's ceiling share no scope"
        )
    return given


async def _mint_in_session(server: AuthorizationServer, wanted: Grant) -> Minted:
    """Mint a token in the assertion's session, and begin that session if there is none.

    Other requests with the same assertion may be under way, on any replica.
    """
    for _ in range(_TRIES):
        held = await server.grants.get(wanted.id)
        grant = _continued(held.record, wanted) if held else wanted
        if grant.ends <= server.clock():
            raise TokenRejectedError("expired", "it has no time left")
        mark = await server.grants.check(grant)
        if held and any(mark) and mark != grant.claims_mark:
            raise TokenRejectedError("expired", "the user's claims have changed; get a new one")
        minted = await server.tokens.mint(grant, wanted.scopes)
        grant = minted.noted_in(grant).model_copy(update={"claims_mark": mark})
        if await (server.records.replace(held, grant) if held else server.grants.add(grant)):
            return minted
    raise UnavailableError("consent: the session of this assertion could not be stored")


def _continued(session: Grant, wanted: Grant) -> Grant:
    """Return an existing session with the scopes of a further token added.

    The session has the scopes of all its tokens, so that the sessions page shows them all.
    """
    if wanted.resource != session.resource:
        raise OAuthError(
            "invalid_target", "the assertion was redeemed for another resource; get a new one"
        )
    scopes = tuple(dict.fromkeys((*session.scopes, *wanted.scopes)))
    return session.model_copy(update={"scopes": scopes})
