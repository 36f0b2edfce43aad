"""The MCP endpoint of a gateway. It serves the requests that the relay answers, and no others.

The SDK's transport costs more than all else that the gateway does for a call, and copies a result
several times. So a well-formed request is handed from here to the SDK's chain of middleware: the
guard's table of methods, the sealing of request state, and the relay. If the relay leaves it alone,
or anything about it is unusual, the SDK gets the request untouched.
"""

from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import mcp_types as types
import msgspec
from fastmcp import FastMCP
from fastmcp.server.low_level import FastMCPServerMiddleware
from mcp import MCPError
from mcp.server.connection import Connection
from mcp.server.context import CallNext, HandlerResult, ServerRequestContext
from mcp.server.runner import modern_error_data
from mcp.server.session import ServerSession
from mcp.server.streamable_http_manager import StreamableHTTPSessionManager
from mcp.shared.inbound import InboundModernRoute, classify_inbound_request
from mcp_types.version import HANDSHAKE_PROTOCOL_VERSIONS
from starlette.requests import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from relayauth.cache import memoized
from relayauth.gateway.entrance.response import ClientResponse
from relayauth.gateway.entrance.sessions import LegacySession, LegacySessions
from relayauth.gateway.relay.direct import is_plain
from relayauth.gateway.sessions.messages import Members, RequestId
from relayauth.guard.request import SCOPE_KEY, McpRequest
from relayauth.hooks.server import sdk_server
from relayauth.hooks.sessions import keeping_alive

_METHODS = frozenset({"tools/call", "resources/read", "prompts/get", "tasks/get", "tasks/result"})
_HEADERS = frozenset(
    {b"accept", b"content-type", b"mcp-protocol-version", b"mcp-session-id"}
    | {b"mcp-method", b"mcp-name"}
)
_LONGEST_KEPT_ENVELOPE = 2048
_CANCELLED = -32800


class _Body(msgspec.Struct):
    """The JSON-RPC message in a request's body."""

    jsonrpc: str
    id: RequestId | None = None
    method: str | None = None
    params: Members | None = None
    result: Members | None = None
    error: Members | None = None


_BODIES = msgspec.json.Decoder(_Body)


class _LeftToTheSdkError(Exception):
    """The relay has not answered this request, so the MCP SDK must serve it."""


class Endpoint:
    """The ASGI app that serves the relay's requests itself, and gives all others to the SDK."""

    def __init__(
        self, server: FastMCP[Any], sessions: LegacySessions, sdks: ASGIApp, mounted: Any
    ) -> None:
        """Wrap the SDK's app, `sdks`. `mounted` gets the SDK's `session_manager` at start-up."""
        self._server = server
        self._sessions = sessions
        self._sdks = sdks
        self._mounted = mounted

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        manager = self._mounted.session_manager
        # An event store replays what the SDK has written, so the SDK must write it.
        if (
            scope["method"] != "POST"
            or SCOPE_KEY not in scope
            or not manager
            or manager.event_store
        ):
            return await self._sdks(scope, receive, send)
        unread = [await receive()]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        if not await self._serve(manager, scope, unread[0], receive, send):
            await self._sdks(scope, replay, send)
        return None

    async def _serve(
        self,
        manager: StreamableHTTPSessionManager,
        scope: Scope,
        first: Message,
        receive: Receive,
        send: Send,
    ) -> bool:
        """Serve the request, or return False, with nothing done or sent, to leave it to the SDK."""
        if (headers := _headers_of(scope)) is None or (body := _body_in(first, manager)) is None:
            return False
        request: McpRequest = scope[SCOPE_KEY]
        version = headers.get("mcp-protocol-version", types.DEFAULT_NEGOTIATED_VERSION)
        is_legacy, session_id = (
            version in HANDSHAKE_PROTOCOL_VERSIONS,
            headers.get("mcp-session-id"),
        )
        session = self._sessions.find(session_id, request) if is_legacy else None
        if session and _is_for_a_call_under_way(session, body):
            await send({"type": "http.response.start", "status": 202, "headers": []})
            await send({"type": "http.response.body"})
            return True
        if body.id is None or body.method not in _METHODS or not is_plain(self._server):
            return False
        alive: AbstractContextManager[None] | None = nullcontext()
        if not is_legacy:
            connection = _modern_connection(body, headers)
        elif manager.stateless:
            connection = Connection.from_envelope(version, None, None)
        else:
            connection = session.connection if session else None
            alive = keeping_alive(manager, session_id)
        if connection is None or alive is None:
            return False
        response = ClientResponse(
            body.id,
            receive,
            send,
            session,
            is_legacy=is_legacy,
            may_stream=not manager.json_response,
        )
        ctx: ServerRequestContext[Any, Any] = ServerRequestContext(
            session=ServerSession(response, connection),  # type: ignore[arg-type]
            lifespan_context={},
            protocol_version=connection.protocol_version,
            method=body.method,
            params=body.params,
            request_id=body.id,
            request=Request(scope),
        )
        with alive:
            return await self._answer(request, ctx, response)

    async def _answer(
        self, request: McpRequest, ctx: ServerRequestContext[Any, Any], response: ClientResponse
    ) -> bool:
        reply: Members
        try:
            async with response.while_it_is_wanted(request):
                reply = {"result": await self._chain()(ctx)}
        except _LeftToTheSdkError:
            request.decided = False  # the guard has judged nothing, and will see it again
            return False
        except Exception as failure:
            cause = MCPError(_CANCELLED, "Request cancelled") if response.is_unwanted else failure
            reply = {"error": modern_error_data(cause).model_dump(mode="json", exclude_none=True)}
        await response.finish(reply)
        return True

    def _chain(self) -> CallNext:
        """Return the SDK's chain of middleware, without FastMCP's part.

        That part only prepares for the server's own code, of which none will run.
        """
        call_next: CallNext = _leave_to_the_sdk
        for middleware in reversed(sdk_server(self._server).middleware):
            if not isinstance(middleware, FastMCPServerMiddleware):
                call_next = partial(middleware, call_next=call_next)
        return call_next


