"""Tests whether a computed field or a serializer needs a guarded field to write what it wrote.

The object is written again from a copy that has only its declared fields, less the guarded one. A
key that then fails or differs is removed along with the guarded field. Code can also fetch the
value from elsewhere, so a key that holds the guarded value's very text is removed too.
"""

import copy
import dataclasses
import json
import re
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import date
from enum import Enum
from ipaddress import IPv4Network, IPv6Network
from pathlib import PurePath
from typing import Any

from fastmcp.utilities.types import get_cached_typeadapter
from pydantic import BaseModel

from relayauth.components.pydantic_types import type_of_instance
from relayauth.config.fields import loosely

MOST_OBJECTS = 500
"""The most objects that are followed in and around one row, which may lead to all the others."""

_SHORTEST_TRACE = 4  # a shorter value turns up in other text by chance
_PLAIN = {str, int, float, bool, type(None)}
_VALUES = (Enum, str, int, float, date, PurePath, IPv4Network, IPv6Network)
_TIME = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9:.]+(Z|[-+][0-9:]+)?")
_PRIVATE = "__pydantic_private__"
_FAILED = object()


class Blinded:
    """A copy of an object without one guarded field, wherever in the object that field lies."""

    def __init__(self, guarded: str, owner: Any) -> None:
        """Copy `owner` without the field `guarded`, which is a name as `loosely` gives it."""
        self._guarded, self._owner = guarded, owner
        self._copies: dict[int, Any] = {}
        self._removed: list[Any] = []
        self._has_dropped = False
        try:
            self._blind = self._copy_of(owner)
        except Exception:  # too many objects, or one of the server's own that refuses to be copied
            self._blind = _FAILED

    def writes(self, field: str | None, key: str, written: Any) -> bool:
        """Say whether the copy writes a key as its original did.

        `field` is the field behind the key.
        """
        if self._blind is _FAILED:
            return False
        if not (self._removed or self._has_dropped):
            return True
        again = self._written_by(self._blind, field, key)
        if again is _FAILED or self._shows_in(written):
            return False
        if again == written:
            return True
        # A reading of the clock is never the same twice, with the guarded field or without.
        is_a_time = isinstance(written, int | float) or bool(_TIME.fullmatch(str(written)))
        return is_a_time and self._written_by(self._owner, field, key) not in (written, _FAILED)

    def _written_by(self, value: Any, field: str | None, key: str) -> Any:
        for include in [{field}, None] if field else [None]:
            with suppress(Exception):  # the server's own code may miss a field, and raise anything
                adapter = get_cached_typeadapter(self._owner.__class__)
                dumped = adapter.dump_python(value, mode="json", include=include, warnings=False)
                if key in dumped or (include and len(dumped) == 1):  # it may be under an alias
                    return dumped[key] if key in dumped else next(iter(dumped.values()))
        return _FAILED

    def _shows_in(self, written: Any) -> bool:
        text = json.dumps(written, ensure_ascii=False).casefold()
        traces = (json.dumps(trace, ensure_ascii=False)[1:-1] for trace in _texts(self._removed))
        return any(len(trace) >= _SHORTEST_TRACE and trace.casefold() in text for trace in traces)

    def _copy_of(self, value: Any) -> Any:
        if type(value) in _PLAIN:
            return value
        if id(value) in self._copies:
            return self._copies[id(value)]
        if len(self._copies) > MOST_OBJECTS:
            raise OverflowError
        if isinstance(value, Mapping):
            made = self._copies[id(value)] = {}
            made |= self.without(value, {})
            return made
        if isinstance(value, list | tuple | set | frozenset | deque):
            items = [self._copy_of(item) for item in value]
            return value._make(items) if hasattr(value, "_make") else type(value)(items)
        if isinstance(value, BaseModel) or dataclasses.is_dataclass(value):
            return self._copy_of_object(value)
        is_a_value = isinstance(value, _VALUES) or not hasattr(value, "__dict__")
        self._has_dropped |= not is_a_value
        return value if is_a_value else _View(value, self)

    def _copy_of_object(self, value: Any) -> Any:
        """Copy a model or a dataclass without the guarded field.

        A private attribute is left out too, since it may have been made from the guarded field.
        """
        if (made := copy.copy(value)) is value:
            self._has_dropped = True
            return _View(value, self)
        self._copies[id(value)] = made
        fields = [field for kind in type_of_instance(value).objects for field in kind.fields]
        aliases = {field.name: (*field.input_names, field.output_alias or "") for field in fields}
        has_slots = not hasattr(value, "__dict__")
        held = {name: getattr(value, name) for name in aliases} if has_slots else vars(value)
        kept = self.without({n: held[n] for n in held if n in aliases or not aliases}, aliases)
        self._has_dropped |= len(kept) < len(held) or bool(getattr(value, _PRIVATE, None))
        for kind in type_of_instance(value).objects:
            computed = (name for name in kind.computed.values() if loosely(name) == self._guarded)
            self._removed += (getattr(value, name) for name in computed)
        if has_slots:
            for name in held:
                object.__delattr__(made, name)
        else:
            object.__setattr__(made, "__dict__", {})
        for name, inner in kept.items():
            object.__setattr__(made, name, inner)
        if isinstance(value, BaseModel):
            object.__setattr__(made, _PRIVATE, value.__pydantic_private__ and {})
            extras = value.model_extra and self.without(value.model_extra, {})
            object.__setattr__(made, "__pydantic_extra__", extras)
        return made

    def without(self, held: Mapping[Any, Any], aliases: Mapping[str, Any]) -> dict[Any, Any]:
        kept = {}
        for name, inner in held.items():
            if self._guarded in (loosely(str(key)) for key in (name, *aliases.get(name, ()))):
                self._removed.append(inner)
            else:
                kept[name] = self._copy_of(inner)
        return kept


class _View:
    """A view of an object that is not safe to copy, such as an ORM's row.

    Only the object's own public data can be read through it, and not the guarded field.
    """

    def __init__(self, value: Any, blinded: Blinded) -> None:
        self._held, self._blinded = getattr(value, "__dict__", {}), blinded

    def __getattr__(self, name: str) -> Any:
        is_data = name in self._held and not name.startswith("_")
        if kept := self._blinded.without({name: self._held[name]} if is_data else {}, {}):
            return kept[name]
        raise AttributeError(name)


def _texts(values: Iterable[Any]) -> Iterator[str]:
    for value in values:
        if isinstance(value, Mapping | BaseModel):
            yield from (item for item in dict(value).values() if isinstance(item, str))
        elif isinstance(value, list | tuple | set | frozenset):
            yield from (item for item in value if isinstance(item, str))
        elif not (value is None or isinstance(value, bool)):
            yield str(value.value if isinstance(value, Enum) else value)
