"""Values that are too long for one audit line, written as `part` lines and put together again."""

import json
from collections import OrderedDict
from collections.abc import Iterator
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
    """The fields of each `part` line."""
    starts = range(0, len(value.text), _PART_CHARACTERS)
    for number, start in enumerate(starts, 1):
        text = value.text[start : start + _PART_CHARACTERS]
        place = {"id": value.id, "part": number, "parts": len(starts)}
        yield {"outcome": "written", **place, "text": text}


class RecentlyWritten:
    """The values whose parts are in the last stretch of one file."""

    def __init__(self) -> None:
        self._offsets: OrderedDict[str, int] = OrderedDict()

    def has(self, id_: str, end: int) -> bool:
        """`end` is the size of the file now."""
        return id_ in self._offsets and end - self._offsets[id_] < _REPEAT_AFTER_BYTES

    def note(self, id_: str, offset: int) -> None:
        self._offsets[id_] = offset
        self._offsets.move_to_end(id_)
        while not self.has(next(iter(self._offsets)), offset):
            self._offsets.popitem(last=False)

    def forget(self) -> None:
        self._offsets.clear()


class WholeValues:
    """What a reader has put together from the `part` lines that it has met, in level memory."""

    def __init__(self) -> None:
        self._pieces: list[str] = []
        self._texts: Cache[str, str] = Cache("audit_parts", _KEPT_BYTES, weight=len)
        self._parsed: Cache[str, Any] = Cache("audit_values", _KEPT_PARSED)

    def add(self, part: dict[str, Any]) -> None:
        """The parts of a value are written at once, so no other line comes between them."""
        if part.get("part") == 1:
            self._pieces = []
        self._pieces.append(str(part.get("text")))
        if part.get("part") != part.get("parts"):
            return
        text, self._pieces = "".join(self._pieces), []
        if text.isascii() and (id_ := id_of(text)) == part.get("id"):
            self._texts.put(id_, text)

    def restore(self, event: dict[str, Any]) -> None:
        """Put the whole values in. `cut` then names only those whose parts were not met."""
        if not isinstance(cut := event.get("cut"), dict):
            return
        for field, id_ in list(cut.items()):
            if isinstance(id_, str) and (text := self._texts.get(id_)):
                event[field] = self._parsed.get(id_) or self._parsed.put(id_, json.loads(text))
                del cut[field]
        if not cut:
            del event["cut"]
