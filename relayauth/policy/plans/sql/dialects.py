"""What SQLite and PostgreSQL write differently. The choice is made when a statement is compiled."""

import decimal
import math
import operator
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any

import sqlalchemy as sa
from sqlalchemy.exc import CompileError
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.functions import FunctionElement

Clause = sa.ColumnElement[bool]
Column = sa.ColumnElement[Any]

_IN_PLACE_OF_NUL = "\x01"
_LONGEST_PATTERN = 4000  # SQLite refuses one of over 50,000 bytes
_MOST_IN_A_CHAIN = 32
_NEAR = timedelta(days=2)  # an offset is less than a day, and a `T` sorts to the end of its day


def _is_postgresql(dialect: sa.Dialect) -> bool:
    if dialect.name not in ("postgresql", "sqlite", "default"):
        raise CompileError(f"relayauth.sql knows SQLite and PostgreSQL, not {dialect.name}")
    return dialect.name == "postgresql"


class _Template(FunctionElement[Any]):
    """SQL that has a text for each database, with a numbered place for each operand."""

    inherit_cache = True
    sqlite: str
    postgresql: str


@compiles(_Template)
def _filled_in(element: _Template, compiler: SQLCompiler, **options: Any) -> str:
    template = element.postgresql if _is_postgresql(compiler.dialect) else element.sqlite
    operands = list(element.clauses)
    return re.sub(
        r"\{(\d)\}", lambda place: compiler.process(operands[int(place[1])], **options), template
    )


class Bytewise(_Template):
    """Text that is ordered by its bytes, whatever its collation or type."""

    type = sa.String()
    inherit_cache = True
    sqlite = "{0} COLLATE BINARY"
    postgresql = 'CAST({0} AS TEXT) COLLATE "C"'


class Exactly(_Template):
    """Text that equals only itself, whatever its collation or type.

    PostgreSQL's default collation is always deterministic, and most indexes are built on it.
    """

    type = sa.String()
    inherit_cache = True
    sqlite = "{0} COLLATE BINARY"
    postgresql = 'CAST({0} AS TEXT) COLLATE "default"'


class UuidText(_Template):
    """A UUID in its one spelling, whether it is stored as a UUID or as 32 digits."""

    type = sa.String()
    inherit_cache = True
    sqlite = (
        "lower(substr({0}, 1, 8) || '-' || substr({0}, 9, 4) || '-' || substr({0}, 13, 4)"
        " || '-' || substr({0}, 17, 4) || '-' || substr({0}, 21))"
    )
    postgresql = "CAST(CAST({0} AS UUID) AS TEXT)"


class Truth(_Template):
    """A Boolean as 0 or 1."""

    type = sa.Boolean()
    inherit_cache = True
    sqlite = "(({0}) != 0)"
    postgresql = "({0})"


class ForTheIndex(_Template):
    """A test that adds nothing but a way to use an index, where `Exactly` would prevent it."""

    inherit_cache = True
    sqlite = "1"
    postgresql = "({0})"


class NotForAnIndex(_Template):
    """A test that SQLite must not build an index for, as it would in each statement."""

    inherit_cache = True
    sqlite = "+({0})"
    postgresql = "({0})"


class _InBrackets(_Template):
    """An expression in brackets that stay.

    SQLAlchemy would take its own brackets off again, where they do not change the meaning.
    """

    inherit_cache = True
    sqlite = postgresql = "({0})"


class IsList(_Template):
    """Whether an array or a JSON value is a list. It is never NULL."""

    inherit_cache = True
    sqlite = "(CASE WHEN json_valid({0}) THEN json_type({0}) = 'array' ELSE 0 END)"
    postgresql = "COALESCE(jsonb_typeof(to_jsonb({0})) = 'array', false)"


class Items(_Template):
    """A table with the items of a list in its column `value`. A value that is no list has none."""

    name = "items"
    inherit_cache = True
    sqlite = f"json_each(CASE WHEN {IsList.sqlite} THEN {{0}} END)"
    postgresql = (
        f"jsonb_array_elements_text(CASE WHEN {IsList.postgresql} THEN to_jsonb({{0}}) END)"
    )


class HasFourPlaces(_Template):
    """Whether a number has at most four decimal places. On SQLite, up to a rounding error."""

    inherit_cache = True
    sqlite = "(abs({0} - CAST({0} AS INTEGER) - round({0} - CAST({0} AS INTEGER), 4)) < {1})"
    postgresql = "({0} = round({0}, 4))"


class _Matches(_Template):
    """Whether a text matches a pattern: a GLOB on SQLite, and a LIKE on PostgreSQL."""

    inherit_cache = True
    sqlite = "({0} GLOB {1})"
    postgresql = "({0} LIKE {1})"


class _Contains(_Template):
    """Whether a text contains another.

    On SQLite this uses `instr`, which unlike GLOB reads past a NUL.
    """

    inherit_cache = True
    sqlite = "(instr({0}, {1}) > 0)"
    postgresql = _Matches.postgresql


class _MatchesWithPiece(_Template):
    """Whether a text that may hold a NUL matches a pattern.

    On SQLite, a look for one piece of the pattern spares most rows the search for a NUL.
    """

    inherit_cache = True
    sqlite = "(instr({0}, {1}) > 0 AND {2} GLOB {3})"
    postgresql = "({0} LIKE {3})"


