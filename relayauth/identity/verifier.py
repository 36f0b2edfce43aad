"""The checks of one token with one tenant's provider."""

from collections.abc import Callable
from dataclasses import replace

from relayauth.config.settings import Settings
from relayauth.errors import TokenRejectedError, UnavailableError
from relayauth.identity.checks import (
    check_access_token,
    check_audience,
    check_bearer,
    deadline,
    moment,
    quoted,
)
from relayauth.identity.claim_shapes import lookup, name_of
from relayauth.identity.claims import Sources, client_of, map_claims
from relayauth.identity.provider.budget import Budget
from relayauth.identity.provider.client import HttpClients, Provider
from relayauth.identity.provider.downstream import Subject
from relayauth.identity.provider.keys import Keys
from relayauth.identity.token import Claims, Jwt, VerifiedToken, fingerprint, parse_jwt
from relayauth.policy.plans.entities import ABSENT_ROW, Missing
from relayauth.sources.batches import Batches


class TenantVerifier:
    """Holds all that is remembered of one provider, so no tenant shares any of it."""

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
        self._budget = Budget(self.provider, clock)
        self._clock = clock

    async def verify(
        self, token: str, parsed: Jwt | None, passed: list[str], *, seen_before: bool = False
    ) -> VerifiedToken:
        """Each check that the token passes is added to `passed`."""
        methods = self.tenant.verify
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
            async with self._budget.turn(genuine=seen_before or "jwt" in methods):
                if "introspection" in methods:
                    introspection = await self.introspect(token)
                    passed.append("introspection")
                if "userinfo" in methods:
                    userinfo = await self.userinfo(token)
                    passed.append("userinfo")
        sources = Sources(parsed.claims if parsed else {}, introspection, userinfo)
        verified = self._conclude(sources, fingerprint(token, parsed), passed)
        # Only now: the source is asked about nobody whose token has not passed every check.
        if (
            row := await self.row_of(verified.caller.subject, Subject(self.provider, token))
        ) is None:
            return verified
        passed.append("source")
        verified = self._conclude(replace(sources, row=row), verified.fingerprint, [])
        return replace(verified, from_source=tuple(row))

    async def row_of(self, subject: str, token: Subject) -> Claims | None:
        """From the tenant's source. A row that cannot be read may hold what a forbid looks for."""
        if self.source is None:
            return None
        seconds = self.source.source.timeout
        row = (await self.source.load([subject], self.name, token, seconds=seconds))[subject]
        if isinstance(row, Missing) and row is not ABSENT_ROW:
            about = f'the source of tenant "{self.name}", asked for {quoted(subject)}'
            raise UnavailableError(f"{about}: {row.why}")
        return None if isinstance(row, Missing) else row

    async def userinfo(self, token: str) -> Claims:
        provider, purpose = self.provider, "userinfo_endpoint"
        (url,) = await provider.endpoints(purpose)
        reply = await provider.send(purpose, url, headers={"Authorization": f"Bearer {token}"})
        if reply.status in (400, 401, 403):
            detail = f"the provider's userinfo refused the token with HTTP {reply.status}"
            hint = "; it may need the scope openid" if reply.status == 403 else ""
            raise TokenRejectedError("inactive", detail + hint)
        if reply.status == 200 and reply.content_type.startswith("application/jwt"):
            claims = await self._signed_userinfo(reply.body)
        else:
            claims = provider.json(purpose, reply)
        if name_of(claims.get("sub")) is None:
            raise provider.unavailable("its userinfo reply has no sub")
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
        provider, purpose = self.provider, "introspection_endpoint"
        reply = await provider.post(purpose, {"token": token, "token_type_hint": "access_token"})
        if reply.status in (401, 403):
            raise provider.unavailable(
                f"introspection refused our own credentials with HTTP {reply.status}; "
                "check client_id, client_secret and client_auth"
            )
        claims = provider.json(purpose, reply)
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
            check_audience(tenant, self.settings.resource, audience)
        if "introspection" not in tenant.verify:
            client_of(tenant, Sources(claims, {}, {}))

    def _conclude(self, sources: Sources, fingerprint_: str, passed: list[str]) -> VerifiedToken:
        tenant, now = self.tenant, self._clock()
        about_the_token = (sources.token, sources.introspection)
        ends = [deadline(tenant, claims, now) for claims in about_the_token]
        passed.append("expiry")
        check_audience(tenant, self.settings.resource, sources.own(tenant.preset.audience))
        if (audience := sources.introspection.get("aud")) is not None:
            check_audience(tenant, self.settings.resource, audience)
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
            roles=mapped.roles,
            missing=mapped.missing,
            fingerprint=fingerprint_,
            jti=name_of(facts.get("jti") or facts.get("uti")),
            sub=None if sub == mapped.caller.subject else sub,
            session=name_of(facts.get("sid")),
            signed_in_at=moment(facts, "auth_time"),
            issued_at=moment(facts, "iat"),
            good_until=min(filter(None, ends), default=None),
        )

    def _check_one_subject(self, sources: Sources) -> None:
        """Okta's userinfo knows the user by the token's `uid`, so either name will do."""
        stable = self.tenant.preset.subject
        known = [
            {name_of(claims.get("sub")), name_of(lookup(claims, stable))} - {None}
            for claims in (sources.token, sources.introspection, sources.userinfo)
        ]
        named = [names for names in known if names]
        if any(names.isdisjoint(named[0]) for names in named):
            raise TokenRejectedError("inactive", "the provider's reply is about another subject")
