"""The checks of one token with one tenant's provider."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from relayauth.cache import Cache
from relayauth.config.settings import Settings
from relayauth.errors import TokenRejectedError, UnavailableError
from relayauth.http_clients import HttpClients
from relayauth.identity.checks import (
    check_access_token,
    check_audience,
    check_bearer,
    check_format,
    deadline,
    moment,
    quoted,
)
from relayauth.identity.claim_shapes import ID_CLAIMS, lookup, name_of
from relayauth.identity.claims import TokenClaims, client_of, email_of, map_claims, may_read
from relayauth.identity.provider.budget import Budget
from relayauth.identity.provider.client import Provider
from relayauth.identity.provider.downstream import SubjectToken
from relayauth.identity.provider.introspection import introspect
from relayauth.identity.provider.keys import Keys
from relayauth.identity.token import Claims, Jwt, VerifiedToken, fingerprint, parse_jwt
from relayauth.policy.plans.entities import ABSENT_ROW, Missing, SourceRow
from relayauth.sources.batches import Batches

_MOST_ADDRESSES, _MOST_SHARING_ONE = 10_000, 100


@dataclass(slots=True, repr=False)
class Trace:
    """How far a token got, and what the provider said of it, for `whoami`."""

    tenant: str | None = None
    passed: list[str] = field(default_factory=list)
    sources: TokenClaims | None = None


class TenantVerifier:
    """Verifies tokens with one tenant's provider.

    It holds all that is remembered of that provider, so no tenant shares any of it.
    """

    def __init__(
        self,
        settings: Settings,
        name: str,
        clients: HttpClients,
        clock: Callable[[], float],
        source: Batches | None,
    ) -> None:
        self.source = source
        self.settings = settings
        self.name = name
        self.tenant = settings.tenants[name]
        self.provider = Provider(name, self.tenant, clients, clock)
        self.keys = Keys(self.provider, clock)
        self.subjects_by_email: Cache[str, tuple[str, ...]] = Cache("addresses", _MOST_ADDRESSES)
        """The subjects of the tokens that were accepted here, by email address. They are kept for
        events that name a user by address."""
        self._budget = Budget(self.provider, clock)
        self._clock = clock

    async def verify(
        self, token: str, parsed: Jwt | None, trace: Trace, *, seen_as: VerifiedToken | None = None
    ) -> VerifiedToken:
        """Check a token by each of the tenant's `verify` methods, and map its claims.

        `seen_as` is what an earlier check of the same token found.
        """
        methods, passed = self.tenant.verify, trace.passed
        check_format(self.tenant, token, parsed)
        if parsed:
            if "jwt" in methods:
                await self.keys.check(parsed)
                passed.append("signature")
            # Even unverified, the token's own word is enough to refuse it without a call.
            self._check_own_claims(parsed, passed)
        elif "introspection" not in methods and not self.tenant.audience_waived:
            detail = "userinfo cannot tell whom an opaque token is for"
            raise TokenRejectedError("audience", f"{detail}; use introspection, or audience: any")
        introspection: Claims = {}
        userinfo: Claims = {}
        if methods != ("jwt",):
            async with self._budget.turn(genuine=seen_as is not None or "jwt" in methods):
                if "introspection" in methods:
                    introspection = await self.introspect(token)
                    passed.append("introspection")
                if "userinfo" in methods:
                    known = TokenClaims(parsed.claims if parsed else {}, introspection, {})
                    earlier = (seen_as.sub or seen_as.caller.subject) if seen_as else None
                    userinfo = await self.userinfo(token, name_of(known.own("sub")) or earlier)
                    passed.append("userinfo")
        sources = trace.sources = TokenClaims(
            parsed.claims if parsed else {}, introspection, userinfo
        )
        verified = self._conclude(sources, fingerprint(token, parsed), passed)
        self.note_addresses(verified, sources)
        # Only now: the source is asked about nobody whose token has not passed every check.
        if (
            row := await self.row_of(verified.caller.subject, SubjectToken(self.provider, token))
        ) is None:
            return verified
        passed.append("source")
        trace.sources = replace(sources, row=row)
        verified = self._conclude(trace.sources, verified.fingerprint, [])
        return replace(verified, from_source=tuple(row))

    def note_addresses(self, verified: VerifiedToken, sources: TokenClaims) -> None:
        subject = verified.caller.subject
        for name in (subject, verified.sub, email_of(sources, verified=True)):
            if name and "@" in name:
                known = self.subjects_by_email.get(name.lower()) or ()
                others = (other for other in known if other != subject)
                self.subjects_by_email.put(name.lower(), (subject, *others)[:_MOST_SHARING_ONE])

    async def row_of(self, subject: str, token: SubjectToken) -> Claims | None:
        """The subject's row from the tenant's source; None if there is no source or no row.

        A row that cannot be read raises UnavailableError, since it may hold what a forbid looks
        for.
        """
        if self.source is None:
            return None
        seconds = self.source.source.timeout
        row = (await self.source.load([subject], self.name, token, seconds=seconds))[subject]
        if isinstance(row, SourceRow):  # a column that no claim reads does not matter
            mapped = (name for name in row.unread if may_read(self.settings, self.tenant, name))
            if name := next(mapped, None):
                row = Missing(f'its "{name}" is unknown: {row.unread[name]}')
        if isinstance(row, Missing) and row is not ABSENT_ROW:
            about = f'the source of tenant "{self.name}", asked for {quoted(subject)}'
            raise UnavailableError(f"{about}: {row.why}")
        return None if isinstance(row, Missing) else row

    async def userinfo(self, token: str, sub: str | None = None) -> Claims:
        provider, purpose = self.provider, "userinfo_endpoint"
        (url,) = await provider.endpoints(purpose)
        headers, user = {"Authorization": f"Bearer {token}"}, sub or fingerprint(token, None)
        reply = await provider.send(purpose, url, headers=headers, user=user)
        if reply.status in (400, 401, 403):
            detail = f"the provider's userinfo refused the token with HTTP {reply.status}"
            is_about_scope = reply.status == 403 and self.tenant.needs_openid
            hint = "; it may need the scope openid" if is_about_scope else ""
            raise TokenRejectedError("inactive", detail + reply.explanation(token) + hint)
        if reply.status == 200 and reply.content_type.startswith("application/jwt"):
            claims = await self._signed_userinfo(reply.body)
        else:
            claims = provider.json(purpose, reply)
        if not (self._names(claims) or self._mapped_name(claims)):
            ids = [name for name in ID_CLAIMS if name_of(claims.get(name))]
            hint = f"; if its {ids[0]} names the user, set claims.subject: {ids[0]}" if ids else ""
            source = self.tenant.claims.subject or "sub"
            raise provider.unavailable(f"its userinfo reply has no {source}{hint}")
        return claims

    async def _signed_userinfo(self, body: bytes) -> Claims:
        try:
            signed = parse_jwt(body.decode("latin-1").strip())
            await self.keys.check(signed)
            self._check_issuer(signed.claims)
        except TokenRejectedError as error:
            raise self.provider.unavailable(f"its signed userinfo reply: {error}") from None
        return signed.claims

    async def introspect(self, token: str) -> Claims:
        provider = self.provider
        claims = await introspect(provider, token)
        if claims.get("active") is False:
            raise TokenRejectedError(
                "inactive",
                "the provider says that the token is not active; some say so too when our "
                "client_id is not in the token's audience, or its secret is wrong",
            )
        if claims.get("active") is not True:
            raise provider.unavailable('its introspection reply has no boolean "active"')
        self._check_issuer(claims)
        check_bearer(claims)
        return claims

    def _check_issuer(self, claims: Claims) -> None:
        if claims.get("iss") not in (None, *self.tenant.issuer):
            raise TokenRejectedError("issuer", f"the reply is about issuer {quoted(claims['iss'])}")

    def _check_own_claims(self, parsed: Jwt, passed: list[str]) -> None:
        tenant, claims = self.tenant, parsed.claims
        check_access_token(tenant, parsed)
        passed.append("kind")
        deadline(tenant, claims, self._clock())
        if claims.get("exp") is None and tenant.verify != ("introspection",):
            raise TokenRejectedError("malformed", "the token has no exp, so it would never expire")
        audience = lookup(claims, tenant.preset.audience)
        if audience is not None or "introspection" not in tenant.verify:
            check_audience(tenant, self.settings.resource, audience, claims.get("client_id"))
        if "introspection" not in tenant.verify:
            client_of(tenant, TokenClaims(claims, {}, {}))

    def _conclude(
        self, sources: TokenClaims, fingerprint_: str, passed: list[str]
    ) -> VerifiedToken:
        tenant, now = self.tenant, self._clock()
        about_the_token = (sources.token, sources.introspection)
        ends = [deadline(tenant, claims, now) for claims in about_the_token]
        passed.append("expiry")
        resource, client = self.settings.resource, sources.own("client_id")
        check_audience(tenant, resource, sources.own(tenant.preset.audience), client)
        if (audience := sources.introspection.get("aud")) is not None:
            check_audience(tenant, resource, audience, client)
        elif tenant.provider == "okta" and sources.introspection and sources.own("aud") is None:
            # Only a waived audience gets here. Okta calls its refresh tokens Bearer too.
            raise TokenRejectedError("id_token", "Okta gives no aud, so this is a refresh token")
        passed.append("audience")
        self._check_one_subject(sources)
        expiry = min(filter(None, (moment(c, "exp") for c in about_the_token)), default=None)
        mapped = map_claims(self.settings, self.name, sources, expiry)
        passed.append("client")
        facts = {**sources.introspection, **sources.token}
        sub = name_of(facts.get("sub") or sources.userinfo.get("sub"))
        return VerifiedToken(
            caller=mapped.caller,
            scopes=mapped.scopes,
            foreign_scopes=mapped.foreign_scopes,
            roles=mapped.roles,
            missing=mapped.missing,
            fingerprint=fingerprint_,
            jti=name_of(facts.get("jti") or facts.get("uti")),
            sub=None if sub == mapped.caller.subject else sub,
            email=email_of(sources),
            name=mapped.name,
            session=name_of(facts.get("sid")),
            signed_in_at=moment(facts, "auth_time"),
            issued_at=moment(facts, "iat"),
            good_until=min(filter(None, ends), default=None),
        )

    def _check_one_subject(self, sources: TokenClaims) -> None:
        each = (sources.token, sources.introspection, sources.userinfo)
        known = list(map(self._names, each))
        if sources.userinfo and not known[-1]:  # plain OAuth: it has only what is mapped
            known = [self._names(claims) | self._mapped_name(claims) for claims in each]
        named = [names for names in known if names]
        if any(names.isdisjoint(named[0]) for names in named):
            raise TokenRejectedError("inactive", "the provider's reply is about another subject")

    def _names(self, claims: Mapping[str, Any]) -> set[str | None]:
        """The names that the claims have for the user: `sub`, and the preset's subject claim.

        Okta's userinfo knows the user by the token's `uid`, so either name will do.
        """
        stable = lookup(claims, self.tenant.preset.subject)
        return {name_of(claims.get("sub")), name_of(stable)} - {None}

    def _mapped_name(self, claims: Mapping[str, Any]) -> set[str | None]:
        source = self.tenant.claims.subject
        return {name_of(lookup(claims, source))} - {None} if source else set()
