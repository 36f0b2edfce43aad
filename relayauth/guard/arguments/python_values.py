"""Converts validated Python objects to the JSON that their input schema describes.

Pydantic's own serializers are not used: they may rename, round or leave out a field, and a policy
must see what the tool sees. Each name comes from the schema that the policies were validated
against. A name that cannot be traced to a value is Unknown, never absent.
"""

import dataclasses
import datetime
from collections import deque
from collections.abc import Mapping
from decimal import Decimal
from enum import Enum
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from pathlib import PurePath
from typing import Any
from uuid import UUID

from pydantic import AnyUrl, BaseModel, NameEmail, RootModel
from pydantic_core import MISSING, to_jsonable_python

from relayauth.components.pydantic_types import UNTYPED, ModelField, Object, Type, type_of_instance
from relayauth.config.fields import loosely
from relayauth.policy.cedar.shapes import Reads, Record, SetOf, Shape, Unknown

UNTRACED = Unknown("unknown", "cannot be traced to a value that the tool gets")

_ADDRESSES = (IPv4Address, IPv6Address, IPv4Network, IPv6Network)
_AS_TEXT = (Decimal, UUID, PurePath, AnyUrl, *_ADDRESSES)
_PLAIN = (str, int, float, bool, Unknown)
_NO_RECORD = Record({})


def plain(value: Any, type_: Type, shape: Shape | None, reads: Reads | None = None) -> Any:
    """Convert a validated Python value to plain JSON, under the names in its input schema.

    With `reads`, the parts of an object that are not read are left out.
    """
    if value is None or type(value) in _PLAIN:
        return value
    if value is MISSING:
        return None
    if isinstance(value, Enum):
        return plain(value.value, UNTYPED, shape, reads)
    if isinstance(value, RootModel):
        return plain(value.root, type_of_instance(value), shape, reads)
    if isinstance(value, BaseModel | Mapping) or dataclasses.is_dataclass(value):
        record = shape if isinstance(shape, Record) else _NO_RECORD
        kinds = _kinds_of(value, type_)
        first, *others = (_members(value, kind, type_, record, reads) for kind in kinds)
        return first if all(other == first for other in others) else UNTRACED
    if isinstance(value, list | tuple | set | frozenset | deque):
        item = shape.item if isinstance(shape, SetOf) else None
        items = [] if reads == {} else [plain(element, type_.items, item) for element in value]
        # A set's own order differs between processes, and replicas compare what was shown.
        return sorted(items, key=repr) if isinstance(value, set | frozenset) else items
    return _scalar(value)


def name_in_schema(field: ModelField, record: Record) -> str:
    for name in field.input_names:
        if name in record.fields:
            return name
    return field.input_names[0]


def _kinds_of(value: Any, type_: Type) -> list[Object | None]:
    """Return the declared object types that a value may have.

    There are several if a union's dicts look alike.
    """
    if not isinstance(value, Mapping):
        declared = [kind for kind in type_.objects if kind.owner and isinstance(value, kind.owner)]
        exact = [kind for kind in declared if kind.owner is type(value)]
        return [*(exact or declared or type_of_instance(value).objects)] or [None]
    fitting = [
        kind
        for kind in type_.objects
        if not kind.owner and kind.required <= value.keys() <= {field.name for field in kind.fields}
    ]
    return [*(fitting or type_.objects)] or [None]


def _members(
    value: Any, kind: Object | None, type_: Type, record: Record, reads: Reads | None
) -> dict[str, Any]:
    fields = kind.fields if kind else ()
    held = value if isinstance(value, Mapping) else getattr(value, "model_extra", None) or {}
    owners = {field.name: name_in_schema(field, record) for field in fields}
    extras = {
        str(key): extra for key, extra in held.items() if key not in owners or held is not value
    }
    # An extra key that is another spelling of a field may be what the tool goes on to read.
    rivals = {loosely(key) for key in extras}
    # A validator that gives a dict other keys may have moved a value to one of them.
    is_rebuilt = held is value and bool(extras.keys() - record.fields.keys())
    is_rebuilt &= kind is None or kind.owner is not None or type_.may_be_replaced
    nothing = UNTRACED if is_rebuilt or (held is not value and not fields) else None
    found: dict[str, Any] = {}
    for field in fields:
        name = owners[field.name]
        if reads is not None and name not in reads:
            continue
        if held is not value:
            member = getattr(value, field.name, UNTRACED) if field.is_kept else UNTRACED
        elif field.name not in held and name in extras:  # a default, which nothing validated
            member = extras[name]
            rivals.discard(loosely(name))
        else:
            member = held.get(field.name, nothing)
        if rivals & {loosely(name), loosely(field.name)}:
            member = UNTRACED
        member = plain(member, field.type, record.fields.get(name), reads and reads[name])
        found[name] = member if found.get(name, member) == member else UNTRACED
    for name in reads if reads is not None else dict.fromkeys([*record.fields, *extras]):
        if name in extras and name not in found:
            shape = record.fields.get(name)
            found[name] = plain(extras[name], type_.values, shape, reads and reads[name])
        elif name in record.fields and name not in found:
            is_known = not fields or _is_of_another_member(name, kind, type_, rivals)
            found[name] = nothing if is_known else UNTRACED
    return found


def _is_of_another_member(name: str, kind: Object | None, type_: Type, rivals: set[str]) -> bool:
    """Say whether a name belongs to another object of a union, and `kind` has nothing like it."""
    if kind is None or kind not in type_.objects or type_.may_be_replaced:
        return False
    own = {loosely(alias) for field in kind.fields for alias in (field.name, *field.input_names)}
    others = (field for other in type_.objects for field in other.fields)
    return loosely(name) not in own | rivals and any(name in field.input_names for field in others)


def _scalar(value: Any) -> Any:
    if isinstance(value, (*_AS_TEXT, NameEmail)):
        return str(value)
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return to_jsonable_python(value)
    for kind in (str, int, float):
        if isinstance(value, kind):
            return kind.__str__(value) if kind is str else kind(value)
    if isinstance(value, bytes) and (text := value.decode(errors="replace")).encode() == value:
        return text
    name = type(value).__name__
    return Unknown(name, f"is a {name}, which has no JSON form", is_present=True)
