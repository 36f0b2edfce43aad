"""Counting the requests that wait for a person, for the metric `relayauth.approvals.waiting`."""

from collections.abc import Mapping, Sequence

from relayauth.approvals.index import IndexEntry
from relayauth.approvals.requests import Requests


class WaitingRequests:
    """Counts the requests that wait for a person.

    A request's entry in the index changes whenever its status does. So a request is read from the
    store only when its entry differs from the one seen last.
    """

    def __init__(self, requests: Requests) -> None:
        self._requests = requests
        self._is_pending: dict[IndexEntry, bool] = {}

    async def count(self, entries: Mapping[str, Sequence[IndexEntry]]) -> dict[str, int]:
        """How many requests are pending, by tenant.

        `entries` has each tenant's list in the index.
        """
        now, counts = self._requests.runtime.clock(), dict.fromkeys(entries, 0)
        seen: dict[IndexEntry, bool] = {}
        for tenant, listed in entries.items():
            for entry in (entry for entry in listed if now < entry.expires_at):
                is_pending = self._is_pending.get(entry)
                if is_pending is None:
                    is_pending = await self._requests.is_pending(tenant, entry.id)
                seen[entry] = is_pending
                counts[tenant] += is_pending
        self._is_pending = seen
        return counts
