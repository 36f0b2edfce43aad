"""Our access tokens: how one is made, and what the guard learns from it."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from mcp.shared.auth import OAuthToken

from relayauth.config.consent import Consent
from relayauth.consent.oauth.terms import narrowed
from relayauth.consent.sign_in import principal_with_row
from relayauth.consent.storage.encrypted import unlock
from relayauth.consent.storage.grants import Grants, about
from relayauth.consent.storage.records import Grant
from relayauth.consent.storage.signing import SigningKeys
from relayauth.errors import TokenRejectedError
from relayauth.guard.runtime import Runtime
from relayauth.identity.assertions import asserted_user
from relayauth.identity.tenants import Tenants
from relayauth.identity.token import Jwt, VerifiedToken, fingerprint, parse, parse_jwt
from relayauth.identity.verifier import Trace


@dataclass(frozen=True, slots=True)
class Minted:
    """An access token that has just been signed, with what the reply says about it."""

    text: str = field(repr=False)
    jti: str
    scopes: Sequence[str]
    expires_in: int

    def noted_in(self, grant: Grant) -> Grant:
        name = fingerprint(self.text, parse_jwt(self.text))
        return grant.model_copy(update={"token_id": self.jti, "token_fingerprint": name})

    def reply(self, refresh_token: str | None = None) -> OAuthToken:
        return OAuthToken(
            access_token=self.text,
            expires_in=self.expires_in,
            scope=" ".join(self.scopes),
            refresh_token=refresh_token,
        )


class AccessTokens:
    """Mints and verifies the consent server's access tokens.

    A token names its grant and holds no entitlements, so tokens stay small and entitlements stay
    private.
    """

    def __init__(
        self, runtime: Runtime, options: Consent, keys: SigningKeys, grants: Grants
    ) -> None:
        self.issuer = runtime.settings.origin
        self._runtime = runtime
        self._options = options
        self._keys = keys
        self._grants = grants

    async def mint(self, grant: Grant, scopes: Sequence[str]) -> Minted:
        now, jti = int(self._runtime.clock()), secrets.token_hex(16)
        expiry = int(min(now + self._options.access_token_ttl, grant.ends))
        claims = {
            "iss": self.issuer,
            "aud": self._runtime.settings.resource,
            "sub": grant.sign_in.subject,
            "tenant": grant.sign_in.tenant,
            "client_id": grant.client,
            "scope": " ".join(scopes),
            **({} if grant.resource is None else {"resource": grant.resource}),
            **_act_claim(grant.actors),
            "sid": grant.id,
            "jti": jti,
            "iat": now,
            "exp": expiry,
        }
        return Minted(await self._keys.sign(claims), jti, scopes, expiry - now)

    def record(
        self, outcome: str, grant: Grant, minted: Minted, asked: Sequence[str], **more: str
    ) -> None:
        fields = about(grant) | {"scopes_requested": asked, "scopes": minted.scopes, **more}
        self._runtime.audit.record("token", outcome=outcome, token_id=minted.jti, **fields)

    async def grant_of(self, token: Jwt) -> Grant:
        """Check a token's signature and return its grant, whether or not the token has expired."""
        await self._keys.check(token)
        if (held := await self._grants.get(str(token.claims.get("sid")))) is None:
            if token.claims["exp"] <= self._runtime.clock():
                raise TokenRejectedError("expired", "the token has expired")
            raise TokenRejectedError("revoked", "the session has ended")
        return held.record

    async def verify(self, token: Jwt, tenants: Tenants) -> VerifiedToken:
        grant, claims, settings = await self.grant_of(token), token.claims, tenants.settings
        if claims["exp"] <= self._runtime.clock():
            raise TokenRejectedError("expired", "the token has expired")
        if claims["aud"] != settings.resource:
            raise TokenRejectedError("audience", "the token is for another server")
        mark = await self._grants.check(grant)
        scopes = tuple(scope for scope in claims["scope"].split() if scope in grant.scopes)
        if grant.is_exchanged:
            parent = await self._parent_token(grant, token, tenants)
        elif any(mark) and mark != grant.claims_mark:
            # Only the refresh token unlocks the provider's, so the client must bring it.
            cure = "refresh the token" if grant.profile else "redeem a new assertion"
            raise TokenRejectedError("expired", f"the user's claims have changed; {cure}")
        else:
            parent = await _stored_user(grant, tenants)
        caller = narrowed(settings, parent.caller, grant.client, scopes, grant.resource)
        if grant.is_exchanged:  # the client that exchanged the token acts after all before it
            caller = replace(caller, actors=(grant.client, *caller.actors))
        in_force = caller.scopes & parent.caller.scopes if grant.is_exchanged else caller.scopes
        await self._grants.note_use(grant)
        return VerifiedToken(
            caller=replace(caller, scopes=in_force, expires_at=claims["exp"]),
            scopes=scopes,
            roles=parent.roles,
            fingerprint=fingerprint(token.text, token),
            jti=claims["jti"],
            sub=grant.sign_in.sub,
            email=grant.sign_in.email,
            name=parent.name,
            session=grant.id,
            # Not the token's own iat: a refresh must not get past an earlier revocation.
            issued_at=grant.sign_in.issued_at,
            good_until=claims["exp"],
            parent=grant.sign_in.verified(),
        )

    async def _parent_token(self, grant: Grant, token: Jwt, tenants: Tenants) -> VerifiedToken:
        """Verify anew the provider's token that was exchanged for this one, and return it.

        So what the provider withdraws is gone from this token too.
        """
        if (parent := unlock(grant.provider_token, token.text)) is None:
            raise TokenRejectedError("signature", "the token is not spelt as it was issued")
        verifier = tenants.named(grant.sign_in.tenant)
        access, seen_as = parent.access, grant.sign_in.verified()
        return await verifier.verify(access, parse(access), Trace(), seen_as=seen_as)


async def _stored_user(grant: Grant, tenants: Tenants) -> VerifiedToken:
    """Map the claims that the grant keeps, by today's config and with today's row."""
    sign_in, verifier = grant.sign_in, tenants.named(grant.sign_in.tenant)
    if grant.profile is not None:
        mapped = await principal_with_row(tenants.settings, verifier, sign_in, grant.profile)
    else:
        assert grant.assertion is not None
        mapped = await asserted_user(
            tenants.settings, verifier, sign_in.verified(), grant.assertion
        )
    return replace(sign_in.verified(), caller=mapped.caller, roles=mapped.roles, name=mapped.name)


def _act_claim(actors: Sequence[str]) -> dict[str, object]:
    claim: dict[str, object] = {}
    for actor in reversed(actors):
        claim = {"act": {"sub": actor, **claim}}
    return claim
