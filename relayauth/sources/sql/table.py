"""A table as the database or a model describes it, and the statements that read it."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.exc import NoInspectionAvailable, NoSuchTableError
from sqlalchemy.orm import Mapper

from relayauth.config.limits import LOADED_ENTITIES
from relayauth.config.model import Declared, EntityType
from relayauth.config.services import Source
from relayauth.core.values import LONG_AS_ID, LONG_MAX, LONG_MIN
from relayauth.errors import did_you_mean
from relayauth.sources.sql.columns import Column, Type, column_of, may_hold_uuids

Described = dict[str, tuple[sa.ColumnElement[Any], Type]]
"""A table's description: for each field, its column and the column's type."""

_AN_ID = Declared("String")


def of_a_model(model: Any, source: Source, entity: EntityType | None) -> Described:
    """Describe the columns of a SQLAlchemy model or Table, without a connection.

    Raises ValueError if `model` is neither, or lacks a column.
    """
    try:
        inspected = sa.inspect(model)
    except NoInspectionAvailable:
        inspected = None
    if isinstance(inspected, Mapper):
        columns = {column.key: getattr(model, column.key) for column in inspected.column_attrs}
    elif isinstance(inspected, sa.Table):
        columns = dict(inspected.c.items())
    else:
        raise ValueError(f"{source.model} is neither a mapped SQLAlchemy class nor a Table")
    names = _column_names(source, entity, columns)
    return {field: (columns[name], columns[name].type) for field, name in names.items()}


def reflected(connection: sa.Connection, source: Source, entity: EntityType | None) -> Described:
    schema, _, name = str(source.table).rpartition(".")
    try:
        types = {
            c["name"]: c["type"] for c in sa.inspect(connection).get_columns(name, schema or None)
        }
    except NoSuchTableError:
        raise ValueError(f'there is no table "{name}"') from None
    # Columns are named with their table, because SQLite takes the bare name of a dropped column for
    # a string. They are given no types, so that nothing is guessed: SQLite's "no" is not True.
    quoted: list[Any] = [sa.column(sa.quoted_name(column, quote=True)) for column in types]
    table = sa.table(name, *quoted, schema=schema or None)
    names = _column_names(source, entity, types)
    return {field: (table.c[column], types[column]) for field, column in names.items()}


def _column_names(
    source: Source, entity: EntityType | None, known: Iterable[str]
) -> dict[str, str]:
    """Return the name of each field's column. Where the rows are claims, every column is used."""
    renamed, names = source.columns, list(known)
    others = (column for column in names if column not in renamed.values())
    fields = (entity.id, *entity.attributes) if entity else ("id", *renamed, *others)
    columns = {field: renamed.get(field, field) for field in fields}
    for column in columns.values():
        if column not in names:
            hint = did_you_mean(column, names) or "; rename it with columns"
            raise ValueError(f'"{source.table or source.model}" has no column "{column}"{hint}')
    return columns


