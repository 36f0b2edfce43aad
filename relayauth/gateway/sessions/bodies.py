"""Reads the body of an upstream's HTTP response: decompressed, bounded, and split into events."""

import codecs
import zlib
from collections.abc import Iterator

from relayauth.gateway.sessions import messages
from relayauth.gateway.sessions.http_client import UpstreamResponse

_PART_BYTES = 256 * 1024
_GZIP_OR_ZLIB = zlib.MAX_WBITS | 32


class Body:
    """Reads the body of one response, and decompresses it if need be.

    A compressed body is unpacked in small parts, so the limits count what is held in memory.
    """

    def __init__(self, response: UpstreamResponse) -> None:
        self._response = response
        self._unpacker = None
        encoding = response.headers.get("content-encoding", "").strip().lower()
        if encoding in ("gzip", "x-gzip", "deflate"):
            self._unpacker = zlib.decompressobj(_GZIP_OR_ZLIB)
        elif encoding not in ("", "identity"):
            raise ValueError(f"its reply has the Content-Encoding {encoding[:50]!r}")
        self._packed = b""
        self._may_have_more = False

    async def read(self) -> bytes:
        """Return the next part of the body, which is empty at the end."""
        if self._unpacker is None:
            return await self._response.read()
        while True:
            if not (self._packed or self._may_have_more):
                self._packed = await self._response.read()
                if not self._packed:
                    return b""
            if self._unpacker.eof:  # gzip allows several members, one after the other
                self._unpacker = zlib.decompressobj(_GZIP_OR_ZLIB)
            part = self._unpacker.decompress(self._packed, _PART_BYTES)
            self._packed = self._unpacker.unconsumed_tail or self._unpacker.unused_data
            self._may_have_more = len(part) == _PART_BYTES
            if part:
                return part

    async def whole(self) -> bytearray:
        data = bytearray()
        while part := await self.read():
            data += part
            _require_within_the_limit(len(data))
        return data


class Events:
    """A parser of `text/event-stream` that keeps no second copy of an event's data in memory."""

    def __init__(self) -> None:
        self.last_id = ""
        self.retry_seconds: float | None = None
        self.begin_a_stream()

    def begin_a_stream(self) -> None:
        """Start on a new stream, dropping what the last left unfinished. `last_id` still holds."""
        self._line = bytearray()
        self._data = bytearray()
        self._id = self.last_id
        self._is_a_message = True
        self._follows_a_return = False

    def feed(self, part: bytes) -> Iterator[bytearray]:
        """Take the next part of the stream, and yield the data of each `message` that it ends."""
        if self._follows_a_return:
            part = part.removeprefix(b"\n")
        self._follows_a_return = part.endswith(b"\r")
        *ends, rest = part.replace(b"\r\n", b"\n").replace(b"\r", b"\n").split(b"\n")
        for end in ends:
            line, self._line = self._line, bytearray()
            line += end
            _require_within_the_limit(len(line) + len(self._data))
            if line:
                self._take(line)
                continue
            data, is_a_message = self._data, self._is_a_message
            self._data, self._is_a_message, self.last_id = bytearray(), True, self._id
            if data and is_a_message:
                yield data
        self._line += rest
        _require_within_the_limit(len(self._line) + len(self._data))

    def _take(self, line: bytearray) -> None:
        if line.startswith(codecs.BOM_UTF8):
            del line[: len(codecs.BOM_UTF8)]
        if line.startswith(b"data:"):
            del line[: 6 if line.startswith(b"data: ") else 5]
            if self._data:
                self._data += b"\n"
                self._data += line
            else:
                self._data = line
            return
        field, _, rest = line[:4096].decode(errors="replace").partition(":")
        value = rest.removeprefix(" ")
        if field == "event":
            self._is_a_message = value in ("", "message")
        elif field == "id" and value.isascii() and value.isprintable():
            self._id = value
        elif field == "retry" and value.isascii() and value.isdigit():
            self.retry_seconds = int(value[:9]) / 1000


def _require_within_the_limit(size: int) -> None:
    if size > messages.MESSAGE_BYTES:
        raise ValueError("its reply is over the limit of 32 MiB")
