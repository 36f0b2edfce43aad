"""The changes that one session is told of: to the upstream's lists, and to its resources.

A legacy upstream is asked with `resources/subscribe`, and announces its lists unasked. A modern one
gets a single `subscriptions/listen` for all watchers, which is replaced when they want more.

One rule holds throughout: a watcher gets the updates of all its URIs, or else it is removed and
told of the gap. What to do then is for its owner to say.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from mcp import MCPError
from mcp_types import METHOD_NOT_FOUND

from relayauth.gateway.failure import UpstreamError
from relayauth.gateway.sessions.exchange import Exchange
from relayauth.gateway.sessions.messages import Members, Notification, UpstreamQuestion
from relayauth.gateway.sessions.transport import LASTING_SECONDS, pauses

if TYPE_CHECKING:
    from relayauth.gateway.sessions.link import Link

RESOURCE_UPDATED = "notifications/resources/updated"
RENEW_SECONDS = 300.0
"""A stream that has died in silence is replaced after this time at the latest."""

_LISTS = ("tools", "prompts", "resources")
_LIST_CHANGES = frozenset(f"notifications/{kind}/list_changed" for kind in _LISTS)
_ELICITATION_COMPLETE = "notifications/elicitation/complete"
_URIS_OF_A_TENANT = 10_000


@dataclass(eq=False)
class Watcher:
    """A client's stream or session that waits for news. It is told of `uris` alone."""

    tell: Callable[[str, Members], None]
    """Called with the method and the params of each notification for this watcher."""
    tenant: str | None = None
    uris: set[str] = field(default_factory=set)
    owns_the_session: bool = False
    """Whether the session is the watcher's own. It then hears of lists and elicitations too."""
    on_gap: Callable[[], None] = lambda: None
    refusal: MCPError | None = None
    """Why the upstream did not take one of the URIs."""


