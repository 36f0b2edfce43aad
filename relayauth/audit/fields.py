"""The fields of an audit line as JSON, within a bound on their size.

A value that is too long stands in the line in a short form. The line's `cut` field gives the id of
the whole value, which `audit/parts.py` writes as lines of their own.
"""

import hashlib
import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple, Self

import msgspec

LINE_BYTES = 32 * 1024
"""No line is longer. A line has its own fields, and at most four groups of shared ones."""
OWN_BYTES = 8 * 1024
_SHARED_BYTES = 4 * 1024
_SHORT_BYTES = 512
_SHORT_FORMS = ((256, 16), (64, 8), (32, 4), (16, 2))
"""The characters of a text and the items of a collection that are kept, from most to fewest."""

# ASCII only, so that nothing in a value can pass for a line break in any viewer.
_encode = json.JSONEncoder(separators=(",", ":"), default=str, allow_nan=False).encode


class WholeValue(NamedTuple):
    id: str
    text: str
    """The value as JSON."""


def id_of(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def as_json(value: object) -> str:
    try:
        return _encode(value)
    except ValueError:  # NaN or an infinity, which JSON lacks: they are written as text
        return _encode(json.loads(json.dumps(value, default=str), parse_constant=str))


class Fields:
    """Some fields of a line, encoded once however many lines share them."""

    __slots__ = ("cut", "encoded")

    def __init__(self, values: Mapping[str, object], most_bytes: int = _SHARED_BYTES) -> None:
        self.encoded = as_json(values)[1:-1]
        """A JSON object without its braces."""
        self.cut: dict[str, WholeValue] = {}
        """The values that `encoded` has in a short form, by field."""
        if len(self.encoded) > most_bytes:
            texts = {name: as_json(value) for name, value in values.items()}
            self._fit(texts, lambda name: json.loads(texts[name]), most_bytes)

    @classmethod
    def of_plain_json(cls, values: Mapping[str, object]) -> Self:
        """Encode values that hold only JSON's own types, faster than the constructor."""
        fields = cls({})
        texts = {name: _plain_json(value) for name, value in values.items()}
        fields._fit(texts, values.__getitem__, OWN_BYTES)
        return fields

    def _fit(self, texts: dict[str, str], parsed: Callable[[str], Any], most_bytes: int) -> None:
        """Join the fields, with the longest values cut until the rest fit."""
        excess = sum(len(name) + len(text) + 4 for name, text in texts.items()) - most_bytes
        for name, text in sorted(texts.items(), key=lambda item: -len(item[1])):
            if excess <= 0 or len(text) <= _SHORT_BYTES:
                break
            shorten = _short_principal if name == "principal" else _short_value
            self.cut[name] = WholeValue(id_of(text), text)
            texts[name] = as_json(shorten(parsed(name)))
            excess -= len(text) - len(texts[name])
        self.encoded = ",".join(f"{as_json(name)}:{text}" for name, text in texts.items())


def _plain_json(value: object) -> str:
    """Encode a value as ASCII JSON.

    msgspec is quicker than `as_json`, but does not escape what is outside ASCII.
    """
    with suppress(TypeError, UnicodeError):
        return msgspec.json.encode(value).decode("ascii")
    return as_json(value)


def _short_value(value: Any) -> Any:
    """Return the start of a long value, with the same JSON type."""
    for characters, items in _SHORT_FORMS:
        short = _start_of(value, characters, items)
        if len(as_json(short)) <= _SHORT_BYTES:
            return short
    return type(value)()


def _start_of(value: Any, characters: int, items: int) -> Any:
    if isinstance(value, str):
        return value if len(value) <= characters else value[:characters] + "..."
    if isinstance(value, list):
        return [_start_of(item, characters, items) for item in value[:items]]
    if isinstance(value, dict):
        first = islice(value.items(), items)
        return {key: _start_of(item, characters, items) for key, item in first}
    return value


def _short_principal(claims: dict[str, Any]) -> dict[str, Any]:
    """Shorten a caller's claims, by emptying the long ones and naming them in `incomplete`.

    A reader that knows nothing of `cut` then takes what is left out as unknown, and not as absent.
    """
    short = {**claims, "entitlements": {**claims["entitlements"]}}
    short["attributes"] = {**claims["attributes"]}
    short.pop("direct_groups", None)
    places: list[tuple[str, dict[str, Any], str, object]] = [
        ("roles", short, "roles", []),
        ("groups", short, "groups", None),
        ("resources", short, "resources", []),
    ]
    for kind, empty in (("entitlements", dict[str, Any]()), ("attributes", None)):
        places += [(f"{kind}.{name}", short[kind], name, empty) for name in claims[kind]]
    incomplete, room = set(claims.get("incomplete", ())), _SHORT_BYTES
    for label, holder, key, emptied in places:
        size = len(as_json(holder[key]))
        if size <= room:
            room -= size
        elif holder[key]:
            holder[key] = emptied
            incomplete.add(label)
    short["incomplete"] = sorted(incomplete - {"resources"})
    if len(as_json(short)) <= _SHARED_BYTES - 2 * _SHORT_BYTES:
        return short
    return {}  # the config declares so many claims that their names alone are too long
