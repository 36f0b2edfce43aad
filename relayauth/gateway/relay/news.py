"""Carries an upstream's news of changed resources and lists to the clients that wait for it.

The guard has judged each URI before it gets here.
"""

import asyncio
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import mcp_types as types
from mcp import MCPError
from mcp.server.connection import Connection
from mcp.server.context import ServerRequestContext
from mcp.server.subscriptions import ListenHandler, SubscriptionBus
from mcp.shared.subscriptions import ServerEvent, event_from_wire

from relayauth.gateway.failure import UpstreamError
from relayauth.gateway.relay.client import CallingClient, abilities_of, requester_for
from relayauth.gateway.sessions.connections import Connections, OnBehalfOf
from relayauth.gateway.sessions.link import Link
from relayauth.gateway.sessions.messages import Members
from relayauth.gateway.sessions.subscriptions import Watcher
from relayauth.gateway.sessions.transport import LASTING_SECONDS, pauses
from relayauth.guard.request import current_request
from relayauth.hooks.sessions import connection_of

_LONGEST_URI = 4096
_SECONDS_TO_TELL = 2
_MOST_WAITING = 1000
_STATE_KEY = "relayauth.watchers"


async def subscribe(
    connections: Connections, uri: str, sent_uri: str, client: CallingClient
) -> None:
    """Serve a legacy client's `resources/subscribe`. Raises MCPError or UpstreamError."""
    if len(uri) > _LONGEST_URI:
        raise UpstreamError(f"A subscription's URI is over the limit of {_LONGEST_URI} characters")
    requester = requester_for(current_request(), abilities_of(client.session))
    session = connection_of(client.session)
    subscription = _Subscription(connections, requester, session, uri, sent_uri)
    await subscription.begin()
    _hold(session, uri, subscription.end)


class _Subscription:
    """A legacy client's subscription to one resource of an upstream.

    A legacy client cannot be told of a gap, so the subscription is renewed for it.
    """

    def __init__(
        self,
        connections: Connections,
        requester: OnBehalfOf,
        session: Connection,
        uri: str,
        sent_uri: str,
    ) -> None:
        self._connections = connections
        self._requester = requester
        self._session = session
        self._uri, self._sent_uri = uri, sent_uri
        self._waits, self._began = pauses(), 0.0
        self._stop: Callable[[], object] = lambda: None

    async def begin(self) -> None:
        with await self._connections.lease(self._requester) as lease:
            tell = _telling(self._session, lease.link)
            watcher = Watcher(
                lambda method, _params: tell(method, {"uri": self._uri}),
                self._requester.tenant,
                {self._sent_uri},
            )
            await lease.link.subscriptions.add(watcher, lease.deadline)
        self._began = asyncio.get_running_loop().time()
        self._stop = partial(lease.link.subscriptions.remove, watcher)
        if not watcher.uris:
            self._stop()
            raise watcher.refusal or MCPError(types.INVALID_PARAMS, "This resource has no updates")
        # With credentials of the caller's own it is not renewed: their token may have ended since.
        if not self._connections.service_headers.needs_a_caller:
            watcher.on_gap = self._renew_later

    def end(self) -> None:
        self._stop()

    def _renew_later(self) -> None:
        if asyncio.get_running_loop().time() - self._began > LASTING_SECONDS:
            self._waits = pauses()
        self._stop = self._connections.background.start(self._renew()).cancel

    async def _renew(self) -> None:
        renewing = self._stop
        while True:
            await asyncio.sleep(next(self._waits))
            try:
                return await self.begin()
            except (MCPError, UpstreamError):
                self._stop = renewing


def unsubscribe(uri: str, client: CallingClient) -> bool:
    """End a legacy client's subscription, and return whether there was one.

    The upstream is told later, and is never waited for.
    """
    return _let_go(connection_of(client.session), uri)


def tell_of_its_sessions_news(client: CallingClient, link: Link) -> None:
    """Pass the news of a legacy session with an upstream on to a legacy client.

    Such a session is one person's, so all its news is for their client.
    """
    session, key = connection_of(client.session), (link.id,)
    is_new = key not in session.state.get(_STATE_KEY, ())
    if is_new and not link.is_process and session.has_standalone_channel:
        watcher = Watcher(_telling(session, link), owns_the_session=True)
        watcher.on_gap = lambda: session.state[_STATE_KEY].pop(key, None)
        link.subscriptions.keep(watcher)
        _hold(session, key, partial(link.subscriptions.remove, watcher))


