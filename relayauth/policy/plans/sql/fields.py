"""A column as policies see it. A column type that is not listed here is not understood."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Literal
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql
from sqlalchemy.engine.default import DefaultDialect

from relayauth.config.model import Declared
from relayauth.config.services import Source
from relayauth.core.values import LONG_AS_ID, LONG_MAX, LONG_MIN, Entity, UnfitError, Value
from relayauth.core.values import converter as converter_for
from relayauth.policy.plans.row_fields import UnsupportedError
from relayauth.policy.plans.sql.dialects import (
    Clause,
    Column,
    Exactly,
    ForTheIndex,
    IsList,
    Items,
    Truth,
    UuidText,
)
from relayauth.policy.spelling.spellings import NUMBER, IdForm
from relayauth.policy.spelling.spellings import UUID as UUID_FORM

Kind = Literal["text", "integer", "uuid", "truth", "enum", "decimal", "time", "date", "set"]
KeyForm = Literal["text", "integer", "uuid"]
"""How two columns are compared. Those of different kinds are compared as text."""

_MOST_VALUES = 15_000  # each may be bound twice; SQLite takes 32,766 and PostgreSQL 65,535


class BoundValueCount:
    """Counts the values that one condition binds."""

    def __init__(self) -> None:
        self._spent = 0

    def spend(self, count: int) -> None:
        if self._spent + count > _MOST_VALUES:
            raise UnsupportedError(f"the condition would have over {_MOST_VALUES:,} values")
        self._spent += count


@dataclass(frozen=True)
class Reader:
    """Who reads a table's values for the row filter. By default it is the application."""

    is_a_sql_source: bool = False
    is_raw: bool = False
    """Whether values are taken as they are stored, and not as a model's types say. A source with
    `table` takes them so."""
    is_on_sqlite: bool = False

    @classmethod
    def of(cls, source: Source) -> "Reader":
        if source.sql is None:
            return cls()
        is_on_sqlite = source.sql.get_secret_value().startswith("sqlite")
        return cls(True, source.table is not None, is_on_sqlite)

    @property
    def is_raw_sqlite(self) -> bool:
        return self.is_raw and self.is_on_sqlite


