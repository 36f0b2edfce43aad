"""Grants in the store: each one, the list of a person's, and their end."""

import json
from collections import Counter
from typing import NamedTuple

from relayauth.audit.callers import name_field
from relayauth.caller import Caller
from relayauth.config.settings import Settings
from relayauth.consent.storage.encrypted import EncryptedStore, Held, unversioned, versioned
from relayauth.consent.storage.records import Grant, SignIn, Uncollected
from relayauth.errors import TokenRejectedError
from relayauth.guard.runtime import Runtime
from relayauth.identity.checks import CLOCK_SKEW
from relayauth.identity.revocation import Watch
from relayauth.identity.tenants import held_back
from relayauth.identity.token import VerifiedToken
from relayauth.store_keys import key_of

MOST_PER_PERSON = 200

_USE_NOTED_EVERY = 30


class _ListedGrant(NamedTuple):
    """An entry in the list of one person's grants."""

    id: str
    client: str
    ends: float


def about(grant: Grant) -> dict[str, object]:
    """Return the audit fields that say which grant an event is about."""
    return {
        "tenant": grant.sign_in.tenant,
        "subject": grant.sign_in.subject,
        **name_field(grant.sign_in.name),
        "client": grant.client,
        "session": grant.id,
        "resource": grant.resource,
        "scopes_requested": grant.requested,
        "scopes": grant.scopes,
    }


def check_tenant(settings: Settings, sign_in: SignIn) -> None:
    """Raise unless a sign-in's tenant is still served, with the same issuer.

    A name that now stands for another provider does not inherit the old one's people.
    """
    if sign_in.tenant in settings.left_out:
        raise held_back(sign_in.tenant)
    tenant = settings.tenants.get(sign_in.tenant)
    if tenant is None or sign_in.issuer not in tenant.issuer:
        raise TokenRejectedError("issuer", "the tenant that this session is of is gone")


