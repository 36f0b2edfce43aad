"""A row's id and attributes: finding them under whichever keys, and checking their types."""

import re
import socket
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import reduce
from itertools import repeat
from operator import itemgetter
from types import NoneType
from typing import Any

from relayauth.config.fields import as_list, looks_like
from relayauth.config.model import Declared, EntityType
from relayauth.core.values import (
    LONG_MAX,
    LONG_MIN,
    BeyondCedarError,
    Entity,
    UnfitError,
    converter,
)
from relayauth.policy.plans.entities import BARE_USER, names_a_bare_user
from relayauth.policy.plans.row_fields import Row
from relayauth.policy.results.layout import Layout
from relayauth.policy.spelling.spellings import UUID, IdForm

_OCTET = "(?:[1-9][0-9]?+(?![0-9])|1[0-9][0-9]|2[0-4][0-9]|25[0-5]|0)"
_IPV4_LINES = re.compile(
    rf"(?:{_OCTET}\.{_OCTET}\.{_OCTET}\.{_OCTET}(?:/(?:3[0-2]|[12][0-9]|[0-9]))?+\n)*+"
)
_UUID_LINES = re.compile(r"(?:[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}\n)*+")


class RowAttributes(dict[str, Any]):
    """A stand-in for a row that does not simply have its attributes under their own names."""

    __slots__ = ("beyond_cedar", "row", "unknown", "written")
    row: Row
    unknown: frozenset[str]
    beyond_cedar: dict[str, str]
    """The unknown attributes whose values Cedar cannot hold, each with the reason."""
    written: dict[str, Any]
    """The values that have been respelt, as they were before."""


def _standing_in_for(row: Row) -> RowAttributes:
    """A copy of the row that may be changed, and that keeps a reference to the original."""
    other = RowAttributes(row)
    other.row, other.unknown = getattr(row, "row", row), getattr(row, "unknown", frozenset())
    other.beyond_cedar = dict(getattr(row, "beyond_cedar", {}))
    other.written = dict(getattr(row, "written", {}))
    return other


def read_rows(entity: EntityType, layout: Layout, rows: list[Any]) -> list[Any]:
    """The rows with their attributes under their declared names.

    The result is the same list if the rows can be judged as they are. Otherwise it has a
    RowAttributes for each object.
    """
    names = dict.fromkeys((entity.id, *entity.attributes))
    optional = [name for name, declared in entity.attributes.items() if declared.optional]
    contested = {name for name in names if layout.is_contested(name)}
    is_plain = not rows or (isinstance(rows[0], dict) and rows[0].keys() >= names.keys())
    if is_plain and not (optional or contested):
        return rows
    keys = set[str]().union(*(row for row in rows if isinstance(row, dict))) - names.keys()
    spellings = {name: [key for key in keys if layout.is_field(key, name)] for name in names}
    lost = {name for name in optional if layout.is_lost(name)}
    must_come = {name for name in optional if layout.is_unknown_if_missing(name, entity.id)}
    look_alikes = {
        name: {key for key in keys if looks_like(key, name, tuple(names))} for name in optional
    }
    if not (contested or lost or must_come or any([*spellings.values(), *look_alikes.values()])):
        return rows

    def read(row: Row) -> RowAttributes:
        reading, unknown = RowAttributes(), set(contested)
        for name in names.keys() - contested:
            if (value := row.get(name)) is None:
                given = [row[key] for key in spellings[name] if key in row]
                value, *others = [candidate for candidate in given if candidate is not None] or [
                    None
                ]
                if any(other != value for other in others):
                    value = None
                    unknown.add(name)
                elif value is None and name in lost:
                    unknown.add(name)
                elif value is None and not given and name not in row:
                    alike = (row.get(key) is not None for key in look_alikes.get(name, ()))
                    unknown.update([name] if name in must_come or any(alike) else ())
            reading[name] = value
        reading.row, reading.unknown = row, frozenset(unknown)
        return reading

    return [read(row) if isinstance(row, dict) else row for row in rows]


def with_only(field: str, rows: list[Any]) -> list[Any]:
    """The rows with each object replaced by a stand-in that has only this field."""

    def narrowed(row: Row) -> RowAttributes:
        other = _standing_in_for(row)
        other.clear()
        other[field] = row.get(field)
        return other

    return [narrowed(row) if isinstance(row, dict) else row for row in rows]


def entity_of(name: str, entity: EntityType, row: Any) -> Entity | None:
    """The entity that a row stands for; None if the row has no id that could name one."""
    with suppress(UnfitError):
        if isinstance(row, dict) and row.get(entity.id) is not None:
            named: Entity = converter(name)(row[entity.id])
            return named
    return None