class _WithoutNul(_Template):
    """A text with each NUL replaced, since SQLite's GLOB stops at one.

    Only by way of JSON can SQLite replace a NUL.
    """

    inherit_cache = True
    sqlite = (
        "CASE WHEN instr({0}, char(0)) THEN json_extract(replace(replace(json_quote({0}), "
        r"'\\', '\u005c'), '\u0000', '\u0001'), '$') ELSE {0} END"
    )
    postgresql = "{0}"


class _InUtc(_Template):
    """A time that SQLite has as text, moved to UTC and written as SQLAlchemy writes it.

    SQLite's `datetime` alone would round the fraction.
    """

    inherit_cache = True
    _zone = "ltrim(substr({0}, 20), '.0123456789')"
    sqlite = (
        f"coalesce(datetime(substr({{0}}, 1, 19) || {_zone})"
        f" || substr({{0}}, 20, min(7, length(substr({{0}}, 20)) - length({_zone}))), {{0}})"
    )
    postgresql = "{0}"


class _ByDialect(_Template):
    """The first of two values or tests on SQLite, and the second on PostgreSQL.

    No value needs a type's help, so the SQL can be run as text.
    """

    inherit_cache = True
    sqlite = "{0}"
    postgresql = "{1}"


class Listed(FunctionElement[Any]):
    """A table with the given values in its column `column1`."""

    name = "listed"
    inherit_cache = True


@compiles(Listed)
def _listed(element: Listed, compiler: SQLCompiler, **options: Any) -> str:
    rows = (f"({compiler.process(value, **options)})" for value in element.clauses)
    return f"(VALUES {', '.join(rows)})"


def is_a_usable_pattern(pieces: tuple[str, ...]) -> bool:
    text = "*".join(pieces)
    return "\0" not in text and _IN_PLACE_OF_NUL not in text and len(text) <= _LONGEST_PATTERN


def matches(text: Column, pieces: tuple[str, ...]) -> Clause:
    """Cedar's `like` as SQL. SQLite's own LIKE will not do, as it ignores case."""
    glob = "*".join(re.sub(r"[*?\[]", r"[\g<0>]", piece) for piece in pieces)
    like = "%".join(re.sub(r"[%_\\]", r"\\\g<0>", piece) for piece in pieces)
    match pieces:
        case ("", middle, "") if middle:
            return _Contains(text, _ByDialect(middle, like))
    pattern = _ByDialect(glob, like)
    if len(pieces) > 1 and not any(pieces[1:]):  # no NUL can come before the end of a prefix
        return _Matches(text, pattern)
    return _MatchesWithPiece(text, max(pieces, key=len), _WithoutNul(text), pattern)


def least_read_as(bound: decimal.Decimal, places: int | None) -> Column:
    """The least stored number that is read as `bound` or more.

    SQLite stores a float, which SQLAlchemy rounds to so many `places` when it reads it.
    """

    def is_enough(number: float) -> bool:
        return decimal.Decimal(repr(number) if places is None else f"{number:.{places}f}") >= bound

    low, high = float(bound) - 2, float(bound) + 2
    if places is None:
        low, high = math.nextafter(float(bound), -math.inf), math.nextafter(float(bound), math.inf)
    while low < (middle := (low + high) / 2) < high:
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return _ByDialect(sa.literal(high, sa.Double), sa.literal(bound, sa.Numeric))


def is_after(column: Column, moment: datetime, wanted: bool) -> Clause:
    """A test that the column's time is after the moment, or with `wanted` false that it is not.

    SQLite has a time as text, which may have a `T` or an offset. That changes the order only near
    the moment, so other rows are not parsed, and an index still serves.
    """
    early, exact, late = (
        sa.literal(moment + shift, column.type)
        for shift in (
            -min(_NEAR, moment - datetime.min.replace(tzinfo=UTC)),
            timedelta(),
            min(_NEAR, datetime.max.replace(tzinfo=UTC) - moment),
        )
    )
    holds, outer, inner = (operator.gt, early, late) if wanted else (operator.le, late, early)
    as_text = sa.and_(
        holds(column, outer), sa.or_(holds(column, inner), holds(_InUtc(column), exact))
    )
    return _InBrackets(_ByDialect(as_text, holds(column, _for_postgresql(column, moment))))


def _for_postgresql(column: Column, moment: datetime) -> Column:
    """The moment, which is in UTC, as a value to compare the column with.

    An expression such as `type_coerce` may stand for a column with no time zone, which PostgreSQL
    would read in the session's zone to compare it with a bound time. A quoted time takes the
    column's own type instead, so that such a column is read as UTC, and its index still serves.
    """
    table = getattr(column.expression, "table", None)
    if isinstance(table.element if isinstance(table, sa.Alias) else table, sa.Table):
        return sa.literal(moment, column.type)
    return sa.literal(moment.isoformat(), sa.String, literal_execute=True)


def joined(join: Callable[..., Clause], parts: list[Clause]) -> Clause:
    """Join the parts with AND or OR, with a long chain split into groups in brackets.

    To SQLite a chain is as deep as it is long, and it refuses a depth of over 1,000.
    """
    while len(parts) > _MOST_IN_A_CHAIN:
        starts = range(0, len(parts), _MOST_IN_A_CHAIN)
        parts = [_InBrackets(join(*parts[at : at + _MOST_IN_A_CHAIN])) for at in starts]
    return join(*parts)
