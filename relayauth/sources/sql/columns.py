"""How each type of column is read. A type that is not listed here is unknown.

The aim is the value as the database compares it. Where the database takes two texts to be equal
and Cedar would not, the column has a fold, and a policy that names the other text is not escaped.
"""

import json
import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql

from relayauth.config.model import Declared
from relayauth.policy.spelling.kinds import spell_or_keep
from relayauth.policy.spelling.spellings import Fold
from relayauth.sources.rows import Unreadable

Type = sa.types.TypeEngine[Any]

_AS_THEY_COME = (
    *(sa.Boolean, sa.Integer, sa.Numeric, sa.Float, sa.Uuid, sa.JSON),
    *(sa.DateTime, sa.Date, sa.Time, sa.Interval),
    *(postgresql.INTERVAL, postgresql.INET, postgresql.CIDR),
)
_JSON = re.compile(r"\s*[\[{]")
_HEX_DIGITS_OF_A_UUID = 32


@dataclass(frozen=True)
class Column:
    """How one column of a table is selected, decoded and compared."""

    stored: sa.ColumnElement[Any]
    """The column as the database stores it, for use in a statement's conditions."""
    type: Type
    selected: sa.ColumnElement[Any]
    decode: Callable[[Any], Any]
    fold: Fold | None = None
    why_unknown: str | None = None

    @property
    def is_text(self) -> bool:
        return isinstance(self.type, sa.String) and not isinstance(self.type, sa.Enum)


def may_hold_uuids(type_: Type, dialect: str) -> bool:
    """Say whether a column has the type that SQLAlchemy uses in place of a UUID type.

    Where a database has no UUID type, SQLAlchemy stores a UUID as its 32 digits.
    """
    is_that_wide = isinstance(type_, sa.CHAR) and type_.length == _HEX_DIGITS_OF_A_UUID
    return is_that_wide and dialect != "postgresql"


def why_unknown(type_: Type, dialect: str, *, is_of_a_model: bool) -> str | None:
    """Return why values of this column type cannot be read, or None if they are understood."""
    type_ = _base_of(type_)
    if isinstance(type_, sa.ARRAY):
        return why_unknown(type_.item_type, dialect, is_of_a_model=is_of_a_model)
    if isinstance(type_, (sa.String, *_AS_THEY_COME)):
        return None
    if is_of_a_model and isinstance(type_, sa.TypeDecorator | sa.types.UserDefinedType):
        return None  # the application's own code says what it means
    if dialect == "sqlite" and isinstance(type_, sa.types.NullType):
        return None  # SQLite types each value, and not the column
    return (
        f"its column type {type(type_).__name__} is not one that is understood; read it through a "
        "view that casts it, or through a `model` with a TypeDecorator"
    )


def column_of(
    connection: sa.Connection,
    stored: sa.ColumnElement[Any],
    type_: Type,
    declared: Declared | None,
    *,
    is_of_a_model: bool,
    is_a_claim: bool,
) -> Column:
    """Work out how to select, decode and compare a column, from its type and its collation.

    A claim has no declared type. It is compared with no literal here, so it gets no fold.
    """
    dialect = connection.dialect.name
    if why := why_unknown(type_, dialect, is_of_a_model=is_of_a_model):
        marker = Unreadable(why)
        is_null = stored.is_(None).label(None)
        return Column(stored, type_, is_null, lambda null: None if null else marker, None, why)
    type_ = _base_of(type_)
    item = _base_of(type_.item_type) if isinstance(type_, sa.ARRAY) else type_
    is_the_models = is_of_a_model and not type(item).__module__.startswith("sqlalchemy.")
    is_the_models |= is_of_a_model and isinstance(item, sa.Enum | sa.TypeDecorator)
    selected, fold = stored, None
    if dialect == "postgresql" and isinstance(item, sa.String) and not is_the_models:
        # As text, a char(n) loses its padding, and an array of an enum becomes a list.
        selected = sa.cast(stored, sa.ARRAY(sa.Text) if item is not type_ else sa.Text)
    is_text = declared is not None and (declared.name == "String" or declared.is_entity)
    if is_text and not (is_the_models or is_a_claim):
        fold = _fold_of(connection, stored, item, is_an_array=item is not type_)
    is_json_text = isinstance(type_, sa.JSON) and dialect != "postgresql" and not is_of_a_model
    decode = _from_json if is_json_text else partial(_decoded, type_, declared)
    return Column(stored, type_, selected.label(None), decode, fold)


def _base_of(type_: Type) -> Type:
    while isinstance(type_, postgresql.DOMAIN):
        type_ = type_.data_type
    return type_


def _fold_of(
    connection: sa.Connection, stored: sa.ColumnElement[Any], item: Type, *, is_an_array: bool
) -> Fold | None:
    dialect = connection.dialect.name
    if isinstance(item, sa.Uuid) or may_hold_uuids(item, dialect):
        return partial(spell_or_keep, "uuid")
    if isinstance(item, sa.Integer | sa.Numeric):
        return partial(spell_or_keep, "number")
    if isinstance(item, sa.Enum):  # SQLAlchemy stores the names of a Python enum's members
        return str.casefold
    if not isinstance(item, sa.String) and (dialect != "sqlite" or isinstance(item, sa.JSON)):
        return None
    if is_an_array or dialect not in ("sqlite", "postgresql"):
        is_exact = is_an_array and type(item) in (sa.TEXT, sa.Text, sa.VARCHAR, sa.String)
        return None if is_exact else partial(_folded, True, True, True)
    differences = _ignored_differences(connection, stored)
    return partial(_folded, *differences) if any(differences) else None


def _ignored_differences(connection: sa.Connection, stored: Any) -> tuple[bool, bool, bool]:
    """Ask the database whether a column ignores case, accents and final spaces.

    Reflection does not always say. The query uses a union, in which a plain text takes the type and
    the collation of the column above it.
    """
    nothing = sa.select(stored.label("text")).where(sa.false())
    text = nothing.union_all(sa.select(sa.literal_column("'e'"))).subquery().c.text
    tests = [text == sa.literal_column(f"'{other}'") for other in ("E", "\u00e9", "e ")]
    case, accents, spaces = map(bool, connection.execute(sa.select(*tests)).one())
    return case, accents, spaces


def _folded(case: bool, accents: bool, spaces: bool, text: str) -> str:
    if accents:
        letters = unicodedata.normalize("NFKD", text)
        text = "".join(letter for letter in letters if not unicodedata.combining(letter))
    text = text.rstrip(" ") if spaces else text
    return text.casefold() if case else text


def _from_json(value: Any) -> Any:
    try:
        return json.loads(value) if isinstance(value, str | bytes) else value
    except (ValueError, RecursionError):
        return Unreadable("its column is JSON, and it is not")


def _decoded(type_: Type, declared: Declared | None, value: Any) -> Any:
    """Turn a value from the driver into the value of an attribute.

    SQLite stores a truth value as 0 or 1, and a list as JSON text.
    """
    if isinstance(value, bytes | memoryview):
        return Unreadable("it is binary")
    is_truth = declared.name == "Bool" if declared else isinstance(type_, sa.Boolean)
    if is_truth and type(value) is int and value in (0, 1):
        return bool(value)
    if value == "null" and declared and declared.many:
        return None
    if (declared is None or declared.many) and isinstance(value, str) and _JSON.match(value):
        with suppress(ValueError, RecursionError):
            return json.loads(value)
    return value
