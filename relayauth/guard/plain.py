"""Validated Python objects as the JSON that their input schema describes.

Pydantic's own serialisers are not used: they may rename, round or leave out a field, and a
policy must see what the tool sees.
"""

import dataclasses
import datetime
import ipaddress
from collections import deque
from collections.abc import Callable, Mapping
from decimal import Decimal
from enum import Enum
from functools import lru_cache
from pathlib import PurePath
from typing import Any
from uuid import UUID

from fastmcp.utilities.types import get_cached_typeadapter
from pydantic import AnyUrl, BaseModel, RootModel
from pydantic_core import to_jsonable_python

_AS_TEXT = (Decimal, UUID, PurePath, AnyUrl, ipaddress._IPAddressBase)


class Unreadable:
    """Stands for a value with no JSON form, such as a secret. Cedar cannot hold it."""

    def __init__(self, value: object) -> None:
        self._kind = type(value).__name__

    def __str__(self) -> str:
        return f"<{self._kind}>"


def plain(value: Any) -> Any:
    if value is None or type(value) in (str, int, float, bool):
        return value
    if isinstance(value, Enum):
        return plain(value.value)
    if isinstance(value, RootModel):
        return plain(value.root)
    if isinstance(value, BaseModel) or dataclasses.is_dataclass(value):
        owner: Any = type(value)
        fields = {name: getattr(value, own, None) for name, own in names_in_schema(owner).items()}
        return plain({**(getattr(value, "model_extra", None) or {}), **fields})
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset | deque):
        return [plain(item) for item in value]
    if isinstance(value, _AS_TEXT):
        return str(value)
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return to_jsonable_python(value)
    for kind in (str, int, float):
        if isinstance(value, kind):
            return kind.__str__(value) if kind is str else kind(value)
    if isinstance(value, bytes) and (text := value.decode(errors="replace")).encode() == value:
        return text
    return Unreadable(value)


@lru_cache(maxsize=8192)
def names_in_schema(owner: Callable[..., Any]) -> dict[str, str]:
    """A function's parameters or a class's fields: each name in the schema, and in Python."""
    schema: Any = get_cached_typeadapter(owner).core_schema
    definitions = {one["ref"]: one for one in schema.get("definitions", ())}
    while "fields" not in schema or schema["type"] == "dataclass":
        if schema["type"] == "arguments":
            return dict(_names(one["name"], one.get("alias")) for one in schema["arguments_schema"])
        inner = schema.get("arguments_schema") or schema.get("schema")
        schema = inner or definitions[schema["schema_ref"]]
    fields = schema["fields"]
    pairs = fields.items() if isinstance(fields, dict) else ((one["name"], one) for one in fields)
    return dict(_names(name, one.get("validation_alias")) for name, one in pairs)


def _names(own: str, alias: Any) -> tuple[str, str]:
    """Of several aliases, pydantic's schema shows the first that is a plain name."""
    if isinstance(alias, list):
        alias = next((one[0] for one in alias if isinstance(one, list) and len(one) == 1), None)
    return alias or own, own
