"""Writing the unparsed parts of a result into the HTTP response, as they arrived.

The MCP SDK would parse and copy a result several times. So it is given a short random marker in
place of each such part, and this layer, right around the SDK's transport, swaps them back.
"""

import asyncio
import os
from collections.abc import Iterator
from typing import Any

from msgspec import Raw
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from relayauth.gateway.sessions.messages import Members, parsed

_SCOPE_KEY = "relayauth.verbatim"
_PART_BYTES = 128 * 1024
_ON_ONE_LINE = bytes.maketrans(b"\r\n", b"  ")
"""In JSON a line break is only ever white space, and in an event it would end the data."""


def for_the_sdk(result: Members, scope: Scope | None) -> Members:
    """`scope` is that of the HTTP request, if there is one."""
    writer: _Writer | None = scope.pop(_SCOPE_KEY, None) if scope else None
    shaped: Members = writer.with_markers(result) if writer else parsed(result)
    return shaped


def with_verbatim_parts(endpoint: ASGIApp) -> ASGIApp:
    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        writer = scope[_SCOPE_KEY] = _Writer(send)
        try:
            await endpoint(scope, receive, writer.send)
        finally:
            scope.pop(_SCOPE_KEY, None)
            writer.forget()

    return serve


class _Writer:
    __slots__ = ("_marker", "_parts", "_send", "_start", "_writing")

    def __init__(self, send: Send) -> None:
        self._send = send
        self._marker = ""
        self._parts: list[Raw] = []
        self._start: Message | None = None
        self._writing = asyncio.Lock()

    def forget(self) -> None:
        self._parts = []

    def with_markers(self, value: Any) -> Any:
        if isinstance(value, Raw):
            self._marker = self._marker or os.urandom(16).hex()
            self._parts.append(value)
            return f"{self._marker}{len(self._parts) - 1}"
        if isinstance(value, dict):
            return {key: self.with_markers(member) for key, member in value.items()}
        return [self.with_markers(item) for item in value] if isinstance(value, list) else value

    async def send(self, message: Message) -> None:
        if not self._parts:
            return await self._send(message)
        if message["type"] == "http.response.start":
            self._start = message  # its Content-Length waits for the body
            return None
        async with self._writing:  # a keep-alive ping must not land inside the result
            await self._write(self._pieces_of(message.get("body", b"")), message)
        return None

    def _pieces_of(self, body: bytes) -> list[memoryview]:
        first, *others = body.split(b'"' + self._marker.encode())
        pieces = [memoryview(first)]
        for other in others:
            number, _, rest = other.partition(b'"')
            pieces += (memoryview(self._parts[int(number)]), memoryview(rest))
        return pieces

    async def _write(self, pieces: list[memoryview], message: Message) -> None:
        if start := self._start:
            self._start, length = None, str(sum(map(len, pieces))).encode()
            headers = [(k, length if k == b"content-length" else v) for k, v in start["headers"]]
            await self._send({**start, "headers": headers})
        body = bytearray()
        for part in _in_parts(pieces):
            if len(body) >= _PART_BYTES:
                await self._send({"type": message["type"], "body": bytes(body), "more_body": True})
                await asyncio.sleep(0)
                body.clear()
            body += part
        await self._send({**message, "body": bytes(body)})


def _in_parts(pieces: list[memoryview]) -> Iterator[bytes]:
    """Every second piece is the upstream's."""
    for number, piece in enumerate(pieces):
        for start in range(0, len(piece), _PART_BYTES):
            part = bytes(piece[start : start + _PART_BYTES])
            yield part.translate(_ON_ONE_LINE) if number % 2 else part
