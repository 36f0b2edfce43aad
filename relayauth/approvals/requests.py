"""The stored requests: opening one, finding it again, and changing it on any replica."""

import asyncio
import logging
import re
import secrets
from collections.abc import Sequence
from contextlib import suppress

from relayauth.approvals.index import Index, IndexEntry
from relayauth.approvals.records import Answer, ApprovalRequest, in_iso
from relayauth.approvals.stored_call import StoredCall
from relayauth.audit.callers import name_field
from relayauth.config.approvals import Approvals
from relayauth.config.limits import OPEN_REQUESTS, TENANT_REQUESTS
from relayauth.consent.storage.encrypted import EncryptedStore, Held, digest
from relayauth.consent.storage.grants import check_tenant
from relayauth.errors import TokenRejectedError, UnavailableError
from relayauth.guard.request import DeniedError
from relayauth.guard.runtime import Runtime
from relayauth.identity.revocation import Watch
from relayauth.store_keys import key_of

logger = logging.getLogger("relayauth")

PAGES = "/oauth/approvals"

HeldRequest = Held[ApprovalRequest]

_ID = re.compile("[0-9a-f]{40}")
_TENANT_PART = 8
_PRECEDENCE = ("denied", "approved", "pending")


def new_id(tenant: str) -> str:
    """Make the id of a new request.

    An id begins with a hash of its tenant, so that a link leads to the right provider.
    """
    return digest(tenant)[:_TENANT_PART] + secrets.token_hex(16)


def could_be_of(tenant: str, id_: str) -> bool:
    return bool(_ID.fullmatch(id_)) and id_.startswith(digest(tenant)[:_TENANT_PART])


