"""JSON-RPC messages to and from an upstream.

The bulk of a result, such as a tool's `content`, is checked to be JSON but is not parsed. It stays
a `Raw` view of the bytes that arrived, so that it can be passed on without a copy. Whatever the
gateway reads is parsed, and is written anew from the parsed value.
"""

import codecs
import json
import math
import re
from typing import Any, NamedTuple

import msgspec
from msgspec import Raw

MESSAGE_BYTES = 32 * 1024 * 1024

Members = dict[str, Any]
"""The members of a JSON object. In a result, the values of those in `_BULK` are `Raw`."""
RequestId = int | str

_BULK = frozenset({"content", "structuredContent", "contents", "messages", "result"})
_SLICE_BYTES = 64 * 1024
_HALF_A_PAIR = re.compile("[\ud800-\udfff]")


class Result(NamedTuple):
    id: RequestId | None
    members: Members


class ErrorReply(NamedTuple):
    id: RequestId | None
    code: int
    message: str
    data: Any = None


class UpstreamQuestion(NamedTuple):
    """A request that a legacy upstream makes of its client."""

    id: RequestId
    method: str
    params: Members


class Notification(NamedTuple):
    method: str
    params: Members


Message = Result | ErrorReply | UpstreamQuestion | Notification


class _Error(msgspec.Struct):
    code: int
    message: str = ""
    data: Any = None


class _Envelope(msgspec.Struct):
    """The members that any JSON-RPC message may have, with those of a result left unparsed."""

    id: RequestId | None = None
    method: str | None = None
    params: Members | None = None
    result: dict[str, Raw] | None = None
    error: _Error | None = None


_ENVELOPES = msgspec.json.Decoder(_Envelope)
_VALUES = msgspec.json.Decoder()
_OBJECTS = msgspec.json.Decoder(dict[str, Raw])
_LISTS_OF_OBJECTS = msgspec.json.Decoder(list[dict[str, Raw]])


def decode(data: bytearray) -> Message:
    """Parse one JSON-RPC message.

    Raises ValueError if `data` is not one. The message refers to `data`, which must not be changed
    afterwards.
    """
    try:
        try:
            _require_utf_8(data)
            envelope = _ENVELOPES.decode(data)
        except ValueError:
            envelope = _ENVELOPES.decode(_mended(data))
        if envelope.method is not None:
            if envelope.id is None:
                return Notification(envelope.method, envelope.params or {})
            return UpstreamQuestion(envelope.id, envelope.method, envelope.params or {})
        if error := envelope.error:
            return ErrorReply(envelope.id, error.code, error.message, error.data)
        if envelope.result is not None:
            return Result(envelope.id, _with_raw_bulk(envelope.result))
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    raise ValueError("it is not a JSON-RPC message")


def encode(message: Members) -> bytes:
    """Write a JSON-RPC message. Raises UnicodeEncodeError for half of a surrogate pair."""
    return msgspec.json.encode({"jsonrpc": "2.0", **message})


def parsed(value: Any) -> Any:
    """Return the value with each `Raw` part parsed."""
    if isinstance(value, Raw):
        try:
            return _VALUES.decode(value)
        except msgspec.ValidationError:  # a number is too large for a float
            return _VALUES.decode(_mended(bytes(value)))
    if isinstance(value, dict):
        return {key: parsed(member) for key, member in value.items()}
    return [parsed(item) for item in value] if isinstance(value, list) else value


def members_of(result: Raw) -> Members:
    """Parse a result inside another, as in a completed task, leaving its bulk `Raw`.

    Raises ValueError if it is not an object.
    """
    return _with_raw_bulk(_OBJECTS.decode(result))


def objects_in(array: Raw) -> list[dict[str, Raw]]:
    """Split a JSON array into objects with `Raw` members. Raises ValueError if it has others."""
    return _LISTS_OF_OBJECTS.decode(array)


def as_our_id(value: object) -> int | None:
    """Return a value as one of the gateway's request ids, or None if it cannot be one.

    The gateway numbers its requests, and some servers give a number back as text.
    """
    if isinstance(value, str) and value.isascii() and value.isdigit() and len(value) < 19:
        return int(value)
    return value if type(value) is int else None


def is_an_object(value: Any) -> bool:
    return (
        bytes(memoryview(value)[:1]) == b"{" if isinstance(value, Raw) else isinstance(value, dict)
    )


def meta_of(members: Members) -> Members:
    meta = members.get("_meta")
    return meta if isinstance(meta, dict) else {}


def without(members: Members, *keys: str) -> Members:
    return {key: value for key, value in members.items() if key not in keys}


def _with_raw_bulk(members: dict[str, Raw]) -> Members:
    return {key: value if key in _BULK else parsed(value) for key, value in members.items()}


def _require_utf_8(data: bytearray) -> None:
    """Raise ValueError for invalid UTF-8, which msgspec does not check in what it leaves `Raw`."""
    if not data.isascii():
        decoder = codecs.getincrementaldecoder("utf-8")()
        for start in range(0, len(data), _SLICE_BYTES):
            decoder.decode(data[start : start + _SLICE_BYTES])


def _mended(data: bytes | bytearray) -> bytes:
    """Return the same JSON, less what a strict client could not parse.

    A server that cuts a text short may leave half an emoji, which becomes U+FFFD. `NaN` and
    `Infinity` become null, as JavaScript writes them.
    """
    text = data.decode("utf-8-sig", errors="replace")
    value = json.loads(text, parse_constant=lambda _name: None, parse_float=_finite, strict=False)
    return _HALF_A_PAIR.sub("\ufffd", json.dumps(value, ensure_ascii=False)).encode()


def _finite(text: str) -> float | None:
    return number if math.isfinite(number := float(text)) else None
