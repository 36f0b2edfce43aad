"""The fields of a row that stand behind the parts of a policy."""

import re
from collections.abc import Iterable
from typing import Any

from relayauth.config.model import Declared, EntityType
from relayauth.core.expression import (
    Expr,
    Read,
)
from relayauth.core.values import Entity

Row = dict[str, Any]

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,4000}")


class UnsupportedError(Exception):
    """A test cannot be made on the row's fields directly, in Python or in SQL."""


def spellings(entities: Iterable[Entity], type_: str) -> frozenset[str | int]:
    """The ways that a row may write the ids of those of one type: `7` is `"7"`."""
    ids = frozenset([entity.id for entity in entities if entity.type == type_])
    return ids.union(map(int, filter(_INTEGER.fullmatch, ids)))


def field_of(type_: str, entity: EntityType, read: Expr) -> tuple[str, Declared]:
    """The row's field behind `resource` or one of its attributes."""
    match read:
        case Read(("resource",)):
            return entity.id, Declared(type_)
        case Read(("resource", name)) if name in entity.attributes:
            return name, entity.attributes[name]
    raise UnsupportedError


def fields_holding(type_: str, entity: EntityType, member: Expr) -> list[tuple[str, Declared]]:
    """The fields that name all that the left side of an `in` is in."""
    fields = [field_of(type_, entity, member)]
    parents = [(name, entity.attributes[name]) for name in entity.parents]
    if member == Read(("resource",)):
        fields += parents
    elif parents and fields[0][1].name == type_:
        raise UnsupportedError  # it may be the row itself, with the row's parents
    if any(declared.name == "User" for _, declared in fields):
        raise UnsupportedError  # it may be the principal, with the principal's parents
    return fields


def entities_in(row: Row, fields: Iterable[tuple[str, Declared]]) -> list[Entity]:
    return [
        Entity(declared.name, str(id_))
        for field, declared in fields
        if row.get(field) is not None
        for id_ in (row[field] if declared.many else [row[field]])
    ]