class Requests:
    """The requests for approval in the store: opens them, finds them and changes them."""

    def __init__(self, runtime: Runtime, records: EncryptedStore) -> None:
        self.runtime = runtime
        self.records = records
        self.index = Index(runtime.store)
        self.has_news = asyncio.Event()
        """An event that is set when this process has made an entry due, so that its sweeper need
        not wait."""

    @property
    def options(self) -> Approvals:
        options = self.runtime.settings.approvals
        assert options is not None  # to remove the section takes a restart
        return options

    def url_of(self, id_: str) -> str:
        link = self.options.link or f"{self.runtime.settings.origin}{PAGES}/{{id}}"
        return link.replace("{id}", id_)

    async def get(self, tenant: str, id_: str) -> HeldRequest | None:
        """The request as it stands, without the answers of people who have been revoked."""
        while could_be_of(tenant, id_):
            held = await self.records.get(_key(tenant, "request", id_), ApprovalRequest)
            if held is None or not (void := await self._void_answers(held.record)):
                return held
            kept = [answer for answer in held.record.answers if answer not in void]
            if await self.replace(held, answers=kept):
                approvers = [answer.sign_in.subject for answer in void]
                self.audit(held.record, "voided", approvers=approvers)
        return None

    async def is_pending(self, tenant: str, id_: str) -> bool:
        """Whether the stored request still lacks an answer. Unlike `get`, this changes nothing."""
        held = await self.records.get(_key(tenant, "request", id_), ApprovalRequest)
        return held is not None and held.record.status(self.runtime.clock()) == "pending"

    async def call_of(self, request: ApprovalRequest) -> StoredCall | None:
        held = await self.records.get(_key(request.tenant, "call", request.id), StoredCall)
        return held.record if held else None

    async def for_call(self, tenant: str, call: str) -> HeldRequest | None:
        entries, now = await self.index.read(tenant), self.runtime.clock()
        ids = (entry.id for entry in entries if entry.call == call and now < entry.expires_at)
        return self._standing([held for id_ in ids if (held := await self.get(tenant, id_))])

    async def open(
        self, request: ApprovalRequest, stored: StoredCall, call: str
    ) -> HeldRequest | None:
        """Store a new request, and list it in the index.

        Returns None if a parallel call has opened one first. Raises DeniedError if none may be
        opened.
        """
        tenant, now = request.tenant, self.runtime.clock()
        entry = IndexEntry(
            request.id, digest(request.requester.subject), call, request.expires_at, now
        )
        keys = [_key(tenant, part, request.id) for part in ("request", "call")]
        written: HeldRequest | None = None
        is_listed = False

        async def listed(entries: list[IndexEntry]) -> list[IndexEntry]:
            nonlocal written, is_listed
            is_listed = False
            same = await self._of(tenant, [other for other in entries if other.call == call])
            if self._standing(same):
                return entries
            own = await self._of(tenant, [other for other in entries if other.owner == entry.owner])
            await self._refuse_if_denied(request, stored, own)
            entries = self._with_room(tenant, own, entries)
            if written is None:  # before the entry, so that no entry is without its records
                spent = [held.record.id for held in same if held.record.spent_at is not None]
                opened = request.model_copy(update={"repeats": spent[-1] if spent else None})
                await self.records.add(keys[1], stored)
                written = await self.records.add(keys[0], opened.with_its_event(now))
            is_listed = True
            return [*entries, entry]

        try:
            await self.index.change(tenant, listed)
        finally:
            for key in keys if written and not is_listed else ():
                await self.records.discard(key)
        self.has_news.set()
        return written if is_listed else None

    async def replace(self, held: HeldRequest, **changes: object) -> HeldRequest | None:
        """Store a request with these changes. Returns None if someone else changed it first."""
        now, old = self.runtime.clock(), held.record
        new = old.model_copy(update=changes).with_its_event(now)
        replaced = await self.records.replace(held, new)
        if replaced and (new.events, new.spent_at) != (old.events, old.spent_at):
            with suppress(UnavailableError):  # the entry is due anyway when the request expires
                await self.index.change_entry(old.tenant, old.id, lambda own: own._replace(due=now))
            self.has_news.set()
        return replaced

    def audit(self, request: ApprovalRequest, outcome: str, **values: object) -> None:
        """Write the audit line for a change that no person's request has made."""
        who = request.requester
        self.runtime.audit.record(
            "approval",
            outcome=outcome,
            approval=request.id,
            tool=request.action,
            tenant=who.tenant,
            subject=who.subject,
            **name_field(None if who.name == who.subject else who.name),
            client=who.client,
            **values,
        )

    async def _of(self, tenant: str, entries: Sequence[IndexEntry]) -> list[HeldRequest]:
        """The unexpired requests that these entries name.

        Void answers are left in. To remove one changes the index, which `open` has locked.
        """
        now = self.runtime.clock()
        keys = (_key(tenant, "request", entry.id) for entry in entries if now < entry.expires_at)
        found = [await self.records.get(key, ApprovalRequest) for key in keys]
        return [held for held in found if held]

    def _standing(self, same: Sequence[HeldRequest]) -> HeldRequest | None:
        """Choose the request that stands for a call: a denied one first, then an approved one.

        A call has two requests if one was given back after its successor was opened.
        """
        now = self.runtime.clock()
        live = [held for held in same if now < held.record.expires_at]
        ranked = (
            held for status in _PRECEDENCE for held in live if held.record.status(now) == status
        )
        return next(ranked, None)

    async def _refuse_if_denied(
        self, new: ApprovalRequest, stored: StoredCall, own: Sequence[HeldRequest]
    ) -> None:
        """Raise DeniedError if an earlier request for the same call has been denied.

        A no holds for the values that were shown, also if 900 is now sent as "900".
        """
        for old in (held.record for held in own if held.record.denial):
            if (old.action, old.requester.client) != (new.action, new.requester.client):
                continue
            call = await self.call_of(old)
            if call and (call.address, call.digest) == (stored.address, stored.digest):
                until = in_iso(old.expires_at)
                raise DeniedError(f"the same call has been denied, and that holds until {until}")

    def _with_room(
        self, tenant: str, own: Sequence[HeldRequest], entries: list[IndexEntry]
    ) -> list[IndexEntry]:
        now = self.runtime.clock()
        # A request that expired early still counts, or a caller could open requests without end.
        if sum(held.record.status(now) not in ("denied", "spent") for held in own) >= OPEN_REQUESTS:
            raise DeniedError(
                f"you have {OPEN_REQUESTS} open requests already, which is the limit. Wait until "
                "one has been denied or used, or has expired"
            )
        if len(entries) >= TENANT_REQUESTS:  # a webhook that is down must not stop new requests
            entries = [entry for entry in entries if now < entry.expires_at]
        if len(entries) >= TENANT_REQUESTS:
            logger.error("tenant %r has %d open requests for approval", tenant, len(entries))
            raise DeniedError("your organisation has too many open requests. Try again later")
        return entries

    async def _void_answers(self, request: ApprovalRequest) -> list[Answer]:
        """The answers that no longer count, such as those of people who have been revoked.

        A no stands whatever becomes of the person who said it.
        """
        if request.status(self.runtime.clock()) not in ("pending", "approved"):
            return []
        return [answer for answer in request.answers if not await self._stands(answer)]

    async def _stands(self, answer: Answer) -> bool:
        settings, verified = self.runtime.serving().settings, answer.sign_in.verified()
        try:
            check_tenant(settings, answer.sign_in)
            revocations = self.runtime.resolver.revocations
            mark = await revocations.check(verified, Watch.of(verified), answer.at)
        except TokenRejectedError:
            return False
        # Past max_token_age, the record of a revocation could be gone.
        is_recent = (
            self.runtime.clock() - answer.at < settings.tenants[answer.sign_in.tenant].max_token_age
        )
        return is_recent and (mark == answer.claims_mark or not any(mark))


def _key(tenant: str, part: str, id_: str) -> str:
    return key_of("approval", tenant, part, id_)
