"""A text encoding that bounds the lines which a process writes.

The SDK reads a line whole, however long. Its choice of encoding is the one public way in.
"""

import codecs
import json
import re
from typing import Any

ENCODING = "relayauth_bounded_utf_8"
MESSAGE_BYTES = 32 * 1024 * 1024

_KEPT = 256
_IS_A_REPLY = re.compile(rb'\s*\{[^{]*"(?:result|error)"\s*:')
_ID_FIRST = re.compile(rb'\s*\{[^{]*"id"\s*:\s*(\d{1,18})')
_ID_LAST = re.compile(rb'"id"\s*:\s*(\d{1,18})[^{}]*\}\s*$')


class _Decoder(codecs.IncrementalDecoder):
    """Gives whole lines. A reply that is too long becomes an error for its own request."""

    def __init__(self, errors: str = "strict") -> None:
        super().__init__(errors)
        self._line = bytearray()
        self._is_too_long = False

    def decode(self, input: Any, final: bool = False) -> str:
        *ends, rest = bytes(input).split(b"\n")
        lines = []
        for end in ends:
            self._add(end)
            lines.append(
                self._refusal()
                if self._is_too_long
                else self._line.decode(errors=self.errors) + "\n"
            )
            self._line, self._is_too_long = bytearray(), False
        self._add(rest)
        return "".join(lines)

    def _add(self, data: bytes) -> None:
        self._line += data
        self._is_too_long |= len(self._line) > MESSAGE_BYTES
        if self._is_too_long:
            del self._line[_KEPT:-_KEPT]

    def _refusal(self) -> str:
        head, tail = self._line[:_KEPT], self._line[-_KEPT:]
        id_ = _IS_A_REPLY.match(head) and (_ID_FIRST.match(head) or _ID_LAST.search(tail))
        if not id_:
            return ""
        error = {"code": -32603, "message": "its reply is over the limit of 32 MiB"}
        return json.dumps({"jsonrpc": "2.0", "id": int(id_[1]), "error": error}) + "\n"


_UTF_8 = codecs.lookup("utf-8")
_CODEC = codecs.CodecInfo(_UTF_8.encode, _UTF_8.decode, incrementaldecoder=_Decoder, name=ENCODING)
codecs.register({ENCODING: _CODEC}.get)
