"""Token to Caller, with the cache in front and the revocation check behind."""

import asyncio
import hashlib
import time
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from relayauth.audit.callers import identity_of
from relayauth.audit.log import AuditLog
from relayauth.audit.telemetry import count_lookup
from relayauth.cache import Cache
from relayauth.errors import Reason, TokenRejectedError, UnavailableError
from relayauth.flight import SingleFlight
from relayauth.identity.revocation import Revocations, Watch
from relayauth.identity.tenants import Tenants
from relayauth.identity.token import (
    Jwt,
    TenantsTokenRejectedError,
    VerifiedToken,
    is_meant_as_jwt,
    parse,
    weight_of,
)
from relayauth.identity.verifier import TenantVerifier, Trace
from relayauth.state.store import Store

CACHE_SIZE = 60_000
"""The size of the token cache, in callers of ordinary size; see `weight_of`."""
_MOST_REJECTED = 10_000
_REJECTION_LASTS = 5  # `active: false` can be our own misconfiguration
_REFRESH_AFTER = 0.75  # of cache_ttl
_KNOWN_FOR = 3600

Key = tuple[str | None, bytes]
"""The tenant that X-Tenant names, and the token's SHA-256. A JWT alone fixes its
tenant, so a hit needs no parsing."""


class OwnIssuer(Protocol):
    """An issuer inside this process, whose tokens stand for the users of any tenant."""

    @property
    def issuer(self) -> str: ...

    async def verify(self, token: Jwt, tenants: Tenants) -> VerifiedToken: ...


@dataclass(slots=True, eq=False)
class _Entry:
    """A verified token in the cache.

    A stale entry is never served. It is kept to show that the token was good, so that the
    provider's Budget takes the token for genuine.
    """

    verified: VerifiedToken
    verifier: weakref.ref[TenantVerifier]
    """The verifier that accepted the token. The reference is weak, as a verifier holds all the rows
    of its tenant's source."""
    watch: Watch
    claims_mark: list[str | None]
    refresh_at: float
    fresh_until: float
    first_seen: float


def _weight(entry: _Entry) -> int:
    return weight_of(entry.verified.caller)


def _kept_until(entry: _Entry, now: float) -> float:
    known_until = max(now, entry.fresh_until) + _KNOWN_FOR
    return min(entry.verified.good_until or known_until, known_until)


