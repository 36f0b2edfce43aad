"""Whether a computed field or a serializer needs a guarded field to write what it wrote.

The object is written again from a copy that lacks the guarded field. What comes out the same cannot
give that field away, in whatever form. What fails or differs goes with it.
"""

import copy
import dataclasses
from collections import deque
from collections.abc import Mapping
from enum import Enum
from typing import Any

from fastmcp.utilities.types import get_cached_typeadapter
from pydantic import BaseModel

from relayauth.config.fields import loosely
from relayauth.guard.components.pydantic_types import type_of_instance

MOST_OBJECTS = 500
"""In and around one row, which may lead back to all the others."""


def is_made_without(guarded: str, owner: Any, field: str | None, key: str, written: Any) -> bool:
    """`guarded` is a name as `loosely` gives it. `field` is the one behind `key`, if any is."""
    blinding = _Blinding(guarded)
    try:
        blind = blinding.copy_of(owner)
    except Exception:  # too many objects, or one of the server's own that refuses to be copied
        return False
    if not blinding.has_removed:
        return True
    for include in ([{field}] if field else []) + [None]:
        try:
            adapter = get_cached_typeadapter(owner.__class__)
            again = adapter.dump_python(blind, mode="json", include=include, warnings=False)
            is_under_an_alias = key not in again and include and [*again.values()] == [written]
            if is_under_an_alias or again.get(key, ()) == written:
                return True
        except Exception:  # the server's own code has missed the field, and may raise anything
            continue
    return False


class _Blinding:
    def __init__(self, guarded: str) -> None:
        self._guarded = guarded
        self._copies: dict[int, Any] = {}
        self.has_removed = False

    def copy_of(self, value: Any) -> Any:
        if id(value) in self._copies:
            return self._copies[id(value)]
        if len(self._copies) > MOST_OBJECTS:
            raise OverflowError
        if isinstance(value, Mapping):
            made = self._copies[id(value)] = {}
            made |= self._without(value, {})
            return made
        if isinstance(value, list | tuple | set | frozenset | deque):
            items = [self.copy_of(item) for item in value]
            return value._make(items) if hasattr(value, "_make") else type(value)(items)
        if isinstance(value, BaseModel) or dataclasses.is_dataclass(value):
            return self._copy_of_object(value)
        if (
            hasattr(value, "__dict__")
            and not isinstance(value, Enum | type)
            and not callable(value)
        ):
            return self._copy_of_object(value)
        return value

    def _copy_of_object(self, value: Any) -> Any:
        made = self._copies[id(value)] = copy.copy(value)
        fields = [field for kind in type_of_instance(value).objects for field in kind.fields]
        aliases = {field.name: (*field.input_names, field.output_alias or "") for field in fields}
        held = (
            vars(value) if hasattr(value, "__dict__") else {n: getattr(value, n) for n in aliases}
        )
        # What is no field, such as a cached property, may have been made from the guarded one.
        kept = self._without({n: held[n] for n in held if n in aliases or not aliases}, aliases)
        for name in held:
            if hasattr(made, "__dict__"):
                del vars(made)[name]
            else:
                object.__delattr__(made, name)
        for name, inner in kept.items():
            object.__setattr__(made, name, inner)
        if isinstance(value, BaseModel) and value.model_extra:
            object.__setattr__(made, "__pydantic_extra__", self._without(value.model_extra, {}))
        return made

    def _without(self, held: Mapping[Any, Any], aliases: Mapping[str, Any]) -> dict[Any, Any]:
        kept = {}
        for name, inner in held.items():
            if self._guarded in (loosely(str(one)) for one in (name, *aliases.get(name, ()))):
                self.has_removed = True
            else:
                kept[name] = self.copy_of(inner)
        return kept
