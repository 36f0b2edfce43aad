"""Putting the relay into a protected server."""

import inspect
from functools import wraps
from typing import Any

import mcp_types as types
from fastmcp import FastMCP
from mcp import MCPError
from starlette.routing import Route

from relayauth.gateway.provider import Outages, Upstreams
from relayauth.gateway.relay.middleware import Relay
from relayauth.gateway.relay.verbatim import with_verbatim_parts
from relayauth.guard.runtime import Runtime
from relayauth.hooks.server import completion_handler, sdk_server


def install_relay(runtime: Runtime, upstreams: Upstreams) -> None:
    server = runtime.server
    server.add_transform(Outages(upstreams))
    sdk_server(server).middleware.append(Relay(runtime, upstreams))
    runtime.relays_tasks = True
    _declare_what_upstreams_may_have(server)
    _write_results_verbatim(server)


def _declare_what_upstreams_may_have(server: FastMCP[Any]) -> None:
    """A server declares a capability if it has a handler. These get what is no upstream's."""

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


def _write_results_verbatim(server: FastMCP[Any]) -> None:
    build = server.http_app

    @wraps(build)
    def http_app(*args: Any, **kwargs: Any) -> Any:
        app = build(*args, **kwargs)
        # An event store replays what the SDK has written, so that must be the result itself.
        if inspect.signature(build).bind(*args, **kwargs).arguments.get("event_store") is None:
            for route in app.routes:
                if isinstance(route, Route) and route.path == app.state.path:
                    route.app = with_verbatim_parts(route.app)
        return app

    vars(server)["http_app"] = http_app
