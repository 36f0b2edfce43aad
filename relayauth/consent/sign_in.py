"""Our side of OpenID Connect: signing a person in at their provider, and asking again later."""

import base64
import hashlib
from collections.abc import Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import quote

from mcp.server.auth.provider import construct_redirect_uri

from relayauth.config.fields import as_list
from relayauth.config.settings import Settings
from relayauth.consent.storage.encrypted import digest, new_secret
from relayauth.consent.storage.records import PendingSignIn, Profile, ProviderToken, SignIn
from relayauth.errors import TokenRejectedError
from relayauth.identity.checks import deadline, moment, quoted
from relayauth.identity.claim_shapes import lookup, name_of
from relayauth.identity.claims import Mapped, TokenClaims, email_of, map_claims
from relayauth.identity.provider.downstream import SubjectToken
from relayauth.identity.token import Claims, parse
from relayauth.identity.verifier import TenantVerifier

CALLBACK = "/oauth/callback/"


def principal(
    settings: Settings, tenant: str, profile: Profile, row: Claims | None = None
) -> Mapped:
    """Map a person's profile to a Caller, through the tenant's own mapping of claims.

    The tenant's `clients` is ignored: the claims name our own client, which it need not list.
    """
    any_client = settings.tenants[tenant].model_copy(update={"clients": None})
    sources = TokenClaims(profile.token, profile.introspection, profile.userinfo, row or {})
    return map_claims(
        settings.model_copy(update={"tenants": {tenant: any_client}}), tenant, sources
    )


async def principal_with_row(
    settings: Settings, verifier: TenantVerifier, sign_in: SignIn, profile: Profile
) -> Mapped:
    """Map a person's profile to a Caller, together with their row in the tenant's source.

    The row is not kept with a grant, where it would be as old as the last refresh.
    """
    claims = TokenClaims(profile.token, profile.introspection, profile.userinfo)
    verifier.note_addresses(sign_in.verified(), claims)
    row = await verifier.row_of(sign_in.subject, SubjectToken(verifier.provider, "", is_ours=True))
    return principal(settings, sign_in.tenant, profile, row)