class Grants:
    """Stores, lists, checks and revokes grants."""

    def __init__(self, runtime: Runtime, records: EncryptedStore) -> None:
        self._runtime = runtime
        self._store = runtime.store
        self._revocations = runtime.resolver.revocations
        self._records = records

    async def get(self, id_: str) -> Held[Grant] | None:
        return await self._records.get(_key(id_), Grant)

    async def add(self, grant: Grant) -> bool:
        """Store a new grant, and return False if its id is taken.

        It is listed first: there must be no grant that its person cannot see and revoke.
        """
        await self._list(grant, grant.ends)
        return await self._records.add(_key(grant.id), grant) is not None

    async def add_uncollected(self, grant: Grant, collect_by: float) -> None:
        """List a grant before its code exists, so that whatever revokes it kills the code too.

        The entry outlasts the code, to cover a redemption that begins at the last moment.
        """
        waiting = grant.model_copy(update={"provider_token": "", "collect_by": collect_by})
        ends = min(collect_by + CLOCK_SKEW, grant.ends)
        await self._records.add(_uncollected_key(grant.id), Uncollected(grant=waiting, ends=ends))
        await self._list(grant, ends)

    async def of_person(self, sign_in: SignIn) -> list[Grant]:
        """Return the grants newest first, collected or not, and working at present or not."""
        _, entries = await self._listed(sign_in)
        found = [await self._find(entry.id) for entry in reversed(entries)]
        return [grant for grant in found if grant]

    async def working(self, sign_in: SignIn) -> list[Grant]:
        """Return the grants through which a client has access, or can still get it."""
        return [grant for grant in await self.of_person(sign_in) if await self.works(grant)]

    async def works(self, grant: Grant) -> bool:
        if grant.collect_by is not None and grant.collect_by <= self._runtime.clock():
            return False
        try:
            await self.check(grant)
        except TokenRejectedError:
            return False
        return True

    async def check(self, grant: Grant) -> list[str | None]:
        """Refuse a grant that any revocation covers. Returns the mark of its person's claims.

        Revoking its latest access token counts too, or the agent would simply refresh.
        """
        sign_in, settings = grant.sign_in, self._runtime.serving().settings
        check_tenant(settings, sign_in)
        if (client := settings.client(sign_in.tenant, grant.client)) is None:
            raise TokenRejectedError("client", "the client is no longer let in")
        if grant.assertion is not None and not client.redeems_assertions:
            raise TokenRejectedError("client", "the client may no longer use identity assertions")
        latest = VerifiedToken(
            caller=Caller(tenant=sign_in.tenant, subject=sign_in.subject, client=grant.client),
            scopes=(),
            fingerprint=grant.token_fingerprint,
            jti=grant.token_id,
            sub=sign_in.sub,
            email=sign_in.email,
            session=grant.id,
            issued_at=sign_in.issued_at,
            parent=sign_in.verified(),
        )
        return await self._revocations.check(latest, Watch.of(latest), grant.began)

    async def end(self, grant: Grant, source: str) -> None:
        """Revoke a grant, delete it, and write the audit line.

        The revocation comes first, because it is what a replica with the token in its cache reads.
        """
        await self._revoke(grant.sign_in.tenant, grant.id, grant.ends)
        await self._records.discard(_uncollected_key(grant.id))
        await self._records.discard(_key(grant.id))
        self._runtime.audit.record("revocation", outcome="revoked", source=source, **about(grant))
        await self._unlist(grant)

    async def note_use(self, grant: Grant) -> None:
        key, now = _use_key(grant.id), self._runtime.clock()
        (old,) = await self._store.read(key)
        if old is None or now - float(unversioned(old)) >= _USE_NOTED_EVERY:
            await self._store.swap(key, old, versioned(f"{now:.0f}"), max(1, grant.ends - now))

    async def last_use(self, grant: Grant) -> float | None:
        (text,) = await self._store.read(_use_key(grant.id))
        return None if text is None else float(unversioned(text))

    async def _find(self, id_: str) -> Grant | None:
        if held := await self.get(id_):
            return held.record
        uncollected = await self._records.get(_uncollected_key(id_), Uncollected)
        return uncollected.record.grant if uncollected else None

    async def _revoke(self, tenant: str, id_: str, ends: float) -> None:
        lasts = max(ends - self._runtime.clock(), 0) + CLOCK_SKEW
        await self._revocations.session(tenant, id_, lasts)

    async def _listed(self, sign_in: SignIn) -> tuple[str | None, list[_ListedGrant]]:
        (text,) = await self._store.read(_list_key(sign_in))
        entries = (
            [_ListedGrant(*item[:3]) for item in json.loads(unversioned(text))] if text else []
        )
        return text, [entry for entry in entries if entry.ends > self._runtime.clock()]

    async def _list(self, grant: Grant, ends: float) -> None:
        """Put a grant in its person's list. It has one entry there, whose end only moves later."""
        while True:
            old, entries = await self._listed(grant.sign_in)
            if any(entry.id == grant.id and entry.ends >= ends for entry in entries):
                return
            entries = [entry for entry in entries if entry.id != grant.id]
            if len(entries) >= MOST_PER_PERSON:
                entries = await self._with_room(grant.sign_in.tenant, entries)
            entries.append(_ListedGrant(grant.id, grant.client, ends))
            if await self._swap_list(grant.sign_in, old, entries):
                return

    async def _unlist(self, grant: Grant) -> None:
        """Take a grant out of its person's list.

        A dead grant would count against the person's limit, and push out a live one.
        """
        while True:
            old, entries = await self._listed(grant.sign_in)
            rest = [entry for entry in entries if entry.id != grant.id]
            if rest == entries or await self._swap_list(grant.sign_in, old, rest):
                return

    async def _swap_list(
        self, sign_in: SignIn, old: str | None, entries: list[_ListedGrant]
    ) -> bool:
        lasts = max(1, max((entry.ends for entry in entries), default=0) - self._runtime.clock())
        new = versioned(json.dumps(entries))
        return await self._store.swap(_list_key(sign_in), old, new, lasts)

    async def _with_room(self, tenant: str, entries: list[_ListedGrant]) -> list[_ListedGrant]:
        """End one grant of a full list, and return the other entries.

        The client that holds the most loses its oldest, so a busy client pushes out no other.
        """
        ((busiest, _),) = Counter(entry.client for entry in entries).most_common(1)
        oldest = next(entry for entry in entries if entry.client == busiest)
        if grant := await self._find(oldest.id):
            await self.end(grant, "too_many_sessions")
        else:  # it may be about to be stored, and would then be one that its person cannot see
            await self._revoke(tenant, oldest.id, oldest.ends)
        return [entry for entry in entries if entry != oldest]


def _key(id_: str) -> str:
    return key_of("consent", "grant", id_)


def _uncollected_key(id_: str) -> str:
    return key_of("consent", "uncollected", id_)


def _use_key(id_: str) -> str:
    return key_of("consent", "used", id_)


def _list_key(sign_in: SignIn) -> str:
    return key_of("consent", "person", sign_in.tenant, sign_in.subject)