class Resolver:
    """Turns bearer tokens into VerifiedTokens, which it caches and holds against revocations."""

    def __init__(
        self, store: Store, audit: AuditLog | None, clock: Callable[[], float] = time.time
    ) -> None:
        self.revocations = Revocations(store, clock)
        self.own_issuer: OwnIssuer | None = None
        self._audit = audit
        self._clock = clock
        self._good: Cache[Key, _Entry] = Cache(
            "tokens",
            CACHE_SIZE,
            weight=_weight,
            until=lambda entry: _kept_until(entry, clock()),
            owner=lambda _key, entry: entry.verified.caller.tenant,
            clock=clock,
        )
        # Apart from the good ones, so that junk cannot push them out.
        self._bad: Cache[tuple[Key, object], tuple[Reason, str, str | None]] = Cache(
            "rejected_tokens",
            _MOST_REJECTED,
            until=lambda _why: clock() + _REJECTION_LASTS,
            clock=clock,
        )
        self._lookups: SingleFlight[_Entry] = SingleFlight()

    async def resolve(
        self,
        tenants: Tenants,
        token: str,
        hint: str | None = None,
        *,
        request_id: str = "",
        trace: Trace | None = None,
    ) -> VerifiedToken:
        """Verify a token, or find it in the cache, and check that it has not been revoked.

        `hint` is the X-Tenant header. Raises TokenRejectedError or UnavailableError, and audits all
        but a plain cache hit.
        """
        if hint is not None and is_meant_as_jwt(token):
            hint = None  # it would only multiply the look-ups of one token
        key = (hint, hashlib.sha256(token.encode(errors="replace")).digest())
        entry, now = self._good.get(key), self._clock()

        def look_up(mark: list[str | None]) -> asyncio.Task[_Entry]:
            checks = trace or Trace()
            return self._lookups.start(
                (key, tenants), lambda: self._look_up(tenants, key, token, mark, request_id, checks)
            )

        try:
            if entry and now < entry.fresh_until and tenants.is_current(entry.verifier()):
                count_lookup(hit=True)
                if now >= entry.refresh_at:
                    entry.refresh_at = (now + entry.fresh_until) / 2
                    look_up(entry.claims_mark)
            else:
                count_lookup(hit=False)
                entry = await asyncio.shield(look_up(entry.claims_mark if entry else []))
            # A look-up that began before the claims changed may have read the old ones.
            for _ in range(3):
                mark = await self.revocations.check(entry.verified, entry.watch, entry.first_seen)
                if mark == entry.claims_mark or not any(mark):
                    tenants.require_in_service(entry.verified.caller.tenant)
                    return entry.verified
                entry = await asyncio.shield(look_up(mark))
            raise UnavailableError("the user's claims keep changing")
        except (TokenRejectedError, UnavailableError) as error:
            reason = error.reason if isinstance(error, TokenRejectedError) else "unavailable"
            verified = entry.verified if entry else None
            self._record(verified, request_id, outcome="refused", reason=reason, detail=str(error))
            if type(error) is TokenRejectedError and verified and not verified.parent:  # revoked
                tenant = verified.caller.tenant
                raise TenantsTokenRejectedError(error.reason, str(error), tenant) from None
            raise

    def close(self) -> None:
        self._lookups.cancel()

    async def _look_up(
        self,
        tenants: Tenants,
        key: Key,
        token: str,
        mark: list[str | None],
        request_id: str,
        trace: Trace,
    ) -> _Entry:
        if rejection := self._bad.get((key, tenants.key)):
            raise TenantsTokenRejectedError(*rejection)
        started, earlier, tenant = self._clock(), self._good.get(key), None
        try:
            parsed = parse(token)
            if parsed and self.own_issuer and parsed.claims.get("iss") == self.own_issuer.issuer:
                verified = await self.own_issuer.verify(parsed, tenants)
                verifier = tenants.named(verified.caller.tenant)
            else:
                verifier = tenants.of_token(parsed, key[0])
                trace.tenant = tenant = verifier.name
                seen = earlier.verified if earlier else None
                verified = await verifier.verify(token, parsed, trace, seen_as=seen)
        except TokenRejectedError as error:
            self._good.discard(key)
            self._bad.put((key, tenants.key), (error.reason, str(error), tenant))
            raise TenantsTokenRejectedError(error.reason, str(error), tenant) from None
        if earlier and earlier.verified.means_the_same_as(verified):
            verified = earlier.verified  # so that all which was worked out for it is kept
        unknown = verified.caller.incomplete
        causes = [cause for cause in verified.missing if cause.partition(": ")[0] in unknown]
        why = {"detail": "; ".join(causes)} if causes else {}
        self._record(verified, request_id, outcome="accepted", **why)
        ttl = verifier.tenant.cache_ttl
        refresh_at, fresh_until = started + ttl * _REFRESH_AFTER, started + ttl
        first_seen = earlier.first_seen if earlier else started
        watch = Watch.of(verified)
        entry = _Entry(
            verified, weakref.ref(verifier), watch, mark, refresh_at, fresh_until, first_seen
        )
        return self._good.put(key, entry)

    def _record(self, verified: VerifiedToken | None, request_id: str, **fields: object) -> None:
        if self._audit:
            if verified:
                fields |= identity_of(verified.caller, verified.name)
                fields["token_id"] = verified.token_id
            self._audit.record("verification", request_id=request_id, **fields)
