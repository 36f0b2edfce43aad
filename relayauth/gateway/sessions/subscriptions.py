"""The changes that one session is told of: to the upstream's lists, and to its resources.

A legacy upstream is asked with `resources/subscribe`, and announces its lists unasked. A modern one
gets a single `subscriptions/listen` for all watchers, which is replaced when they want more.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from mcp import MCPError

from relayauth.gateway.failure import UpstreamError
from relayauth.gateway.sessions.exchange import Exchange
from relayauth.gateway.sessions.messages import Members, Notification, Question

if TYPE_CHECKING:
    from relayauth.gateway.sessions.link import Link

RESOURCE_UPDATED = "notifications/resources/updated"

_LISTS = ("tools", "prompts", "resources")
_LIST_CHANGES = frozenset(f"notifications/{kind}/list_changed" for kind in _LISTS)
_ELICITATION_COMPLETE = "notifications/elicitation/complete"
_MOST_URIS = 10_000
_RENEW_SECONDS = 300
"""A stream that has died in silence is replaced after this time at the latest."""
_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 1, 30


@dataclass(eq=False)
class Watcher:
    """A client's stream or session that waits for news. It is told of `uris` alone."""

    tell: Callable[[str, Members], None]
    """Takes a notification's method and params."""
    uris: set[str] = field(default_factory=set)
    owns_the_session: bool = False
    """If so, it is told of changed lists and of finished elicitations too."""
    on_gap: Callable[[], None] = lambda: None
    """Called when news may be missed from now on."""
    refusal: MCPError | None = None
    """Why the upstream did not take one of the URIs."""


class Subscriptions:
    def __init__(self, link: "Link") -> None:
        self._link = link
        self._watchers: set[Watcher] = set()
        self._by_uri: dict[str, set[Watcher]] = defaultdict(set)
        self._subscribed: set[str] = set()
        self._changing = asyncio.Lock()
        self._wants_lists = False
        self._stream: asyncio.Task[None] | None = None

    @property
    def has_watchers(self) -> bool:
        return bool(self._by_uri)

    async def add(self, watcher: Watcher) -> None:
        """The URIs that the upstream does not take are removed from the watcher's."""
        if len(self._by_uri.keys() | watcher.uris) > _MOST_URIS:
            raise UpstreamError(f"There are {_MOST_URIS} subscriptions already")
        self.keep(watcher)
        try:
            if watcher.uris:
                async with self._changing:
                    await self._subscribe(watcher)
        except BaseException:
            self.remove(watcher)
            raise
        for uri in watcher.uris - self._subscribed:
            self._forget(watcher, uri)
        watcher.uris &= self._subscribed

    def keep(self, watcher: Watcher) -> None:
        """For a watcher that needs nothing to be asked of the upstream."""
        self._watchers.add(watcher)
        for uri in watcher.uris:
            self._by_uri[uri].add(watcher)

    def remove(self, watcher: Watcher) -> None:
        self._watchers.discard(watcher)
        for uri in watcher.uris:
            self._forget(watcher, uri)
        if not self._link.is_retired and watcher.uris - self._by_uri.keys():
            self._link.background.start(self._unsubscribe())

    def follow_lists(self) -> None:
        """From now on a modern upstream announces its changed lists too, if it can."""
        if self._link.is_modern and not self._wants_lists:
            self._wants_lists = True
            if self._filter():
                self._link.background.start(self._listen_until_it_works(has_a_gap=False))

    async def settled(self) -> None:
        """Waits until the upstream has acknowledged what it has been asked so far."""
        await asyncio.sleep(0)
        async with self._changing:
            pass

    def take(self, notification: Notification) -> bool:
        """False for a notification of another kind. Only what is named here is passed on."""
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
        for watcher in list(self._watchers):
            watcher.on_gap()

    def _tell_the_owners(self, method: str, params: Members) -> None:
        for watcher in list(self._watchers):
            if watcher.owns_the_session:
                watcher.tell(method, params)

    def _forget(self, watcher: Watcher, uri: str) -> None:
        self._by_uri[uri].discard(watcher)
        if not self._by_uri[uri]:
            del self._by_uri[uri]

    async def _subscribe(self, watcher: Watcher) -> None:
        if not (new := sorted(watcher.uris - self._subscribed)):
            return
        if self._link.is_modern:
            try:
                await self._listen()
            except MCPError as error:
                watcher.refusal = error
            return
        deadline = self._deadline()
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

    def _filter(self) -> Members:
        wanted: Members = {"resourceSubscriptions": sorted(self._by_uri)} if self._by_uri else {}
        for kind in _LISTS if self._wants_lists else ():
            declared = self._link.capabilities.get(kind)
            if isinstance(declared, dict) and declared.get("listChanged"):
                wanted[f"{kind}ListChanged"] = True
        return wanted

    async def _listen(self) -> None:
        """The new stream is acknowledged before the old one ends, so that nothing is missed."""
        stream, taken = None, []
        if wanted := self._filter():
            exchange = self._link.send("subscriptions/listen", {"notifications": wanted})
            try:
                taken = await self._acknowledged(exchange)
            except BaseException:
                self._link.finish(exchange)
                raise
            stream = self._link.background.start(self._keep_listening(exchange))
            stream.add_done_callback(lambda _task: self._link.finish(exchange))
        old, self._stream, self._subscribed = self._stream, stream, set(taken)
        if old and old is not asyncio.current_task():
            old.cancel()

    async def _acknowledged(self, exchange: Exchange) -> list[str]:
        """The URIs that the upstream has agreed to."""
        deadline = self._deadline()
        while True:
            match event := await exchange.next(deadline):
                case Notification("notifications/subscriptions/acknowledged", params):
                    agreed = params.get("notifications")
                    uris = agreed.get("resourceSubscriptions") if isinstance(agreed, dict) else None
                    listed = uris if isinstance(uris, list) else []
                    return [uri for uri in listed if isinstance(uri, str)]
                case None | Notification() | Question():
                    pass
                case _:
                    self._link.result_of(exchange, event)
                    return []

    async def _keep_listening(self, exchange: Exchange) -> None:
        renew_at = asyncio.get_running_loop().time() + _RENEW_SECONDS
        with suppress(TimeoutError):
            while not exchange.has_ended:
                await exchange.next(renew_at)
        if exchange.has_ended:
            self._subscribed = set()
            self.end()
            await asyncio.sleep(_RETRY_SECONDS)
        await self._listen_until_it_works(has_a_gap=exchange.has_ended)

    async def _listen_until_it_works(self, *, has_a_gap: bool) -> None:
        pause = _RETRY_SECONDS
        while True:
            try:
                async with self._changing:
                    await self._listen()
                break
            except MCPError:
                return  # it offers no such stream
            except (UpstreamError, TimeoutError):
                await asyncio.sleep(pause)
                pause, has_a_gap = min(2 * pause, _LONGEST_RETRY_SECONDS), True
        if has_a_gap and self._wants_lists:
            self._link.owner.lists_may_have_changed()

    def _deadline(self) -> float:
        return asyncio.get_running_loop().time() + self._link.timeout