class RelyingParty:
    """The OpenID Connect client that signs people in at one tenant's provider.

    It raises TokenRejectedError if the provider says no, and UnavailableError if the provider is at
    fault.
    """

    def __init__(self, settings: Settings, verifier: TenantVerifier, now: float) -> None:
        self._settings = settings
        self._verifier = verifier
        self._tenant = verifier.tenant
        self._provider = verifier.provider
        self._now = now
        # Each tenant has its own callback, so that no provider can have us send it another's code
        # (RFC 9700).
        self._callback = settings.origin + CALLBACK + quote(verifier.name, safe="")

    async def sign_in_url(self, pending: PendingSignIn, parameters: Mapping[str, str]) -> str:
        (url,) = await self._provider.endpoints("authorization_endpoint")
        challenge = base64.urlsafe_b64encode(hashlib.sha256(pending.verifier.encode()).digest())
        query = {
            "scope": parameters.get("scope") or await self._usual_scopes(pending),
            **parameters,
            "response_type": "code",
            "client_id": self._tenant.client_id,
            "redirect_uri": self._callback,
            "state": pending.flow,
            "nonce": pending.nonce,
            "code_challenge": challenge.decode().rstrip("="),
            "code_challenge_method": "S256",
        }
        return construct_redirect_uri(url, **query)

    async def _usual_scopes(self, pending: PendingSignIn) -> str:
        """Return the scopes to ask the provider for, if the config names none.

        Those that the provider does not list are left out, since many refuse a scope that they do
        not know.
        """
        tenant, wanted = self._tenant, ["profile", "offline_access"]
        # Cognito gives a refresh token unasked, and a visit to our own pages keeps none.
        if tenant.provider == "cognito" or pending.ask is None:
            wanted.remove("offline_access")
        keys = tenant.jwks_uri or tenant.shared_secret
        if not (tenant.authorization_endpoint and tenant.token_endpoint and keys):
            listed = (await self._provider.metadata()).get("scopes_supported")
            wanted = [scope for scope in wanted if not isinstance(listed, list) or scope in listed]
        return " ".join(["openid", *wanted])

    async def redeem(
        self, pending: PendingSignIn, code: str
    ) -> tuple[SignIn, Profile, ProviderToken]:
        form = {"code": code, "redirect_uri": self._callback, "code_verifier": pending.verifier}
        token, id_token = await self._tokens({"grant_type": "authorization_code", **form})
        if id_token is None:
            raise self._provider.unavailable("it sent no ID token; may our client ask for openid?")
        identity = await self._identity(id_token)
        if identity.get("nonce") != pending.nonce:
            raise TokenRejectedError("malformed", "the ID token is not for this sign-in (nonce)")
        sub = str(name_of(identity["sub"]))
        profile = await self._profile(token, identity, sub)
        mapped = principal(self._settings, self._verifier.name, profile)
        subject = mapped.caller.subject
        sign_in = SignIn(
            tenant=self._verifier.name,
            issuer=identity["iss"],
            subject=subject,
            fingerprint=digest(new_secret()),
            sub=None if sub == subject else sub,
            email=email_of(TokenClaims(profile.token, profile.introspection, profile.userinfo)),
            name=mapped.name,
            sid=name_of(identity.get("sid") or profile.token.get("sid")),
            signed_in_at=moment(identity, "auth_time"),
            issued_at=self._now,
        )
        return sign_in, profile, token

    async def renew(self, old: ProviderToken) -> tuple[ProviderToken, str | None]:
        """Refresh the provider's tokens, and return the new ones with any ID token.

        With no refresh token, the old access token serves while it can.
        """
        if old.refresh is None:
            return old, None
        new, id_token = await self._tokens(
            {"grant_type": "refresh_token", "refresh_token": old.refresh}
        )
        return ProviderToken(access=new.access, refresh=new.refresh or old.refresh), id_token

    async def read_again(
        self, sign_in: SignIn, earlier: Profile | None, token: ProviderToken, id_token: str | None
    ) -> Profile:
        """Read a person's profile from the provider again, and return it.

        Nothing is carried over from the last reading, so what was withdrawn is gone.
        """
        identity = await self._identity(id_token) if id_token else {}
        profile = await self._profile(token, identity, sign_in.sub or sign_in.subject)
        if earlier and not id_token:
            # What only the ID token said is now unknown. Distributed claims are read as that.
            elsewhere = earlier.token.get("_claim_names")
            named = [*earlier.token, *(elsewhere if isinstance(elsewhere, dict) else ())]
            named += ["groups"] if earlier.token.get("hasgroups") else []
            now = profile.token.get("_claim_names")
            lost = dict.fromkeys(
                (claim for claim in named if claim not in profile.token), "id_token"
            )
            profile.token["_claim_names"] = lost | (now if isinstance(now, dict) else {})
        if principal(self._settings, sign_in.tenant, profile).caller.subject != sign_in.subject:
            raise TokenRejectedError("inactive", "the provider now names another subject")
        return profile

    async def _tokens(self, form: Mapping[str, str]) -> tuple[ProviderToken, str | None]:
        provider, purpose = self._provider, "token_endpoint"
        secret = form.get("code") or form["refresh_token"]
        reply = await provider.post(purpose, form, user=digest(secret))
        if reply.status != 200:
            if b"invalid_grant" in reply.body:
                raise TokenRejectedError("inactive", "the provider no longer accepts this sign-in")
            said = provider.explanation(reply, secret)
            raise provider.unavailable(
                f"{purpose} answered HTTP {reply.status}{said}; check "
                "client_id, client_secret and client_auth, and that the client may use "
                f"{form['grant_type']} with the scopes of sign_in"
            )
        answer = provider.json(purpose, reply)
        access, refresh, id_token = (
            name_of(answer.get(f"{kind}_token")) for kind in ("access", "refresh", "id")
        )
        if access is None or not (access.isascii() and access.isprintable()):
            raise provider.unavailable(f"{purpose} sent no usable access_token")
        return ProviderToken(access=access, refresh=refresh), id_token

    async def _identity(self, id_token: str) -> Claims:
        """Verify an ID token as OpenID Connect Core, 3.1.3.7, asks, and return its claims."""
        tenant, parsed = self._tenant, parse(id_token)
        if parsed is None:
            raise TokenRejectedError("malformed", "the ID token is not a signed JWT")
        await self._verifier.keys.check(parsed)
        claims = parsed.claims
        if claims.get("iss") not in tenant.issuer:
            raise TokenRejectedError("issuer", f"the ID token is from {quoted(claims.get('iss'))}")
        ours = tenant.client_id
        if ours not in as_list(claims.get("aud")) or claims.get("azp", ours) != ours:
            raise TokenRejectedError("audience", "the ID token is for another client")
        if claims.get("exp") is None or name_of(claims.get("sub")) is None:
            raise TokenRejectedError("malformed", "the ID token has no exp, or no sub")
        deadline(tenant, claims, self._now)
        return claims

    async def _profile(self, token: ProviderToken, identity: Claims, sub: str) -> Profile:
        """Gather what the provider says of a person.

        It comes from the same sources as a relayed token's claims, so the principal is the same.
        """
        verifier, methods = self._verifier, self._tenant.verify
        access = await self._readable(token.access)
        introspection = (
            await verifier.introspect(token.access) if "introspection" in methods else {}
        )
        # With no refresh token, only a call can show that the provider still vouches for them.
        told = introspection or (access and (identity or token.refresh))
        userinfo: Claims = {}
        if "userinfo" in methods or (not told and (not identity or await self._has_userinfo())):
            userinfo = await verifier.userinfo(token.access, sub)
        stable = self._tenant.preset.subject
        for claims in (identity, access, introspection, userinfo):
            names = {name_of(claims.get("sub")), name_of(lookup(claims, stable))} - {None}
            if names and names.isdisjoint({sub, name_of(lookup(identity, stable))}):
                raise TokenRejectedError("inactive", "the provider's reply is about someone else")
        return Profile(token=identity | access, introspection=introspection, userinfo=userinfo)

    async def _readable(self, access_token: str) -> dict[str, Any]:
        """Return an access token's claims if the tenant's keys vouch for them, and else none.

        A token for another API may be opaque.
        """
        with suppress(TokenRejectedError):
            if (parsed := parse(access_token)) and parsed.claims.get("iss") in self._tenant.issuer:
                await self._verifier.keys.check(parsed)
                deadline(self._tenant, parsed.claims, self._now)
                return parsed.claims
        return {}

    async def _has_userinfo(self) -> bool:
        tenant = self._tenant
        if tenant.userinfo_endpoint or (tenant.authorization_endpoint and tenant.token_endpoint):
            return bool(tenant.userinfo_endpoint)
        return "userinfo_endpoint" in await self._provider.metadata()