async def _leave_to_the_sdk(ctx: ServerRequestContext[Any, Any]) -> HandlerResult:
    raise _LeftToTheSdkError


def _headers_of(scope: Scope) -> dict[str, str] | None:
    """Return the headers that the endpoint reads, or None if the request is left to the SDK.

    It is left if a header comes twice, or if the client does not plainly send JSON and accept both
    kinds of reply.
    """
    pairs = [(name, value) for name, value in scope["headers"] if name in _HEADERS]
    headers = {name.decode(): value.decode("latin-1") for name, value in pairs}
    accepted = {kind.strip() for kind in headers.get("accept", "").split(",")}
    is_json = headers.get("content-type", "").partition(";")[0] == "application/json"
    takes_both = accepted.issuperset(("application/json", "text/event-stream"))
    return headers if is_json and takes_both and len(headers) == len(pairs) else None


def _body_in(first: Message, manager: StreamableHTTPSessionManager) -> _Body | None:
    """Parse the JSON-RPC body, or return None if anything about it is unusual.

    The guard has read the body, held it to its limits, and passes it on in one part.
    """
    data = first.get("body", b"")
    if first.get("more_body") or len(data) > manager.max_request_body_size:
        return None
    try:
        body = _BODIES.decode(data)
    except ValueError:
        return None
    return body if body.jsonrpc == "2.0" else None


def _is_for_a_call_under_way(session: LegacySession, body: _Body) -> bool:
    """Take a message that answers or cancels a call under way, and return whether it was one."""
    if body.method is None:
        return session.take_answer(body.id, body.result, body.error)
    if body.method == "notifications/cancelled" and body.id is None:
        return session.cancel((body.params or {}).get("requestId"))
    return False


def _modern_connection(body: _Body, headers: dict[str, str]) -> Connection | None:
    route = classify_inbound_request(
        {"method": body.method, "params": body.params}, headers=headers
    )
    if not isinstance(route, InboundModernRoute):
        return None
    declared = msgspec.json.encode(route.client_capabilities)
    connect = _connection_for if len(declared) < _LONGEST_KEPT_ENVELOPE else _new_connection
    return connect(route.protocol_version, declared)


def _new_connection(version: str, capabilities: bytes) -> Connection:
    return Connection.from_envelope(version, None, msgspec.json.decode(capabilities))


@memoized("client_capabilities", 256)
def _connection_for(version: str, capabilities: bytes) -> Connection:
    """Return a Connection that is shared by requests with this version and these capabilities.

    That is safe because the guard and the relay only read it, and no other code gets it.
    """
    return _new_connection(version, capabilities)