class Table:
    """The columns of a source's table, and the statements that read its rows by id and tenant."""

    def __init__(
        self,
        connection: sa.Connection,
        described: Described,
        entity: EntityType | None,
        *,
        is_of_a_model: bool,
        has_uuids: bool,
    ) -> None:
        """Work out how to read each column, and build the statements.

        `has_uuids` says that the ids are known to be UUIDs, however the table writes them.
        """
        self._dialect, self.is_of_a_model = connection.dialect, is_of_a_model
        self.keys = {"ids": entity.id if entity else "id"}
        """The fields that rows are found by, under the names of the statement's values."""
        if entity and (whose := entity.tenant_attribute) and not entity.attributes[whose].many:
            self.keys["tenants"] = whose
        declared = {self.keys["ids"]: _AN_ID, **(entity.attributes if entity else {})}
        origin = {"is_of_a_model": is_of_a_model, "is_a_claim": entity is None}
        self.columns: dict[str, Column] = {
            field: column_of(connection, stored, type_, declared.get(field), **origin)
            for field, (stored, type_) in described.items()
        }
        self.id = self.columns[self.keys["ids"]]
        if why := self.id.why_unknown:
            raise ValueError(f"its id cannot be read: {why}")
        self._has_uuids = has_uuids
        self.has_hex_ids = may_hold_uuids(self.id.type, self._dialect.name)
        self.folds = {field: column.fold for field, column in self.columns.items() if column.fold}
        self.select = self.select_of(self.columns)
        self.select_one: str | None = None
        """The statement that reads one id, as text for SQLite's driver, or None if it has none.

        The text has one `?` for each of `keys`.
        """
        has_a_uuid = any(isinstance(self.columns[f].type, sa.Uuid) for f in self.keys.values())
        if self._dialect.name == "sqlite" and not (is_of_a_model or has_a_uuid):
            everything = sa.select(*(column.selected for column in self.columns.values()))
            tests = (self.compared(field)[0] == sa.text("?") for field in self.keys.values())
            self.select_one = str(everything.where(*tests).compile(connection))

    def select_of(self, fields: Iterable[str]) -> sa.Select[Any]:
        chosen = sa.select(*(self.columns[field].selected for field in fields))
        return chosen.where(*self.tests(self.keys)).limit(2 * LOADED_ENTITIES + 1)

    def tests(self, keys: Iterable[str]) -> list[sa.ColumnElement[bool]]:
        compared = {key: self.compared(self.keys[key]) for key in keys}
        return [
            column.in_(sa.bindparam(key, type_=kind, expanding=True))
            for key, (column, kind) in compared.items()
        ]

    def values(self, ids: list[str], tenant: str) -> Mapping[str, list[Any]]:
        if self.id.is_text or isinstance(self.id.type, sa.types.NullType):
            ids = list(dict.fromkeys(way for id_ in ids for way in self._ways_to_store(id_)))
        texts = {"ids": ids, "tenants": [tenant]}
        return {key: self.bound(field, texts[key]) for key, field in self.keys.items()}

    def compared(self, field: str) -> tuple[sa.ColumnElement[Any], Any]:
        """Return the expression that values of a field are compared with, and their SQL type."""
        column = self.columns[field]
        if isinstance(column.type, sa.Integer):
            return column.stored, sa.BigInteger()
        if isinstance(column.type, sa.Uuid) or self._is_the_models(column):
            return column.stored, column.type
        return (
            (column.stored, sa.String())
            if column.is_text
            else (sa.cast(column.stored, sa.Text), sa.Text())
        )

    def bound(self, field: str, texts: list[str]) -> list[Any]:
        """Convert texts to the values that a field's column stores, to bind in a statement.

        A text that the column could not hold is left out, because to PostgreSQL it would be an
        error.
        """
        found = []
        for text in (text for text in texts if "\0" not in text):
            with suppress(ValueError):
                found.append(self._as_stored(self.columns[field], text))
        return found

    def _ways_to_store(self, id_: str) -> list[str]:
        try:
            uuid = UUID(id_) if self._has_uuids or self.has_hex_ids else None
        except ValueError:
            uuid = None
        ways = [str(uuid), uuid.hex] if uuid else []
        return [id_, *ways, *map(str.upper, ways)]

    def _is_the_models(self, column: Column) -> bool:
        return self.is_of_a_model and isinstance(column.type, sa.Enum | sa.TypeDecorator)

    def _as_stored(self, column: Column, text: str) -> Any:
        type_ = column.type
        base = type_.impl_instance if isinstance(type_, sa.TypeDecorator) else type_
        if isinstance(base, sa.Integer):
            if not (LONG_AS_ID.fullmatch(text) and LONG_MIN <= int(text) <= LONG_MAX):
                raise ValueError
            return int(text)
        if isinstance(base, sa.Uuid):
            return UUID(text) if base.as_uuid else str(UUID(text))
        if not self._is_the_models(column):
            return text
        if isinstance(type_, sa.Enum):
            members = {str(member.value): member for member in type_.enum_class or ()}
            if text not in (members or type_.enums):
                raise ValueError
            return members.get(text, text)
        return self._taken_by(type_, text)

    def _taken_by(self, type_: Type, text: str) -> Any:
        """Return the id in a form that the application's own type takes: text, or a UUID."""
        process = type_.dialect_impl(self._dialect).bind_processor(self._dialect)
        is_a_uuid = re.fullmatch(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", text)
        for value in (text, *([UUID(text)] if is_a_uuid else ())):
            with suppress(Exception):  # the application's code may raise anything
                if process is not None:
                    process(value)
                return value
        raise ValueError
