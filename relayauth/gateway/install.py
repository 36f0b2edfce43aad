"""Puts the relay into a protected server."""

from functools import wraps
from typing import Any

import mcp_types as types
from fastmcp import FastMCP
from mcp import MCPError
from starlette.routing import Route

from relayauth.gateway.entrance.endpoint import Endpoint
from relayauth.gateway.entrance.sessions import LegacySessions
from relayauth.gateway.provider import Outages, Upstreams
from relayauth.gateway.relay.middleware import Relay
from relayauth.guard.runtime import Runtime
from relayauth.hooks.server import completion_handler, sdk_server
from relayauth.hooks.sessions import transport_behind


def install_relay(runtime: Runtime, upstreams: Upstreams) -> None:
    server = runtime.server
    server.add_transform(Outages(upstreams))
    sessions = LegacySessions()
    sdk_server(server).middleware += (sessions, Relay(runtime, upstreams))
    runtime.relays_tasks = True
    _declare_what_upstreams_may_have(server)
    _put_the_endpoint_first(server, sessions)


def _declare_what_upstreams_may_have(server: FastMCP[Any]) -> None:
    """Add handlers for subscriptions and completions, so that the server declares both.

    A server declares a capability only if it has a handler. These handlers get only the requests
    that are not for an upstream.
    """

    async def subscribe(_ctx: object, _params: object) -> types.EmptyResult:
        raise MCPError(types.INVALID_PARAMS, "This resource has no subscriptions")

    async def unsubscribe(_ctx: object, _params: object) -> types.EmptyResult:
        return types.EmptyResult()

    async def complete(_reference: object, _argument: object, _context: object) -> None:
        return None

    low = sdk_server(server)
    if low.get_request_handler("resources/subscribe") is None:
        low.add_request_handler("resources/subscribe", types.SubscribeRequestParams, subscribe)
    if low.get_request_handler("resources/unsubscribe") is None:
        low.add_request_handler(
            "resources/unsubscribe", types.UnsubscribeRequestParams, unsubscribe
        )
    if completion_handler(server) is None:
        server.add_completion_handler(complete)


def _put_the_endpoint_first(server: FastMCP[Any], sessions: LegacySessions) -> None:
    """Put the gateway's Endpoint right before the SDK's transport in each app that is built.

    It is therefore behind any ASGI middleware of the app's own.
    """
    build = server.http_app

    @wraps(build)
    def http_app(*args: Any, **kwargs: Any) -> Any:
        app = build(*args, **kwargs)
        for route in app.routes:
            if isinstance(route, Route) and route.path == app.state.path:
                route.app = Endpoint(server, sessions, route.app, transport_behind(route))
        return app

    vars(server)["http_app"] = http_app
