"""The sessions that are kept open with all upstreams together, each of which holds a socket."""

from collections import defaultdict
from collections.abc import Hashable

from relayauth.gateway.sessions.link import Link


class KeptLinks:
    """Limits how many sessions are kept open with all upstreams together.

    When there are too many, the owner that has the most gives up the one that it can best spare.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._by_owner: dict[Hashable, set[Link]] = defaultdict(set)

    def add(self, link: Link, owner: Hashable) -> None:
        while sum(map(len, self._by_owner.values())) >= self._size:
            largest = max(self._by_owner, key=lambda holder: len(self._by_owner[holder]))
            spared = min(self._by_owner[largest], key=_worth)
            spared.retire()
            self._discard(spared, largest)
        self._by_owner[owner].add(link)
        link.task.add_done_callback(lambda _task: self._discard(link, owner))

    def _discard(self, link: Link, owner: Hashable) -> None:
        self._by_owner[owner].discard(link)
        if not self._by_owner[owner]:
            del self._by_owner[owner]


def _worth(link: Link) -> tuple[bool, bool, float]:
    return not link.is_retired, not link.is_idle, link.last_used
