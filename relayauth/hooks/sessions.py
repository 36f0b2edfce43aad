"""Hooks into the private parts of the MCP SDK's sessions."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import anyio
from fastmcp.server import context
from mcp.server.connection import Connection
from mcp.server.session import ServerSession
from mcp.server.streamable_http import StreamableHTTPServerTransport
from mcp.server.streamable_http_manager import StreamableHTTPSessionManager
from mcp.shared.dispatcher import DispatchContext
from starlette.routing import Route


def connection_of(session: ServerSession) -> Connection:
    """The connection behind a session.

    A session object lasts for one request, and later notifications need the connection.
    """
    return session._connection


def client_log_level(session: ServerSession) -> str | None:
    """The log level that the client has asked for, if any.

    `Context.log` applies that level, but wraps an upstream's data in a shape of its own.
    """
    return context._get_client_log_level(session)


def request_channel(session: ServerSession) -> DispatchContext[Any]:
    """The channel on which raw messages can be sent to the client during this request.

    A session sends only typed messages, which would drop what an upstream has added to them.
    """
    return session._request_outbound


def transport_behind(route: Route) -> Any:
    """FastMCP's app for the MCP route, which gets its `session_manager` when the server starts."""
    app: Any = route.endpoint
    while not hasattr(app, "session_manager"):
        app = app.app
    return app


def keeping_alive(
    manager: StreamableHTTPSessionManager, session_id: str | None
) -> AbstractContextManager[None] | None:
    """A context during which a session does not count as idle; None if the session has ended.

    The SDK ends a session in which it has seen no request for a while.
    """
    transport = manager._server_instances.get(session_id or "")
    if transport is None or transport.is_terminated:
        return None
    if (idle := transport.idle_scope) is None or transport._idle_timeout is None:
        return nullcontext()
    return None if idle.cancel_called else _in_flight(transport, idle, transport._idle_timeout)


@contextmanager
def _in_flight(
    transport: StreamableHTTPServerTransport, idle: anyio.CancelScope, seconds: float
) -> Iterator[None]:
    transport._requests_in_flight += 1
    idle.deadline = math.inf
    try:
        yield
    finally:
        transport._requests_in_flight -= 1
        if not transport._requests_in_flight:
            idle.deadline = anyio.current_time() + seconds
