"""The HTTP response to one request that the endpoint serves.

As with the SDK, a legacy client gets a stream of events. A modern one gets one JSON body, unless
something must be said before the reply, or the reply takes long. The unparsed parts of a result are
written from the bytes that arrived.
"""

import asyncio
import secrets
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping
from contextlib import asynccontextmanager, suppress
from itertools import chain
from typing import Any

import mcp_types as types
import msgspec
from mcp import MCPError
from mcp.shared.dispatcher import CallOptions
from mcp.shared.exceptions import NoBackChannelError
from mcp.shared.inbound import ERROR_CODE_HTTP_STATUS
from starlette.types import Receive, Send

from relayauth.gateway.entrance.sessions import LegacySession
from relayauth.gateway.sessions.messages import Members, RequestId, encode
from relayauth.guard.request import McpRequest

PING_SECONDS = 15.0

_QUICK_SECONDS = 0.1
"""A request that is answered in this time needs no task to watch over it."""
_PART_BYTES = 128 * 1024
_NO_LINE_BREAKS = bytes.maketrans(b"\r\n", b"  ")
_EVENT_START, _EVENT_END = b"event: message\r\ndata: ", b"\r\n\r\n"
_FOR_A_STREAM = [
    (b"content-type", b"text/event-stream"),
    (b"cache-control", b"no-cache, no-transform"),
    (b"x-accel-buffering", b"no"),
]
_ABOUT_THE_ENVELOPE = (types.PARSE_ERROR, types.INVALID_REQUEST, types.INVALID_PARAMS)
"""Error codes that get the status 400 only for a malformed request, which the SDK answers."""


class ClientResponse:
    """Writes the response to one client's request, as a JSON body or as a stream of events.

    To the SDK's ServerSession, it is the channel of this request.
    """

    def __init__(
        self,
        request_id: RequestId,
        receive: Receive,
        send: Send,
        session: LegacySession | None,
        *,
        is_legacy: bool,
        may_stream: bool,
    ) -> None:
        self.request_id = request_id
        self.can_send_request = may_stream and session is not None
        self.is_unwanted = False
        """Whether the client has cancelled the request, or its session has ended."""
        self._receive, self._send = receive, send
        self._session = session
        self._is_legacy = is_legacy
        self._may_stream = may_stream
        self._is_a_stream = False
        self._writing = asyncio.Lock()

    @asynccontextmanager
    async def while_it_is_wanted(self, request: McpRequest) -> AsyncIterator[None]:
        """Run a block until the client cancels or goes away, and keep a slow response alive.

        Raises TimeoutError once `is_unwanted` is set.
        """
        watchers: list[asyncio.Task[None]] = []

        def cancel() -> None:
            if not self.is_unwanted:
                self.is_unwanted = True
                scope.reschedule(0)

        async def cancel_on_disconnect() -> None:
            while (await self._receive())["type"] != "http.disconnect":
                pass
            cancel()

        def watch() -> None:
            if self._may_stream:
                watchers.append(asyncio.create_task(self._keep_alive(request)))
            if self._may_stream and not self._is_legacy:  # a legacy client cancels by a message
                watchers.append(asyncio.create_task(cancel_on_disconnect()))

        calls = self._session.calls if self._session else {}
        async with asyncio.timeout(None) as scope:
            calls[cancel] = self.request_id
            timer = asyncio.get_running_loop().call_later(_QUICK_SECONDS, watch)
            try:
                yield
            finally:
                del calls[cancel]
                timer.cancel()
                for watcher in watchers:
                    watcher.cancel()

    async def notify(
        self, method: str, params: Mapping[str, Any] | None, opts: CallOptions | None = None
    ) -> None:
        if self._may_stream:
            await self._write_event(encode({"method": method, "params": params or {}}))

    async def send_raw_request(
        self, method: str, params: Mapping[str, Any] | None, opts: CallOptions | None = None
    ) -> Members:
        """Send a request to a legacy client, and return its result. Raises MCPError."""
        if not (self.can_send_request and self._session):
            raise NoBackChannelError(method)
        id_, questions = f"relayauth-{secrets.token_hex(8)}", self._session.questions
        questions[id_] = asyncio.get_running_loop().create_future()
        try:
            await self._write_event(encode({"id": id_, "method": method, "params": params or {}}))
            async with asyncio.timeout((opts or {}).get("timeout")):
                reply = await questions[id_]
        except (TimeoutError, asyncio.CancelledError) as error:
            await self.notify("notifications/cancelled", {"requestId": id_})
            if isinstance(error, TimeoutError):
                raise MCPError(types.REQUEST_TIMEOUT, "The client gave no answer") from None
            raise
        finally:
            del questions[id_]
        if (refusal := reply.get("error")) is not None:
            code = refusal.get("code")
            known_code = code if type(code) is int else types.INTERNAL_ERROR
            raise MCPError(known_code, str(refusal.get("message", "")))
        answer: Members = reply["result"]
        return answer

    async def finish(self, reply: Members) -> None:
        """Write the reply, which has a `result` or an `error`. Nothing is written after it."""
        pieces = list(_pieces({"jsonrpc": "2.0", "id": self.request_id, **reply}))
        needs_a_stream, self._may_stream = self._is_legacy and self._may_stream, False
        async with self._writing:
            if self._is_a_stream or needs_a_stream:
                await self._begin_the_stream()
                parts = chain([_EVENT_START], map(_on_one_line, _parts_of(pieces)), [_EVENT_END])
                return await self._write_last(parts)
            length = str(sum(map(len, pieces))).encode()
            headers = [(b"content-type", b"application/json"), (b"content-length", length)]
            await self._start(self._status_of(reply), headers)
            return await self._write_last(_parts_of(pieces))

    def _status_of(self, reply: Members) -> int:
        code = reply["error"]["code"] if "error" in reply else None
        if code is None or self._is_legacy or code in _ABOUT_THE_ENVELOPE:
            return 200
        return ERROR_CODE_HTTP_STATUS.get(code, 200)

    async def _keep_alive(self, request: McpRequest) -> None:
        """Write a ping now and then, because a proxy would close a silent response.

        None is written before the decision, when the SDK may yet be the one to respond.
        """
        while True:
            await asyncio.sleep(PING_SECONDS)
            if request.decided:
                await self._write_to_the_stream(b": ping\r\n\r\n")

    async def _write_event(self, message: bytes) -> None:
        await self._write_to_the_stream(_EVENT_START + _on_one_line(message) + _EVENT_END)

    async def _write_to_the_stream(self, data: bytes) -> None:
        async with self._writing:
            if self._may_stream:
                await self._begin_the_stream()
                await self._write(data, is_last=False)

    async def _begin_the_stream(self) -> None:
        if not self._is_a_stream:
            self._is_a_stream = True
            await self._start(200, _FOR_A_STREAM)

    async def _write_last(self, parts: Iterable[bytes]) -> None:
        body = bytearray()
        for part in parts:
            if len(body) >= _PART_BYTES:
                await self._write(bytes(body), is_last=False)
                await asyncio.sleep(0)
                body.clear()
            body += part
        await self._write(bytes(body), is_last=True)

    async def _start(self, status: int, headers: list[tuple[bytes, bytes]]) -> None:
        session_id = self._session and self._session.connection.session_id
        named = [(b"mcp-session-id", session_id.encode())] if session_id else []
        with suppress(OSError):  # the client has gone
            await self._send(
                {"type": "http.response.start", "status": status, "headers": headers + named}
            )

    async def _write(self, body: bytes, *, is_last: bool) -> None:
        with suppress(OSError):
            await self._send({"type": "http.response.body", "body": body, "more_body": not is_last})


