"""Revocation records: how they are written, and how a token is held against them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from secrets import token_hex

from relayauth.config.tenant import Tenant
from relayauth.errors import TokenRejectedError
from relayauth.identity.checks import CLOCK_SKEW
from relayauth.identity.token import VerifiedToken
from relayauth.state.store import Store
from relayauth.store_keys import key_of

_EVERY_TOKEN = "all"
_NO_KNOWN_END = 30 * 86400


@dataclass(frozen=True, slots=True)
class Address:
    """A user as an event may name them: by the `email` claim. It never meets a subject's record."""

    text: str


def _parts(user: str | Address) -> tuple[str, ...]:
    return ("email", user.text) if isinstance(user, Address) else (user,)


@dataclass(frozen=True, slots=True)
class Watch:
    """The store keys to read on each request with one token, to see whether it is revoked."""

    revoked: tuple[str, ...]
    signed_out: tuple[str, ...]
    sign_ins: tuple[str, ...]
    """The keys of the records that are held against the time of the sign-in, which a refresh does
    not move."""
    changed: tuple[str, ...]

    @classmethod
    def of(cls, verified: VerifiedToken) -> "Watch":
        caller = verified.caller
        tenant = caller.tenant
        subjects = dict.fromkeys(filter(None, (caller.subject, verified.sub)))
        users: list[str | Address] = [*subjects]
        users += [Address(verified.email)] if verified.email else []

        def for_each_name(*kind: str, client: tuple[str, ...] = ()) -> list[str]:
            return [key_of(*kind, tenant, name, *client) for name in subjects]

        def for_each_user(*kind: str) -> list[str]:
            return [key_of(*kind, tenant, *_parts(user)) for user in users]

        revoked = [key_of("revoked", "token", verified.fingerprint)]
        revoked += for_each_name("revoked", "subject")
        signed_out = for_each_user("revoked", "logout")
        if caller.client:
            revoked += for_each_name("revoked", "client", client=(caller.client,))
        elif "client" in caller.incomplete:
            revoked += for_each_name("revoked", "clientless")
        if verified.jti:
            revoked.append(key_of("revoked", "jti", tenant, verified.jti))
        if verified.session:
            revoked.append(key_of("revoked", "session", tenant, verified.session))
        else:
            signed_out += for_each_user("revoked", "sessionless")
        sign_ins = for_each_name("revoked", "sign_in") if verified.signed_in_at else []
        if verified.parent:
            revoked += (parent := cls.of(verified.parent)).revoked
            signed_out += (*parent.signed_out, *parent.sign_ins)  # a grant is as old as its sign-in
        changed = for_each_user("changed")
        return cls(
            *(tuple(dict.fromkeys(keys)) for keys in (revoked, signed_out, sign_ins, changed))
        )


def retention(tenant: Tenant) -> float:
    """How long a token that exists now can stay good."""
    return tenant.max_token_age + max(tenant.leeway, CLOCK_SKEW)


class Revocations:
    """Writes revocation records to the store, and checks tokens against them.

    A record holds `all`, or the time up to which the tokens that it covers were issued.
    """

    def __init__(self, store: Store, clock: Callable[[], float]) -> None:
        self._store = store
        self._clock = clock

    async def check(
        self, verified: VerifiedToken, watch: Watch, first_seen: float = math.inf
    ) -> list[str | None]:
        """Refuse a revoked token. Returns a mark that changes when the subject's claims do.

        A token that was `first_seen` here before a cut-off is older than it, whatever it says.
        """
        values = await self._store.read(
            *watch.revoked, *watch.signed_out, *watch.sign_ins, *watch.changed
        )
        records = len(values) - len(watch.changed)
        for index, value in enumerate(values[:records] if any(values) else ()):
            if value is None:
                continue
            is_of_sign_in = index >= records - len(watch.sign_ins)
            issued = verified.signed_in_at if is_of_sign_in else verified.issued_at
            # A token with no iat may be an old one. After a mere sign-out the provider is believed
            # that it is not, or the user could never sign in again.
            covered = issued is None and index < len(watch.revoked)
            if value != _EVERY_TOKEN and not covered and (issued or math.inf) > float(value):
                if first_seen > float(value):
                    continue
                # Other replicas may not have seen it before, so they are told.
                lasts = (verified.good_until or self._clock() + _NO_KNOWN_END) - self._clock()
                await self.token(verified.fingerprint, lasts + CLOCK_SKEW)
            raise TokenRejectedError("revoked", "the token has been revoked")
        return values[records:]

    async def token(self, fingerprint: str, lasts: float) -> None:
        await self._record(key_of("revoked", "token", fingerprint), _EVERY_TOKEN, lasts)

    async def jti(self, tenant: str, jti: str, lasts: float) -> None:
        await self._record(key_of("revoked", "jti", tenant, jti), _EVERY_TOKEN, lasts)

    async def session(
        self, tenant: str, sid: str, lasts: float, until: float | None = None
    ) -> None:
        """Revoke every token of the session, or only those issued up to `until`."""
        await self._record(key_of("revoked", "session", tenant, sid), until or _EVERY_TOKEN, lasts)

    async def sessionless(
        self, tenant: str, user: str | Address, lasts: float, until: float
    ) -> None:
        """Revoke the user's tokens that name no session and were issued up to `until`."""
        await self._record(key_of("revoked", "sessionless", tenant, *_parts(user)), until, lasts)

    async def subject(
        self, tenant: str, subject: str, lasts: float, client: str | None = None
    ) -> None:
        """Revoke every token issued to the subject until now, or only those of `client`."""
        now = self._clock()
        if client:  # a token whose client cannot be told may be that one's
            await self._record(key_of("revoked", "clientless", tenant, subject), now, lasts)
        parts = ("client", tenant, subject, client) if client else ("subject", tenant, subject)
        await self._record(key_of("revoked", *parts), now, lasts)

    async def signed_out(
        self, tenant: str, user: str | Address, lasts: float, until: float
    ) -> None:
        """Record the provider's word that all of the user's sessions up to `until` have ended."""
        await self._record(key_of("revoked", "logout", tenant, *_parts(user)), until, lasts)

    async def sign_ins(self, tenant: str, subject: str, lasts: float, until: float) -> None:
        """Revoke the tokens from the user's sign-ins up to `until`, however late refreshed."""
        await self._record(key_of("revoked", "sign_in", tenant, subject), until, lasts)

    async def claims_changed(self, tenant: str, user: str | Address, lasts: float) -> None:
        """Record that the user's claims have changed, so that cached tokens are read again."""
        key, mark = key_of("changed", tenant, *_parts(user)), token_hex(8)
        while not await self._store.swap(key, (await self._store.read(key))[0], mark, lasts):
            pass

    async def _record(self, key: str, value: str | float, lasts: float) -> None:
        """Write a revocation record. It never replaces one that covers more."""
        while True:
            (old,) = await self._store.read(key)
            is_total = _EVERY_TOKEN in (old, value)
            new = _EVERY_TOKEN if is_total else repr(max(float(value), float(old or 0)))
            if await self._store.swap(key, old, new, lasts):
                return
