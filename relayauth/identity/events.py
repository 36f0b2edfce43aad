"""What providers push: OIDC back-channel logout, and CAEP and RISC events over RFC 8935."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

from relayauth.audit.log import AuditLog
from relayauth.config.fields import as_list
from relayauth.config.limits import VISIT_LASTS
from relayauth.errors import TokenRejectedError
from relayauth.identity.checks import CLOCK_SKEW, moment, names_one_of, quoted
from relayauth.identity.claim_shapes import name_of
from relayauth.identity.revocation import Address, Revocations, retention
from relayauth.identity.tenants import Tenants
from relayauth.identity.token import Claims, parse_jwt
from relayauth.identity.verifier import TenantVerifier
from relayauth.state.store import Store
from relayauth.store_keys import key_of

Channel = Literal["logout", "caep"]

_LOGOUT = "http://schemas.openid.net/event/backchannel-logout"
_EVENT_TYPE = re.compile(r"https://schemas\.openid\.net/secevent/\w+/event-type/([\w-]+)")
_ENDING = {
    *("session-revoked", "sessions-revoked", "tokens-revoked"),
    *("account-disabled", "account-purged", "identifier-recycled"),
    *("credential-change", "credential-compromise", "account-credential-change-required"),
}
_CHANGING = {"token-claims-change", "identifier-changed"}
_ASKING_NOTHING = {
    *("verification", "stream-updated", "session-established", "session-presented"),
    *("account-enabled", "recovery-activated", "recovery-information-changed"),
    *("opt-in", "opt-out-initiated", "opt-out-cancelled", "opt-out-effective"),
}
_EVERY_SESSION = "ALL"  # Keycloak's id for them


@dataclass(frozen=True, slots=True)
class _Notice:
    """What one event asks for: whose sessions or which token to end, or whose claims to renew."""

    ends_session: bool
    subject: str | None
    session: str | None = None
    jti: str | None = None
    is_by_email: bool = False
    ends_offline_access: bool = False


class ProviderEvents:
    """Verifies the events that providers push, and records the revocations that they ask for."""

    def __init__(self, store: Store, audit: AuditLog, clock: Callable[[], float]) -> None:
        self._store = store
        self._revocations = Revocations(store, clock)
        self._audit = audit
        self._clock = clock

    async def receive(self, tenants: Tenants, channel: Channel, text: str) -> None:
        """Verify one event and act on it.

        Returns once the event is stored. Raises TokenRejectedError for a bad event.
        """
        token = parse_jwt(text.strip())
        verifier = tenants.of_issuer(token.claims.get("iss"))
        await verifier.keys.check(token)
        jti, until = self._check(verifier, token.claims)
        notices = list(_logout(token.claims) if channel == "logout" else _caep(token.claims))
        # Replayed later, an event would end the sessions that the user has begun since.
        seen = key_of("event", verifier.name, jti)
        (first,) = await self._store.read(seen)
        for notice in notices:
            users = _names_of(verifier, notice)
            if first is None:
                await self._apply(verifier, notice, users, until, channel)
            # An address may by now, or here, stand for users that it did not when the event came.
            for user in (
                known_as for known_as in users if notice.is_by_email and isinstance(known_as, str)
            ):
                reached = key_of("event", verifier.name, jti, user)
                if first and await self._store.read(reached) == [None]:
                    await self._apply(verifier, notice, {user}, float(first), channel)
                await self._store.swap(reached, None, "1", retention(verifier.tenant))
        await self._store.swap(seen, None, repr(until), retention(verifier.tenant))
        for notice in notices:
            _check_matched(verifier, notice)

    def _check(self, verifier: TenantVerifier, claims: Claims) -> tuple[str, float]:
        """The event's id, and the time up to which tokens count as having come before it."""
        tenant, now = verifier.tenant, self._clock()
        # A logout token is addressed to the client that signed the user in.
        ours = {verifier.settings.resource, *(tenant.audience or ()), *(tenant.clients or ())}
        ours = (ours | {tenant.client_id or "any"}) - {"any"}
        if not names_one_of(tenant, list(map(name_of, as_list(claims.get("aud")))), ours):
            detail = f"the event is for {quoted(claims.get('aud'))}, which is not our audience"
            raise TokenRejectedError("audience", f"{detail}, client_id or one of clients")
        issued, jti = moment(claims, "iat"), name_of(claims.get("jti"))
        if issued is None or jti is None or not isinstance(claims.get("events"), dict):
            raise TokenRejectedError("malformed", "an event needs iat, jti and events")
        expiry = min(moment(claims, "exp") or float("inf"), issued + tenant.max_token_age)
        if not issued - max(tenant.leeway, CLOCK_SKEW) <= now < expiry + tenant.leeway:
            raise TokenRejectedError("expired", "the event has expired, or is dated in the future")
        # By either clock. A late delivery adds little, unless there are grants, which ours dates.
        late = float("inf") if verifier.settings.consent else max(tenant.leeway, CLOCK_SKEW)
        return jti, max(issued, min(now, issued + late))

    async def _apply(
        self,
        verifier: TenantVerifier,
        notice: _Notice,
        users: set[str | Address],
        until: float,
        channel: Channel,
    ) -> None:
        name, lasts, revocations = verifier.name, retention(verifier.tenant), self._revocations
        if not (notice.jti or notice.subject or (notice.session and notice.ends_session)):
            raise TokenRejectedError(
                "malformed", "the event names no subject that we can match; use the format iss_sub"
            )
        if notice.jti:
            await revocations.jti(name, notice.jti, lasts)
        if notice.ends_session and notice.session:
            # An offline grant outlives its browser session, and its later tokens keep the sid.
            cut_off = None if notice.ends_offline_access else until
            await revocations.session(name, notice.session, lasts, cut_off)
        for subject in users:
            await self._apply_to_user(verifier, notice, subject, until)
        self._audit.record(
            "revocation",
            outcome="revoked" if notice.ends_session or notice.jti else "claims_changed",
            source=channel,
            tenant=name,
            subject=notice.subject,
            session=notice.session,
            token_id=notice.jti,
        )

    async def _apply_to_user(
        self, verifier: TenantVerifier, notice: _Notice, subject: str | Address, until: float
    ) -> None:
        name, tenant, revocations = verifier.name, verifier.tenant, self._revocations
        if not notice.ends_session:
            lasts = tenant.cache_ttl + 10 * tenant.timeout
            if consent := verifier.settings.consent:
                lasts += consent.access_token_ttl  # its tokens carry claims too
            if approvals := verifier.settings.approvals:  # and so do a visit and an answer
                lasts += VISIT_LASTS + approvals.expires
            await revocations.claims_changed(name, subject, lasts)
        elif notice.session:
            await revocations.sessionless(name, subject, retention(tenant), until)
        else:
            await revocations.signed_out(name, subject, retention(tenant), until)
            if notice.ends_offline_access and isinstance(subject, str):
                await revocations.sign_ins(name, subject, retention(tenant), until)