def _pieces(value: Any) -> Iterator[bytes | msgspec.Raw]:
    """Yield a value's JSON text in pieces. Each large unparsed part is one, and is not copied."""
    if isinstance(value, msgspec.Raw):
        yield value
    elif not _has_a_large_part(value):
        yield msgspec.json.encode(value)
    elif isinstance(value, dict):
        for number, (key, member) in enumerate(value.items()):
            yield (b"," if number else b"{") + msgspec.json.encode(key) + b":"
            yield from _pieces(member)
        yield b"}"
    else:
        for number, item in enumerate(value):
            yield b"," if number else b"["
            yield from _pieces(item)
        yield b"]"


def _parts_of(pieces: list[Any]) -> Iterator[bytes]:
    """Cut the pieces into small parts, each of whole characters.

    Line breaks become spaces, since in JSON they are only white space.
    """
    for whole in pieces:
        piece, start = memoryview(whole), 0
        while start < len(piece):
            end = start + _PART_BYTES
            while end < len(piece) and piece[end] & 0xC0 == 0x80:  # inside a character of UTF-8
                end += 1
            yield bytes(piece[start:end]).translate(_NO_LINE_BREAKS)
            start = end


def _on_one_line(text: bytes) -> bytes:
    """Escape Unicode's line separators, since some clients split a stream at those too."""
    if not text.isascii():
        for separator in "\u0085\u2028\u2029":
            text = text.replace(separator.encode(), b"\\u%04x" % ord(separator))
    return text


def _has_a_large_part(value: Any) -> bool:
    return _unparsed_bytes(value) > _PART_BYTES


def _unparsed_bytes(value: Any) -> int:
    """Count the unparsed bytes in a reply.

    Of all lists, only the `contents` of a read can hold unparsed parts.
    """
    if isinstance(value, msgspec.Raw):
        return len(value)
    if isinstance(value, list):
        return sum(map(_unparsed_bytes, value))
    if not isinstance(value, dict):
        return 0
    members = (m for key, m in value.items() if key == "contents" or not isinstance(m, list))
    return sum(map(_unparsed_bytes, members))
