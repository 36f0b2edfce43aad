"""An upstream's news of changed resources and lists, carried to the clients that wait for it.

The guard has judged each URI before it gets here.
"""

import asyncio
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import mcp_types as types
from mcp import MCPError
from mcp.server.connection import Connection
from mcp.server.context import ServerRequestContext
from mcp.server.subscriptions import ListenHandler, SubscriptionBus
from mcp.shared.subscriptions import ServerEvent, event_from_wire

from relayauth.gateway.failure import UpstreamError
from relayauth.gateway.relay.client import Client, abilities_of, requester_for
from relayauth.gateway.sessions.connections import Connections
from relayauth.gateway.sessions.link import Link
from relayauth.gateway.sessions.messages import Members
from relayauth.gateway.sessions.subscriptions import Watcher
from relayauth.guard.request import current_request
from relayauth.hooks.sessions import connection_of

_LONGEST_URI = 4096
_SECONDS_TO_TELL = 2
_MOST_WAITING = 1000
_STATE_KEY = "relayauth.watchers"


async def subscribe(connections: Connections, uri: str, client: Client) -> None:
    """For a legacy client's `resources/subscribe`. Raises MCPError or UpstreamError."""
    if len(uri) > _LONGEST_URI:
        raise UpstreamError(f"A subscription's URI is over the limit of {_LONGEST_URI} characters")
    requester = requester_for(current_request(), abilities_of(client.session))
    session = connection_of(client.session)
    with await connections.lease(requester) as lease:
        watcher = Watcher(_telling(session, lease.link), {uri})
        await lease.link.subscriptions.add(watcher)
    _hold(session, uri, lease.link, watcher)
    if not watcher.uris:
        unsubscribe(uri, client)
        raise watcher.refusal or MCPError(types.INVALID_PARAMS, "This resource has no updates")


def unsubscribe(uri: str, client: Client) -> bool:
    """Whether there was such a subscription. The upstream is told later, and never waited for."""
    return _let_go(connection_of(client.session), uri)


def tell_of_its_sessions_news(client: Client, link: Link) -> None:
    """A legacy session with an upstream is one person's, so their legacy client gets its news."""
    session = connection_of(client.session)
    held = session.state.get(_STATE_KEY, {}).get((link.label, link.abilities))
    if not link.is_process and session.has_standalone_channel and not (held and held[0] is link):
        watcher = Watcher(_telling(session, link), owns_the_session=True)
        link.subscriptions.keep(watcher)
        _hold(session, (link.label, link.abilities), link, watcher)


def _hold(session: Connection, key: object, link: Link, watcher: Watcher) -> None:
    """Until the client's session ends, or another watcher is held under the same key."""
    if _STATE_KEY not in session.state:
        held = session.state[_STATE_KEY] = {}
        session.exit_stack.callback(lambda: [_let_go(session, key) for key in list(held)])
    _let_go(session, key)
    session.state[_STATE_KEY][key] = link, watcher


def _let_go(session: Connection, key: object) -> bool:
    if held := session.state.get(_STATE_KEY, {}).pop(key, None):
        link, watcher = held
        link.subscriptions.remove(watcher)
    return held is not None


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

    def __init__(self, servers_bus: SubscriptionBus, client: Client) -> None:
        super().__init__()
        self._servers_bus = servers_bus
        self._requester = requester_for(current_request(), abilities_of(client.session))
        self._handler = ListenHandler(self)
        self._early: set[ServerEvent] = set()
        self._listener: Callable[[ServerEvent], None] = self._early.add
        self._has_a_gap = False

    async def watch(self, connections: Connections, uris: set[str], *, lists: bool) -> set[str]:
        """The URIs whose updates will come. `lists` is for lists that are this caller's own."""
        watcher = Watcher(self._tell, {uri for uri in uris if len(uri) <= _LONGEST_URI}, lists)
        try:
            with await connections.lease(self._requester) as lease:
                await lease.link.subscriptions.add(watcher)
                self.callback(lease.link.subscriptions.remove, watcher)
                if lists:
                    lease.link.subscriptions.follow_lists()
                    await lease.link.subscriptions.settled()
        except UpstreamError as error:
            error.logged()
            return set()
        if watcher.uris or lists:
            watcher.on_gap = self._end
        return watcher.uris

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

    def _tell(self, method: str, params: Members) -> None:
        if event := event_from_wire(method, params):
            self._listener(event)

    def _end(self) -> None:
        """MCP has no replay. A client whose stream ends listens again, and reads anew."""
        self._has_a_gap = True
        self._handler.close()