@dataclass(frozen=True, eq=False)
class SqlField:
    """An entity's id or attribute as a SQL column, with the tests that can be made on it."""

    label: str
    """The field's name in messages, such as `Ticket.owner`."""
    column: Column
    declared: Declared
    kind: Kind
    budget: BoundValueCount
    reader: Reader
    forms: tuple[IdForm, ...] = ()
    guards: tuple[Clause, ...] = ()
    """The tests that hold where the value is known. For a NULL they may be anything."""

    @property
    def known(self) -> Clause:
        return sa.and_(sa.true(), *self.guards)

    @property
    def present(self) -> Clause:
        return IsList(self.column) if self.kind == "set" else self.column.is_not(None)

    @property
    def absent(self) -> Clause:
        """A test that the row has no value here. A JSON column can hold a null that is not NULL."""
        return sa.not_(self.present)

    @property
    def as_read(self) -> Column:
        """The column as its reader sees it.

        SQLite can hold any number as a Boolean, and SQLAlchemy reads all but 0 as true.
        """
        if self.kind == "truth" and not self.reader.is_raw_sqlite:
            return Truth(self.column)
        return self.column

    @property
    def key_form(self) -> KeyForm:
        if self.kind == "uuid" and getattr(self.column.type, "native_uuid", False):
            return "uuid"
        return "integer" if self.kind == "integer" else "text"

    @property
    def has_a_collation(self) -> bool:
        type_ = getattr(self.column.type, "item_type", self.column.type)
        return bool(getattr(type_, "collation", None)) or isinstance(type_, postgresql.CITEXT)

    @property
    def members(self) -> Mapping[Any, Value]:
        """Each member of the column's Python enum, with the value that policies see for it."""
        type_: Any = self.column.type
        read = type_.result_processor(DefaultDialect(), None)
        convert = converter_for("String" if self.declared.is_entity else self.declared.name)
        found = {}
        for member in map(read, type_.enums):
            value = str(member.value) if self.declared.is_entity else member.value
            try:
                found[member] = reduce(_spelt, self.forms, convert(value))
            except UnfitError:
                raise UnsupportedError(f"{self.label} has a member of another type") from None
        return found

    def guarded(self, *guards: Clause) -> "SqlField":
        return replace(self, guards=(*self.guards, *guards))

    def key(self, form: KeyForm) -> Column:
        """The value in a form in which equality is Cedar's."""
        if form != "text":
            return self.column
        match self.kind:
            case "text" if not self.forms:
                return Exactly(self.column)
            case "integer":
                return Exactly(sa.cast(self.column, sa.Text))
            case "uuid" if self.forms or not self.reader.is_raw_sqlite:
                return Exactly(UuidText(self.column))
            case "enum":
                self.budget.spend(len(members := self.members))
                cases = ((self.column == member, str(value)) for member, value in members.items())
                return Exactly(sa.case(*cases))
        raise UnsupportedError(f"{self.label} may be stored in several spellings")

    def items(self) -> tuple[sa.FromClause, "SqlField"]:
        """A table of the items of this field, which is a set, and the field for an item in it."""
        table = Items(self.column).table_valued("value")
        declared = Declared(self.declared.name)
        item = sa.cast(table.c.value, sa.Text)
        return table, SqlField(self.label, item, declared, "text", self.budget, self.reader)

    def has_an_item(self, test: Callable[["SqlField"], Clause]) -> Clause:
        table, item = self.items()
        return sa.exists().select_from(table).where(test(item)).correlate_except(table)

    def among(self, values: Iterable[Value], wanted: bool) -> Clause:
        """A test that the field is one of the values, or with `wanted` false that it is none.

        A set counts as one of them if any of its items is.
        """
        plain = plain_values(self.declared, values)
        if self.kind == "set":
            found = self.has_an_item(lambda item: item.among_plain(plain, True))
            return found if wanted else sa.not_(found)
        return self.among_plain(plain, wanted)

    def among_plain(self, values: Iterable[Any], wanted: bool) -> Clause:
        """The same test as `among`, for values in which each entity is given as its id."""
        stored, type_ = self._as_stored(set(values))
        if not stored:
            return sa.false() if wanted else sa.true()
        self.budget.spend(len(stored))
        is_text = self.kind == "text" and not isinstance(type_, sa.Enum)
        compared = Exactly(self.column) if is_text else self.as_read
        bound = sa.bindparam(None, stored, type_, expanding=True)
        if not wanted:
            return compared.not_in(bound)
        if is_text and self.has_a_collation:
            return sa.and_(ForTheIndex(self.column.in_(stored)), compared.in_(bound))
        return compared.in_(bound)

    def _as_stored(self, values: set[Any]) -> tuple[list[Any], sa.types.TypeEngine[Any]]:
        """The values that the column could hold, of those given, and the type to bind them with."""
        type_ = self.column.type
        match self.kind:
            case "text":
                if self.forms:  # the policies' values are in their one spelling
                    uuids = (way for v in filter(_is_uuid, values) for way in (v, UUID(v).hex))
                    values |= {case(way) for way in uuids for case in (str.lower, str.upper)}
                if any("\0" in text for text in values):
                    raise UnsupportedError(f"{self.label} is compared with text that has a NUL")
                is_plain_enum = isinstance(type_, sa.Enum) and not type_.enum_class
                if is_plain_enum and values.issubset(getattr(type_, "enums", ())):
                    return sorted(values), type_  # so that PostgreSQL can use an index
                return sorted(values), sa.String()
            case "integer":
                return keys_in_form("integer", values), sa.BigInteger()
            case "uuid":
                uuids_ = keys_in_form("uuid", values)
                return uuids_ if getattr(type_, "as_uuid", True) else list(map(str, uuids_)), type_
            case "enum":
                return [member for member, value in self.members.items() if value in values], type_
            case "truth":
                return sorted(values), type_
        raise UnsupportedError(f"{self.label} cannot be looked up in a list")


def field_for(
    label: str,
    column: Column,
    declared: Declared,
    forms: tuple[IdForm, ...],
    budget: BoundValueCount,
    reader: Reader,
) -> SqlField:
    """The SqlField for an attribute in this column.

    Raises UnsupportedError if the column may store something other than what the row shows.
    """
    kind = _kind_of(column.type, declared, reader)
    if kind is None:
        name = type(column.type).__name__
        if declared.name == "datetime" and has_no_zone(column.type):
            name += ", which has no time zone"
        raise UnsupportedError(f"{label} is a {declared.cedar} in a column of type {name}")
    if (kind == "time" and reader.is_on_sqlite) or (kind == "date" and reader.is_raw_sqlite):
        raise UnsupportedError(f"the source of {label} reads no time zone from SQLite")
    if forms and not _keeps_its_spelling(kind, column.type, forms):
        raise UnsupportedError(f"{label} may be stored in several spellings")
    return SqlField(label, column, declared, kind, budget, reader, forms)


def has_no_zone(type_: Any) -> bool:
    return isinstance(type_, sa.DateTime) and not type_.timezone