def _hold(session: Connection, key: object, end: Callable[[], None]) -> None:
    """Keep `end` under a key in the client's session, to be called later.

    It is called when the session ends, or when something else is held under this key.
    """
    if _STATE_KEY not in session.state:
        held = session.state[_STATE_KEY] = {}
        session.exit_stack.callback(lambda: [_let_go(session, key) for key in list(held)])
    _let_go(session, key)
    session.state[_STATE_KEY][key] = end


def _let_go(session: Connection, key: object) -> bool:
    if end := session.state.get(_STATE_KEY, {}).pop(key, None):
        end()
    return end is not None


def _telling(session: Connection, link: Link) -> Callable[[str, Members], None]:
    waiting: set[str] = set()

    async def notify(key: str, method: str, params: Members) -> None:
        try:
            with suppress(Exception):  # a session that is gone or stuck costs only itself
                async with asyncio.timeout(_SECONDS_TO_TELL):
                    await session.notify(method, params or None)
        finally:
            waiting.discard(key)

    def tell(method: str, params: Members) -> None:
        if (key := f"{method} {params}") not in waiting and len(waiting) < _MOST_WAITING:
            waiting.add(key)
            link.background.start(notify(key, method, params))

    return tell


class Listening(ExitStack):
    """One `subscriptions/listen` of a modern client.

    It is a bus of its own, since an update under one caller's credentials is no news for another.
    """

    def __init__(self, servers_bus: SubscriptionBus, client: CallingClient) -> None:
        super().__init__()
        self._servers_bus = servers_bus
        self._requester = requester_for(current_request(), abilities_of(client.session))
        self._handler = ListenHandler(self)
        self._early: set[ServerEvent] = set()
        self._listener: Callable[[ServerEvent], None] = self._early.add
        self._has_a_gap = False

    async def watch(
        self, connections: Connections, uris: dict[str, set[str]], *, lists: bool
    ) -> set[str]:
        """Subscribe at one upstream, and return the client's URIs whose updates will come.

        `uris` has the client's URIs under each URI that the upstream is to be sent. `lists` asks
        also for changes to lists that are this caller's own.
        """

        def tell(method: str, params: Members) -> None:
            spellings = [{"uri": uri} for uri in uris[params["uri"]]] if "uri" in params else [{}]
            for event in filter(None, (event_from_wire(method, told) for told in spellings)):
                self._listener(event)

        short = {uri for uri in uris if len(uri) <= _LONGEST_URI}
        watcher = Watcher(tell, self._requester.tenant, short, lists)
        try:
            with await connections.lease(self._requester) as lease:
                subscriptions = lease.link.subscriptions
                await subscriptions.add(watcher, lease.deadline)
                self.callback(subscriptions.remove, watcher)
                if watcher.uris or lists:
                    watcher.on_gap = self._end
                if lists:
                    subscriptions.follow_lists()
                    await subscriptions.settled(lease.deadline)
        except UpstreamError as error:
            error.logged()
            return set()
        return {uri for sent in watcher.uris for uri in uris[sent]}

    async def serve(
        self, ctx: ServerRequestContext[Any, Any], params: types.SubscriptionsListenRequestParams
    ) -> types.SubscriptionsListenResult:
        return await self._handler(ctx, params)

    async def publish(self, event: ServerEvent) -> None:
        self._listener(event)

    def subscribe(self, listener: Callable[[ServerEvent], None]) -> Callable[[], None]:
        self._listener = listener
        for event in self._early:
            listener(event)
        if self._has_a_gap:
            asyncio.get_running_loop().call_soon(self._handler.close)
        return self._servers_bus.subscribe(listener)

    def _end(self) -> None:
        """End the client's stream, after a gap in an upstream's news.

        MCP has no replay. A client whose stream ends listens again, and reads anew.
        """
        self._has_a_gap = True
        self._handler.close()
