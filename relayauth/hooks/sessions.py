"""Inside the MCP SDK's sessions."""

from typing import Any

from fastmcp.server import context
from mcp.server.connection import Connection
from mcp.server.session import ServerSession
from mcp.shared.dispatcher import DispatchContext


def connection_of(session: ServerSession) -> Connection:
    """A session object lasts for one request. Later notifications need the connection."""
    return session._connection


def client_log_level(session: ServerSession) -> str | None:
    """`Context.log` applies it, but wraps an upstream's data in a shape of its own."""
    return context._get_client_log_level(session)


def request_channel(session: ServerSession) -> DispatchContext[Any]:
    """A session sends only typed messages, which would drop what an upstream has added to them."""
    return session._request_outbound
