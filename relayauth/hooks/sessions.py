"""Inside the MCP SDK's sessions, with our callers and with upstreams."""

from typing import Any

from fastmcp.server import context
from mcp import ClientSession
from mcp.server.connection import Connection
from mcp.server.session import ServerSession
from mcp.shared.inbound import x_mcp_header_map


def connection_of(session: ServerSession) -> Connection:
    """A session object lasts for one request. Later notifications need the connection."""
    return session._connection


def client_log_level(session: ServerSession) -> str | None:
    """`Context.log` applies it, but wraps an upstream's data in a shape of its own."""
    return context._get_client_log_level(session)


async def negotiate(session: ClientSession) -> None:
    """Either protocol era. In public, only the SDK's `Client` does this, and owns the streams."""
    from mcp.client._probe import negotiate_auto

    await negotiate_auto(session)


async def answer_questions(first: Any, **callbacks: Any) -> Any:
    """The rounds of a modern call that asks for input, again public only through `Client`."""
    from mcp.client._input_required import run_input_required_driver

    return await run_input_required_driver(first, **callbacks)


def mirror_headers(session: ClientSession, tool: str, schema: dict[str, Any]) -> None:
    """The SDK copies arguments into headers only for tools that this very session has listed."""
    session._x_mcp_header_maps[tool] = x_mcp_header_map(schema)
