"""Revocation records: how they are written, and how a token is held against them."""

from collections.abc import Callable
from dataclasses import dataclass
from secrets import token_hex

from relayauth.config.tenant import Tenant
from relayauth.errors import TokenRejectedError
from relayauth.identity.checks import CLOCK_SKEW
from relayauth.identity.verified import Verified
from relayauth.state.store import Store, key_of

_EVERY_TOKEN = "all"


@dataclass(frozen=True, slots=True)
class Watch:
    """The keys to read on each request of one token."""

    revoked: tuple[str, ...]
    changed: tuple[str, ...]

    @classmethod
    def of(cls, verified: Verified) -> "Watch":
        caller = verified.caller
        tenant = caller.tenant
        subjects = [name for name in (caller.subject, verified.sub) if name]
        revoked = [key_of("revoked", "token", verified.fingerprint)]
        revoked += [key_of("revoked", "subject", tenant, name) for name in subjects]
        if caller.client:
            revoked.append(key_of("revoked", "client", tenant, caller.subject, caller.client))
        if verified.jti:
            revoked.append(key_of("revoked", "jti", tenant, verified.jti))
        if verified.session:
            revoked.append(key_of("revoked", "session", tenant, verified.session))
        else:
            revoked += [key_of("revoked", "sessionless", tenant, name) for name in subjects]
        if verified.parent:
            revoked += cls.of(verified.parent).revoked
        return cls(
            tuple(dict.fromkeys(revoked)),
            tuple(key_of("changed", tenant, name) for name in subjects),
        )


def retention(tenant: Tenant) -> float:
    """How long a token that exists now can stay good."""
    return tenant.max_token_age + max(tenant.leeway, CLOCK_SKEW)


class Revocations:
    """A record holds `all`, or the time up to which the tokens that it covers were issued."""

    def __init__(self, store: Store, clock: Callable[[], float]) -> None:
        self._store = store
        self._clock = clock

    async def check(self, verified: Verified, watch: Watch) -> list[str | None]:
        """Refuse a revoked token. Returns a mark that changes when the subject's claims do."""
        values = await self._store.read(*watch.revoked, *watch.changed)
        issued = verified.issued_at
        for value in values[: len(watch.revoked)]:
            # A token that does not say when it was issued may be an old one.
            if value and (value == _EVERY_TOKEN or issued is None or issued <= float(value)):
                raise TokenRejectedError("revoked", "the token has been revoked")
        return values[len(watch.revoked) :]

    async def token(self, fingerprint: str, lasts: float) -> None:
        await self._record(key_of("revoked", "token", fingerprint), _EVERY_TOKEN, lasts)

    async def jti(self, tenant: str, jti: str, lasts: float) -> None:
        await self._record(key_of("revoked", "jti", tenant, jti), _EVERY_TOKEN, lasts)

    async def session(
        self, tenant: str, sid: str, lasts: float, subject: str | None = None
    ) -> None:
        """With `subject`, also that user's tokens that do not say which session they are of."""
        await self._record(key_of("revoked", "session", tenant, sid), _EVERY_TOKEN, lasts)
        if subject:
            await self._record(key_of("revoked", "sessionless", tenant, subject), None, lasts)

    async def subject(
        self, tenant: str, subject: str, lasts: float, client: str | None = None
    ) -> None:
        """Every token issued to the subject until now; only that client's, if one is given."""
        parts = ("client", tenant, subject, client) if client else ("subject", tenant, subject)
        await self._record(key_of("revoked", *parts), None, lasts)

    async def claims_changed(self, tenant: str, subject: str, lasts: float) -> None:
        key, mark = key_of("changed", tenant, subject), token_hex(8)
        while not await self._store.swap(key, (await self._store.read(key))[0], mark, lasts):
            pass

    async def _record(self, key: str, value: str | None, lasts: float) -> None:
        """With no value, the present time; an earlier time never replaces a later one."""
        while True:
            (old,) = await self._store.read(key)
            new = value or f"{max(self._clock(), float(old or 0)):.3f}"
            if await self._store.swap(key, old, new, lasts):
                return
