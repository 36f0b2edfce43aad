"""Values that are too long for one audit line, written as `part` lines and put together again."""

import json
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from relayauth.audit.fields import WholeValue, id_of
from relayauth.cache import Cache

PART = "part"
_PART_CHARACTERS = 8000
"""Escaping can double them."""
_REPEAT_AFTER_BYTES = 32 * 1024 * 1024
"""A value is written again once the log has grown by this much, so a reader may forget it."""
_KEPT_BYTES = 2 * _REPEAT_AFTER_BYTES
_KEPT_PARSED = 64


def parts_of(value: WholeValue) -> Iterator[dict[str, object]]:
    """Split a long value, and yield the fields of each of its `part` lines."""
    starts = range(0, len(value.text), _PART_CHARACTERS)
    for number, start in enumerate(starts, 1):
        text = value.text[start : start + _PART_CHARACTERS]
        place = {"id": value.id, "part": number, "parts": len(starts)}
        yield {"outcome": "written", **place, "text": text}


class RecentlyWritten:
    """Remembers which long values were lately written to a file, so that they are not repeated."""

    def __init__(self) -> None:
        self._offsets: OrderedDict[str, int] = OrderedDict()

    def has(self, id_: str, end: int) -> bool:
        """Whether the value was written recently enough. `end` is the size of the file now."""
        return id_ in self._offsets and end - self._offsets[id_] < _REPEAT_AFTER_BYTES

    def note(self, id_: str, offset: int) -> None:
        self._offsets[id_] = offset
        self._offsets.move_to_end(id_)
        while not self.has(next(iter(self._offsets)), offset):
            self._offsets.popitem(last=False)

    def forget(self) -> None:
        self._offsets.clear()


class WholeValues:
    """Puts long values together again from `part` lines, and keeps the latest of them."""

    def __init__(self) -> None:
        self._pieces: list[str] = []
        self._texts: Cache[str, str] = Cache("audit_parts", _KEPT_BYTES, weight=len)
        self._parsed: Cache[str, Any] = Cache("audit_values", _KEPT_PARSED)

    def add(self, part: dict[str, Any]) -> None:
        """Take in a `part` line, and store the whole value once its last part has come.

        The parts of a value are written at once, so no other line comes between them.
        """
        if part.get("part") == 1:
            self._pieces = []
        self._pieces.append(str(part.get("text")))
        if part.get("part") != part.get("parts"):
            return
        text, self._pieces = "".join(self._pieces), []
        if text.isascii() and (id_ := id_of(text)) == part.get("id"):
            self._texts.put(id_, text)

    def restore(self, event: dict[str, Any]) -> None:
        """Replace an event's shortened values with the whole ones.

        Its `cut` then names only the fields whose parts were not found.
        """
        if not isinstance(cut := event.get("cut"), dict):
            return
        for field, id_ in list(cut.items()):
            if isinstance(id_, str) and (text := self._texts.get(id_)):
                with suppress(ValueError, RecursionError):  # then the field stays cut
                    event[field] = self._parsed.get(id_) or self._parsed.put(id_, json.loads(text))
                    del cut[field]
        if not cut:
            del event["cut"]