def respelt_rows(
    rows: list[Any], field: str, forms: tuple[IdForm, ...], note: Callable[[str, str], object]
) -> list[Any]:
    """The rows with that field in its one spelling; the same list if it is so already.

    `note` is told each change.
    """
    column: list[Any] = [row.get(field) for row in rows if isinstance(row, dict)]
    if set(map(type, column)) <= {int, NoneType}:
        return rows
    with suppress(TypeError):
        if forms == (UUID,) and _UUID_LINES.fullmatch("\n".join(column) + "\n"):
            return rows
    texts = {text for value in column for text in as_list(value) if isinstance(text, str)}
    spelt = {text: reduce(lambda id_, form: form.spell(id_), forms, text) for text in texts}
    if not (changes := {text: spelt[text] for text in texts if spelt[text] != text}):
        return rows
    for text, one_spelling in changes.items():
        note(one_spelling, text)

    def respelt(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(respelt, value))
        return changes.get(value, value) if isinstance(value, str) else value

    rows = [_standing_in_for(row) if isinstance(row, dict) else row for row in rows]
    for row in (row for row in rows if isinstance(row, RowAttributes)):
        row.written[field] = row.get(field)
        row[field] = respelt(row.get(field))
    return rows


def with_bare_users_unknown(
    rows: list[Any], field: str, bare_subjects: frozenset[str]
) -> list[Any]:
    """The rows with that field unknown wherever it names one of these users without their tenant.

    The result is the same list if no row does.
    """

    def is_in_doubt(row: Any) -> bool:
        return isinstance(row, dict) and names_a_bare_user(row.get(field), bare_subjects)

    def with_it_unknown(row: Row) -> Row:
        other = _standing_in_for(row)
        other.unknown |= {field}
        other.beyond_cedar[field] = BARE_USER
        return other

    if not any(map(is_in_doubt, rows)):
        return rows
    return [with_it_unknown(row) if is_in_doubt(row) else row for row in rows]


def sound_rows(name: str, entity: EntityType, rows: list[Any]) -> tuple[list[Row], list[str]]:
    """The rows that fit, and for each one that does not, why. No reason holds a value.

    A value of the right type that Cedar cannot hold, such as a time with no zone, is unknown.

    A whole column is checked at once, in C where possible. Only one that fails that check is
    gone through row by row.
    """
    faults = []
    if set(map(type, rows)) - {dict, RowAttributes}:
        faults = ["it is not an object" for row in rows if type(row) not in (dict, RowAttributes)]
        rows = [row for row in rows if type(row) in (dict, RowAttributes)]
    for field, declared in ((entity.id, Declared(name)), *entity.attributes.items()):
        if not _plainly_fits(rows, field, declared):
            rows = list(_fitting(rows, field, declared, faults))
    return rows, faults


def _fitting(rows: list[Row], field: str, declared: Declared, faults: list[str]) -> Iterator[Row]:
    convert = converter(declared.name, many=declared.many)
    for row in rows:
        try:
            if (value := row.get(field)) is not None:
                convert(value)
            elif not declared.optional:
                raise UnfitError("is missing")
        except BeyondCedarError as error:
            row = _standing_in_for(row)
            row[field], row.beyond_cedar[field] = None, str(error)
            row.unknown |= {field}
        except UnfitError as error:
            faults.append(f'its "{field}" {error}')
            continue
        yield row


def _plainly_fits(rows: list[Row], field: str, declared: Declared) -> bool:
    """A quick check that the field of every row fits its declared type.

    The answer is False if a value does not fit, or if that cannot be told quickly.
    """
    try:
        if declared.optional:
            column = [value for row in rows if (value := row.get(field)) is not None]
        else:
            column = list(map(itemgetter(field), rows))
        if not column or declared.many:
            return not column
        if declared.name == "Bool":
            return set(map(type, column)) == {bool}
        if declared.name == "Long":
            return (
                set(map(type, column)) == {int}
                and min(column) >= LONG_MIN
                and max(column) <= LONG_MAX
            )
        if declared.is_entity and type(column[0]) is int:
            return set(map(type, column)) == {int}
        if declared.name == "ipaddr":
            with suppress(OSError, ValueError):  # not all are plain IPv4 addresses
                return all(map(socket.inet_pton, repeat(socket.AF_INET), column))
            text = "\n".join(column) + "\n"
            return text.count("\n") == len(column) and _IPV4_LINES.fullmatch(text) is not None
        if declared.name == "String" or declared.is_entity:
            "".join(column).encode()
            return True
    except (KeyError, TypeError, UnicodeError):
        pass
    return False