def _names_of(verifier: TenantVerifier, notice: _Notice) -> set[str | Address]:
    if notice.subject is None or not notice.is_by_email:
        return {notice.subject} if notice.subject else set()
    address = notice.subject.lower()
    return {
        notice.subject,
        address,
        Address(address),
        *(verifier.subjects_by_email.get(address) or ()),
    }


def _check_matched(verifier: TenantVerifier, notice: _Notice) -> None:
    """Refuse an event that names its user by an email address which no token here has had.

    Tokens need not hold an address, and the transmitter must not think that it has ended those.
    """
    if not (notice.is_by_email and notice.subject) or notice.session:
        return
    is_the_subject = verifier.tenant.claims.subject == "email"
    if not is_the_subject and not verifier.subjects_by_email.get(notice.subject.lower()):
        raise TokenRejectedError(
            "malformed",
            "no token with that email is known here; the event ends those that have it as a claim, "
            "and cannot find the user's others. Use the format iss_sub",
        )


def _logout(claims: Claims) -> Iterator[_Notice]:
    events = claims["events"]
    if not isinstance(events.get(_LOGOUT), dict) or "nonce" in claims:
        raise TokenRejectedError("malformed", "not a logout token: wrong events, or it has a nonce")
    # Keycloak puts it beside the event; the draft that it comes from, among the claims.
    places = (claims, events, events[_LOGOUT])
    offline = any(
        place.get("revoke_offline_access", False) not in (False, None) for place in places
    )
    subject, session = name_of(claims.get("sub")), name_of(claims.get("sid"))
    yield _Notice(True, subject, session, ends_offline_access=offline)


def _caep(claims: Claims) -> Iterator[_Notice]:
    """The notices in a token of CAEP or RISC events.

    An event that we cannot act on is refused, unless it asks nothing of a receiver.
    """
    kinds = {uri: (found := _EVENT_TYPE.fullmatch(uri)) and found[1] for uri in claims["events"]}
    if (_ENDING | _CHANGING | _ASKING_NOTHING).isdisjoint(kinds.values()):
        raise TokenRejectedError("malformed", f"we cannot act on the events {quoted(list(kinds))}")
    for uri, kind in kinds.items():
        event = claims["events"][uri] if isinstance(claims["events"][uri], dict) else {}
        is_new_credential = kind == "credential-change" and event.get("change_type") == "create"
        if kind in _ENDING | _CHANGING and not is_new_credential:
            # Transmitters of the earlier drafts put the subject inside the event.
            named = claims.get("sub_id") or event.get("subject") or {"sub": claims.get("sub")}
            for notice in _notices(kind in _ENDING, named):
                # What befalls an account befalls all of its sessions, whichever one it came from.
                is_wider = notice.subject and kind != "session-revoked"
                yield replace(notice, session=None) if is_wider else notice


def _notices(ends: bool, named: Any) -> Iterator[_Notice]:
    """The notices for an event's subject: an RFC 9493 identifier, or a complex one made of them."""
    named = named if isinstance(named, dict) else {}
    if "user" in named or "session" in named:
        session = _users(ends, named.get("session"))[0].subject
        for user in _users(ends, named.get("user")):
            yield replace(user, session=None if session == _EVERY_SESSION else session)
    elif "jti" in named:
        yield _Notice(ends, None, jti=name_of(named["jti"]))
    else:
        yield from _users(ends, named)
        if ends and named.get("format") == "opaque":  # the id may be a session's as well
            yield _Notice(ends, None, name_of(named.get("id")))


def _users(ends: bool, named: Any) -> list[_Notice]:
    """A notice for each user that an identifier names, or else one notice that names nobody.

    A `sub` is sure to match, so email addresses are then left out. An opaque id may be another
    system's.
    """
    each = as_list(named.get("identifiers", named)) if isinstance(named, dict) else []

    def given(key: str) -> list[str]:
        return [
            name
            for identifier in each
            if isinstance(identifier, dict) and (name := name_of(identifier.get(key)))
        ]

    addresses = [] if given("sub") else given("email")
    users = [_Notice(ends, id_) for id_ in (*given("sub"), *given("id"))]
    users += [_Notice(ends, address, is_by_email="@" in address) for address in addresses]
    return users or [_Notice(ends, None)]
