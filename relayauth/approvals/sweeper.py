"""The work that no request waits for: announcing events, noting expiry, and tidying the index.

What is due is in the store, so any replica takes over from one that has stopped.
"""

import asyncio
import logging
from contextlib import suppress

from relayauth.approvals.index import IndexEntry
from relayauth.approvals.records import ApprovalRequest
from relayauth.approvals.requests import Requests
from relayauth.approvals.waiting import WaitingRequests
from relayauth.approvals.webhook import announce
from relayauth.audit.telemetry import has_meter_provider, set_waiting_approvals
from relayauth.repeats import outages

logger = logging.getLogger("relayauth")

RETRY_AFTER = (1, 5, 30, 120, 600, 1800, 3600, 7200, 14400)
"""The seconds between the attempts to send one event."""

_LOOKS_EVERY = 2.0
_LEASE = 120
_AT_ONCE = 32
_SPENT_IS_LISTED_FOR = 300
"""For how many seconds a spent request stays listed. In that time, a new request for the same call
is marked as a repeat."""


class Sweeper:
    """The background task that sends webhooks, notes expiry and removes finished requests."""

    def __init__(self, requests: Requests) -> None:
        self._requests = requests
        self._runtime = requests.runtime
        self._waiting = WaitingRequests(requests)
        self._under_way: dict[str, asyncio.Task[None]] = {}

    async def run(self) -> None:
        has_news = self._requests.has_news = asyncio.Event()  # a server may start on another loop
        try:
            while True:
                has_news.clear()
                try:
                    await self._begin_what_is_due()
                except Exception as error:  # nothing may end this, or no event would be sent
                    outages.warning("requests for approval cannot be swept: %s", error)
                with suppress(TimeoutError):
                    async with asyncio.timeout(_LOOKS_EVERY):
                        await has_news.wait()
        finally:
            under_way = list(self._under_way.values())
            for task in under_way:
                task.cancel()
            await asyncio.gather(*under_way, return_exceptions=True)

    async def _begin_what_is_due(self) -> None:
        tenants, now = list(self._runtime.serving().settings.tenants), self._runtime.clock()
        lists = await self._requests.index.read_each(tenants) if tenants else []
        due = [
            (entry.due, tenant, entry.id)
            for tenant, entries in zip(tenants, lists, strict=True)
            for entry in entries
            if entry.due <= now and entry.id not in self._under_way
        ]
        for _, tenant, id_ in sorted(due)[: _AT_ONCE - len(self._under_way)]:
            self._under_way[id_] = asyncio.create_task(self._look_after(tenant, id_))
        if has_meter_provider():
            set_waiting_approvals(await self._waiting.count(dict(zip(tenants, lists, strict=True))))

    async def _look_after(self, tenant: str, id_: str) -> None:
        index, leased = self._requests.index, None

        def lease(entry: IndexEntry) -> IndexEntry:
            nonlocal leased
            now = self._runtime.clock()
            leased = entry._replace(due=now + _LEASE) if entry.due <= now else None
            return leased or entry

        try:
            await index.change_entry(tenant, id_, lease)
            if (taken := leased) is not None:
                done = await self._swept(tenant, taken)
                await index.change_entry(tenant, id_, lambda present: _merged(taken, done, present))
                self._requests.has_news.set()
        except Exception as error:  # the lease runs out, and the request is looked at again
            outages.warning("a request for approval cannot be swept: %s", error)
        finally:
            del self._under_way[id_]

    async def _swept(self, tenant: str, entry: IndexEntry) -> IndexEntry | None:
        """The entry as it is to be from now on; None if it is no longer needed."""
        if (held := await self._requests.get(tenant, entry.id)) is None:
            return None
        request, now = held.record, self._runtime.clock()
        if request.status(now) == "expired" and request.events[-1].status != "expired":
            self._runtime.audit.check_writable()
            if await self._requests.replace(held):
                self._requests.audit(request, "expired")
            return entry._replace(due=now)
        entry = await self._announced(request, entry)
        now, needed_until = self._runtime.clock(), entry.expires_at
        if entry.attempts:
            retry_at = now + RETRY_AFTER[entry.attempts - 1]
            return entry._replace(
                due=min(retry_at, needed_until) if now < needed_until else retry_at
            )
        if request.spent_at is not None:
            needed_until = request.spent_at + _SPENT_IS_LISTED_FOR
        is_over = request.spent_at is not None or request.events[-1].status in ("denied", "expired")
        return None if is_over and now >= needed_until else entry._replace(due=needed_until)

    async def _announced(self, request: ApprovalRequest, entry: IndexEntry) -> IndexEntry:
        """Send the request's events that have not been announced, and note that in its entry.

        Events go out in their order, so one that fails holds back the later ones.
        """
        notify = self._requests.options.notify
        for number in range(entry.announced, len(request.events)):
            failure = await announce(self._requests, notify, request, number) if notify else None
            if failure and entry.attempts < len(RETRY_AFTER):
                outages.warning("approvals.notify: %s; it will be tried again", failure)
                return entry._replace(attempts=entry.attempts + 1)
            if failure:
                logger.error(
                    "approvals.notify: %s; an event of %s is given up", failure, request.id
                )
            entry = entry._replace(announced=number + 1, attempts=0)
        return entry


def _merged(taken: IndexEntry, done: IndexEntry | None, present: IndexEntry) -> IndexEntry | None:
    """The entry to store after a sweep. If the request changed during the sweep, it stays due."""
    if present.due == taken.due:
        return done
    return present._replace(announced=max(present.announced, done.announced if done else 0))