class Subscriptions:
    """The watchers of one session, and the subscriptions that the upstream holds for them."""

    def __init__(self, link: "Link") -> None:
        self._link = link
        self._watchers: set[Watcher] = set()
        """The watchers whose URIs the upstream has agreed to."""
        self._by_uri: dict[str, set[Watcher]] = defaultdict(set)
        """The watchers of each URI, with those that are still being added."""
        self._held: dict[str | None, int] = defaultdict(int)
        self._subscribed: set[str] = set()
        self._changing = asyncio.Lock()
        self._stream: asyncio.Task[None] | None = None
        self._follower: asyncio.Task[None] | None = None

    @property
    def has_watchers(self) -> bool:
        return bool(self._by_uri)

    async def add(self, watcher: Watcher, deadline: float) -> None:
        """Add a watcher, and subscribe to its URIs at the upstream.

        The URIs that the upstream does not take are removed from the watcher's.
        """
        if self._held[watcher.tenant] + len(watcher.uris) > _URIS_OF_A_TENANT:
            raise UpstreamError(f"There are {_URIS_OF_A_TENANT} subscriptions already")
        self._held[watcher.tenant] += len(watcher.uris)
        for uri in watcher.uris:
            self._by_uri[uri].add(watcher)
        try:
            async with asyncio.timeout_at(deadline), self._changing:
                await self._subscribe(watcher, deadline)
        except BaseException:
            self.remove(watcher)
            raise
        self._forget(watcher, watcher.uris - self._subscribed)
        self.keep(watcher)

    def keep(self, watcher: Watcher) -> None:
        """Add a watcher that needs nothing more to be asked of the upstream."""
        self._watchers.add(watcher)

    def remove(self, watcher: Watcher) -> None:
        self._watchers.discard(watcher)
        uris = set(watcher.uris)
        self._forget(watcher, uris)
        if not self._link.is_retired and any(self._is_unwanted(uri) for uri in uris):
            self._link.background.start(self._unsubscribe())

    def follow_lists(self) -> None:
        """Ask a modern upstream to announce its changed lists from now on, if it can."""
        if self._link.is_modern and self._follower is None and self._announced_lists():
            self._follower = self._link.background.start(self._follow_lists())

    async def settled(self, deadline: float) -> None:
        """Waits until the upstream has acknowledged what it has been asked so far."""
        await asyncio.sleep(0)
        async with asyncio.timeout_at(deadline), self._changing:
            pass

    def take(self, notification: Notification) -> bool:
        """Pass on a notification of news, and return False if it is of another kind.

        Only the params that are named here are passed on.
        """
        method, params = notification
        if method == RESOURCE_UPDATED:
            uri = params.get("uri")
            for watcher in list(self._by_uri.get(uri, ()) if isinstance(uri, str) else ()):
                watcher.tell(method, {"uri": uri})
        elif method in _LIST_CHANGES:
            self._link.owner.lists_changed()
            self._tell_the_owners(method, {})
        elif method == _ELICITATION_COMPLETE:
            self._tell_the_owners(method, {"elicitationId": params.get("elicitationId")})
        else:
            return False
        return True

    def end(self) -> None:
        """Tell every watcher of a gap, since nothing more will come on the present stream."""
        self._subscribed = set()
        self._tell_of_a_gap(self._watchers)

    def _tell_of_a_gap(self, watchers: Iterable[Watcher]) -> None:
        for watcher in list(watchers):
            self.remove(watcher)
            watcher.on_gap()

    def _tell_the_owners(self, method: str, params: Members) -> None:
        for watcher in list(self._watchers):
            if watcher.owns_the_session:
                watcher.tell(method, params)

    def _forget(self, watcher: Watcher, uris: set[str]) -> None:
        self._held[watcher.tenant] -= len(uris)
        watcher.uris -= uris
        for uri in uris:
            self._by_uri[uri].discard(watcher)
            if not self._by_uri[uri]:
                del self._by_uri[uri]

    def _is_unwanted(self, uri: str) -> bool:
        return uri in self._subscribed and uri not in self._by_uri

    async def _subscribe(self, watcher: Watcher, deadline: float) -> None:
        new = sorted(watcher.uris - self._subscribed)
        if new and self._link.is_modern:
            try:
                await self._listen()
            except MCPError as error:
                watcher.refusal = error
            return
        for uri in new:
            try:
                await self._link.request("resources/subscribe", {"uri": uri}, deadline)
                self._subscribed.add(uri)
            except MCPError as error:
                watcher.refusal = error

    async def _unsubscribe(self) -> None:
        with suppress(MCPError, UpstreamError, TimeoutError):
            async with self._changing:
                unwanted = self._subscribed - self._by_uri.keys()
                self._subscribed -= unwanted
                if not self._link.is_modern:
                    for params in ({"uri": uri} for uri in unwanted):
                        await self._link.request("resources/unsubscribe", params, self._deadline())
                elif unwanted:
                    await self._listen()

    def _announced_lists(self) -> Members:
        declared = {kind: self._link.capabilities.get(kind) for kind in _LISTS}
        return {
            f"{kind}ListChanged": True
            for kind, capability in declared.items()
            if isinstance(capability, dict) and capability.get("listChanged")
        }

    async def _listen(self) -> None:
        """Replace a modern upstream's stream with one for all that the watchers now want.

        The new stream is acknowledged before the old one ends, so that nothing is missed.
        """
        wanted = self._announced_lists() if self._follower else {}
        if self._by_uri:
            wanted["resourceSubscriptions"] = sorted(self._by_uri)
        stream, taken = None, []
        if wanted:
            exchange = self._link.send("subscriptions/listen", {"notifications": wanted})
            try:
                taken = await self._acknowledged(exchange)
            except BaseException:
                self._link.finish(exchange)
                raise
            stream = self._link.background.start(self._keep_listening(exchange))
            stream.add_done_callback(lambda _task: self._link.finish(exchange))
        old, self._stream, self._subscribed = self._stream, stream, set(taken)
        self._tell_of_a_gap(w for w in self._watchers if not w.uris <= self._subscribed)
        if old and old is not asyncio.current_task():
            old.cancel()

    async def _acknowledged(self, exchange: Exchange) -> list[str]:
        """Wait for a stream's acknowledgement, and return the URIs that the upstream agreed to."""
        deadline = self._deadline()
        while True:
            match event := await exchange.next(deadline):
                case Notification("notifications/subscriptions/acknowledged", params):
                    agreed = params.get("notifications")
                    uris = agreed.get("resourceSubscriptions") if isinstance(agreed, dict) else None
                    listed = uris if isinstance(uris, list) else []
                    return [uri for uri in listed if isinstance(uri, str)]
                case None | Notification() | UpstreamQuestion():
                    pass
                case _:
                    self._link.result_of(exchange, event)
                    return []

    async def _keep_listening(self, exchange: Exchange) -> None:
        """Read a stream until it ends or is replaced, and try to replace it now and then.

        If a new stream is refused, the old one stays.
        """
        while not exchange.has_ended:
            renew_at = asyncio.get_running_loop().time() + RENEW_SECONDS
            with suppress(TimeoutError):
                while not exchange.has_ended:
                    await exchange.next(renew_at)
            if not exchange.has_ended:
                with suppress(MCPError, UpstreamError, TimeoutError):
                    async with self._changing:
                        await self._listen()
                    return
        self._stream = None
        self.end()

    async def _follow_lists(self) -> None:
        """Keeps a stream open. After a time without one, the lists are asked for anew."""
        loop, waits, has_a_gap = asyncio.get_running_loop(), pauses(), False
        while True:
            try:
                async with self._changing:
                    await self._listen()
            except MCPError as error:
                if error.code == METHOD_NOT_FOUND:
                    return
            except (UpstreamError, TimeoutError):
                pass
            else:
                if has_a_gap:
                    self._link.owner.lists_may_have_changed()
                began = loop.time()
                while self._stream and not self._stream.done():
                    await asyncio.wait([self._stream])
                waits = pauses() if loop.time() - began > LASTING_SECONDS else waits
            has_a_gap = True
            await asyncio.sleep(next(waits))

    def _deadline(self) -> float:
        return asyncio.get_running_loop().time() + self._link.timeout