def _kind_of(type_: Any, declared: Declared, reader: Reader) -> Kind | None:
    is_text = declared.is_entity or declared.name == "String"
    if declared.many:
        if isinstance(type_, sa.ARRAY):
            item = _kind_of(type_.item_type, Declared(declared.name), reader)
            return "set" if is_text and item in ("text", "integer", "uuid") else None
        return "set" if is_text and isinstance(type_, sa.JSON) else None
    match type_:
        case sa.Enum() if type_.enum_class and not reader.is_raw:
            return "enum" if is_text or declared.name == "Long" else None
        case sa.CHAR() | sa.NCHAR():  # these are padded
            return None
        case sa.String() if is_text:
            return "text"
        case sa.Uuid() if is_text:
            return "uuid"
        case sa.Integer() if declared.is_entity or declared.name == "Long":
            return "integer"
        case sa.Boolean() if declared.name == "Bool":
            return "truth"
        case sa.Float():
            return None
        case sa.Numeric() if declared.name == "decimal" and type_.asdecimal:
            return "decimal"
        case sa.DateTime() if declared.name == "datetime" and type_.timezone:
            return "time"
        case sa.Date() if declared.name == "datetime":
            return "date"
    return None


def _keeps_its_spelling(kind: Kind, type_: Any, forms: tuple[IdForm, ...]) -> bool:
    """Whether the stored values can be told from their one spelling."""
    stored = getattr(type_, "item_type", None) if kind == "set" else type_
    if isinstance(stored, sa.Integer):
        return forms == (NUMBER,)
    may_hold_uuids = isinstance(stored, sa.Uuid) or kind == "text"
    return kind == "enum" or (may_hold_uuids and forms == (UUID_FORM,))


def shows_null_as_absent(column: Column) -> bool:
    """Whether a NULL in the column is surely read as no value.

    The application's own type may read NULL as a value, such as an empty list.
    """
    return not isinstance(column.type, sa.TypeDecorator | sa.types.UserDefinedType)


def required_tests(label: str, column: Column | None, id_column: Column | None) -> list[Clause]:
    """The tests that leave out a row which lacks a required attribute, as the row filter does."""
    if column is None:
        raise UnsupportedError(f"{label} has no column")
    if _is_never_null(column, id_column) and not isinstance(column.type, sa.JSON):
        return []
    if not shows_null_as_absent(column):
        raise UnsupportedError(f"the type of {label} may read NULL as a value")
    return [column.is_not(None)]


def _is_never_null(column: Column, id_column: Column | None) -> bool:
    """Whether the column is NOT NULL and is in the same table as the id.

    An outer join gives NULL also in a column that is declared NOT NULL.
    """
    origin = origin_of(column)
    table = origin.element if isinstance(origin, sa.Alias) else origin
    is_beside_the_id = isinstance(table, sa.Table) and origin == origin_of(id_column)
    return is_beside_the_id and not getattr(column, "nullable", True)


def origin_of(column: Column | None) -> Any:
    """The table, alias or subquery that has the column. None for an expression."""
    return getattr(getattr(column, "expression", column), "table", None)


def as_column(value: Any) -> Column | None:
    """The value if it is a column, an expression or an attribute of a mapped class; else None."""
    if not isinstance(getattr(value, "type", None), sa.types.TypeEngine):
        return None
    column: Column = value
    return column


def common_form(*fields: SqlField) -> KeyForm:
    forms = {field.key_form for field in fields}
    return forms.pop() if len(forms) == 1 else "text"


def plain_values(declared: Declared, values: Iterable[Value]) -> list[Any]:
    """The values that an attribute of that type could have, with each entity as its id."""
    if declared.is_entity:
        return [v.id for v in values if isinstance(v, Entity) and v.type == declared.name]
    wanted = {"String": str, "Long": int, "Bool": bool}.get(declared.name)
    return [value for value in values if wanted is None or type(value) is wanted]


def keys_in_form(form: KeyForm, ids: Iterable[Any]) -> list[Any]:
    """The ids as values for a key column of that form, in order.

    An id that a column could not hold is left out: to PostgreSQL it would be an error.
    """
    if form == "integer":
        numbers = (int(id_) for id_ in ids if LONG_AS_ID.fullmatch(str(id_)))
        return sorted(number for number in numbers if LONG_MIN <= number <= LONG_MAX)
    if form == "uuid":
        return sorted(map(UUID, filter(_is_uuid, ids)))
    if any("\0" in id_ for id_ in ids):
        raise UnsupportedError("an id has a NUL")
    return sorted(ids)


def _spelt(text: str, form: IdForm) -> str:
    return form.spell(text)


def _is_uuid(value: object) -> bool:
    with suppress(ValueError):
        return isinstance(value, str) and str(UUID(value)) == value
    return False
