"""What providers push: OIDC back-channel logout, and CAEP events over RFC 8935."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

from relayauth.audit.log import AuditLog
from relayauth.config.fields import as_list
from relayauth.errors import TokenRejectedError
from relayauth.identity.checks import CLOCK_SKEW, moment, quoted
from relayauth.identity.claim_shapes import name_of
from relayauth.identity.revocation import Revocations, retention
from relayauth.identity.tenants import Tenants
from relayauth.identity.token import Claims, parse_jwt
from relayauth.identity.verifier import TenantVerifier
from relayauth.state.store import Store, key_of

Channel = Literal["logout", "caep"]

_LOGOUT = "http://schemas.openid.net/event/backchannel-logout"
_SESSION_REVOKED = "https://schemas.openid.net/secevent/caep/event-type/session-revoked"
_CLAIMS_CHANGED = "https://schemas.openid.net/secevent/caep/event-type/token-claims-change"


@dataclass(frozen=True, slots=True)
class _Notice:
    ends_session: bool
    subject: str | None
    session: str | None = None
    jti: str | None = None


class ProviderEvents:
    def __init__(self, store: Store, audit: AuditLog, clock: Callable[[], float]) -> None:
        self._store = store
        self._revocations = Revocations(store, clock)
        self._audit = audit
        self._clock = clock

    async def receive(self, tenants: Tenants, channel: Channel, text: str) -> None:
        """Returns once the event is stored. Raises TokenRejectedError for a bad one."""
        token = parse_jwt(text.strip())
        verifier = tenants.of_issuer(token.claims.get("iss"))
        await verifier.keys.check(token)
        jti = self._check(verifier, token.claims)
        notices = list(_logout(token.claims) if channel == "logout" else _caep(token.claims))
        # Replayed later, an event would end the sessions that the user has begun since.
        seen = key_of("event", verifier.name, jti)
        if await self._store.read(seen) == [None]:
            for notice in notices:
                await self._apply(verifier, notice, channel)
            await self._store.swap(seen, None, "1", retention(verifier.tenant))

    def _check(self, verifier: TenantVerifier, claims: Claims) -> str:
        tenant, now = verifier.tenant, self._clock()
        # A logout token is addressed to the client that signed the user in.
        ours = {verifier.settings.resource, *(tenant.audience or ()), *(tenant.clients or ())}
        ours = (ours | {tenant.client_id or "any"}) - {"any"}
        if not any(name_of(one) in ours for one in as_list(claims.get("aud"))):
            detail = f"the event is for {quoted(claims.get('aud'))}, which is not our audience"
            raise TokenRejectedError("audience", f"{detail}, client_id or one of clients")
        issued, jti = moment(claims, "iat"), name_of(claims.get("jti"))
        if issued is None or jti is None or not isinstance(claims.get("events"), dict):
            raise TokenRejectedError("malformed", "an event needs iat, jti and events")
        expiry = min(moment(claims, "exp") or float("inf"), issued + tenant.max_token_age)
        if not issued - max(tenant.leeway, CLOCK_SKEW) <= now < expiry + tenant.leeway:
            raise TokenRejectedError("expired", "the event has expired, or is dated in the future")
        return jti

    async def _apply(self, verifier: TenantVerifier, notice: _Notice, channel: Channel) -> None:
        name, lasts = verifier.name, retention(verifier.tenant)
        if notice.jti:
            await self._revocations.jti(name, notice.jti, lasts)
        elif notice.ends_session and notice.session:
            await self._revocations.session(name, notice.session, lasts, notice.subject)
        elif notice.ends_session and notice.subject:
            await self._revocations.signed_out(name, notice.subject, lasts)
        elif notice.subject:
            lasts = verifier.tenant.cache_ttl + 10 * verifier.tenant.timeout
            if consent := verifier.settings.consent:
                lasts += consent.access_token_ttl  # its tokens carry claims too
            await self._revocations.claims_changed(name, notice.subject, lasts)
        else:
            raise TokenRejectedError("malformed", "the event names no subject that we can match")
        self._audit.record(
            "revocation",
            outcome="revoked" if notice.ends_session or notice.jti else "claims_changed",
            source=channel,
            tenant=name,
            subject=notice.subject,
            session=notice.session,
            token_id=notice.jti,
        )


def _logout(claims: Claims) -> Iterator[_Notice]:
    if not isinstance(claims["events"].get(_LOGOUT), dict) or "nonce" in claims:
        raise TokenRejectedError("malformed", "not a logout token: wrong events, or it has a nonce")
    yield _Notice(True, name_of(claims.get("sub")), name_of(claims.get("sid")))


def _caep(claims: Claims) -> Iterator[_Notice]:
    """Other event types, such as a stream's verification, are acknowledged and ignored."""
    for kind in claims["events"].keys() & {_SESSION_REVOKED, _CLAIMS_CHANGED}:
        event = claims["events"][kind]
        # Transmitters of the earlier drafts put the subject inside the event.
        named = claims.get("sub_id") or (event.get("subject") if isinstance(event, dict) else None)
        named = named if isinstance(named, dict) else {"id": claims.get("sub")}
        ends = kind == _SESSION_REVOKED
        if "user" in named or "session" in named:
            yield _Notice(ends, _id_in(named.get("user")), _id_in(named.get("session")))
        elif "jti" in named:
            yield _Notice(ends, None, jti=name_of(named["jti"]))
        else:
            yield _Notice(ends, _id_in(named))
            if ends and named.get("format") == "opaque":  # the id may be a session's as well
                yield _Notice(ends, None, _id_in(named))


def _id_in(named: Any) -> str | None:
    """The value of an RFC 9493 identifier in the format iss_sub, opaque or email."""
    if not isinstance(named, dict):
        return None
    return name_of(named.get("sub") or named.get("id") or named.get("email"))
