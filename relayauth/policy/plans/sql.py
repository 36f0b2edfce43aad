"""A row Plan as SQL. It may let in too much, and says so, but never loses a permitted row."""

import operator
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any, TypeGuard
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.exc import CompileError
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.functions import FunctionElement

from relayauth.config.model import Declared, EntityType
from relayauth.core.expression import (
    And,
    Binary,
    Const,
    Expr,
    Has,
    If,
    In,
    Like,
    Not,
    Or,
    Read,
    Within,
)
from relayauth.core.values import LONG_MAX, LONG_MIN, Entity
from relayauth.policy.plans.entities import types_in
from relayauth.policy.plans.plan import Plan
from relayauth.policy.plans.row_fields import UnsupportedError, field_of, fields_holding, spellings
from relayauth.policy.spelling.spellings import AS_WRITTEN, IdForm, Spellings
from relayauth.policy.spelling.spellings import UUID as UUID_FORM

Clause = sa.ColumnElement[bool]

_MOST_VALUES = 15_000  # each may be bound twice; SQLite takes 32,766 and PostgreSQL 65,535
_MOST_IN_A_CHAIN = 32
_ORDER: dict[str, tuple[Callable[[Any, Any], Any], Callable[[Any, Any], Any]]] = {
    "less": (operator.lt, operator.ge),
    "less_eq": (operator.le, operator.gt),
    "greater": (operator.gt, operator.le),
    "greater_eq": (operator.ge, operator.lt),
    "eq": (operator.eq, operator.ne),
}


class Bytewise(FunctionElement[str]):
    """A text column compared as Cedar compares, whatever its collation or type."""

    type = sa.String()
    inherit_cache = True


class _ForTheIndex(FunctionElement[bool]):
    """A test that adds nothing but a way to use an index, where `Bytewise` would prevent it."""

    inherit_cache = True


class _InBrackets(FunctionElement[bool]):
    """SQLAlchemy would take its own brackets off again, where they do not change the meaning."""

    inherit_cache = True


@compiles(_InBrackets)
def _in_brackets(element: _InBrackets, compiler: SQLCompiler, **options: Any) -> str:
    return f"({compiler.process(element.clauses, **options)})"


@compiles(Bytewise)
def _bytewise(element: Bytewise, compiler: SQLCompiler, **options: Any) -> str:
    column = compiler.process(element.clauses, **options)
    if compiler.dialect.name == "postgresql":
        return f'CAST({column} AS TEXT) COLLATE "C"'
    if compiler.dialect.name in ("sqlite", "default"):
        return f"{column} COLLATE BINARY"
    raise CompileError(f"relayauth.sql knows SQLite and PostgreSQL, not {compiler.dialect.name}")


@compiles(_ForTheIndex)
def _for_the_index(element: _ForTheIndex, compiler: SQLCompiler, **options: Any) -> str:
    if compiler.dialect.name != "postgresql":
        return "1"
    return f"({compiler.process(element.clauses, **options)})"


def translate(
    plan: Plan, entity: EntityType, columns: Mapping[str, Any], spelt: Spellings | None = None
) -> tuple[Clause, bool]:
    """The condition, and whether it is exact for rows whose values have the declared types."""
    spelt = spelt or (plan.entities.spellings if plan.entities else AS_WRITTEN)
    translator = _Translator(plan, entity, columns, spelt.of_fields(plan.resource_type, entity))
    clauses = [translator.where(plan.condition, True)]
    # The row filter drops a row that lacks a required attribute, so the count must not have it.
    required = [entity.id, *(name for name, one in entity.attributes.items() if not one.optional)]
    known = [column for name in required if _is_column(column := columns.get(name))]
    clauses += [column.is_not(None) for column in known if getattr(column, "nullable", True)]
    return sa.and_(*clauses), translator.exact and not plan.may_fail and len(known) == len(required)


def _is_column(value: Any) -> TypeGuard[sa.ColumnElement[Any]]:
    return isinstance(getattr(value, "type", None), sa.types.TypeEngine)


class _Translator:
    def __init__(
        self,
        plan: Plan,
        entity: EntityType,
        columns: Mapping[str, Any],
        respelt: Mapping[str, tuple[IdForm, ...]],
    ) -> None:
        self._respelt = respelt
        self._name = plan.resource_type
        self._entities = plan.entities
        self._entity = entity
        self._columns = columns
        self._values = 0
        self.exact = True

    def where(self, expr: Expr, wanted: bool) -> Clause:
        """Rows for which the expression is `wanted`.

        Negation is pushed down to the tests, so SQL's NOT never meets a NULL, and a test that
        cannot be translated can always be replaced by true.
        """
        match expr:
            case Const(value):
                return sa.true() if value is wanted else sa.false()
            case Not(inner):
                return self.where(inner, not wanted)
            case And(operands) | Or(operands):
                parts = [self.where(operand, wanted) for operand in operands]
                return _joined(sa.and_ if isinstance(expr, And) is wanted else sa.or_, parts)
            case If(test, then, otherwise):
                return sa.or_(
                    sa.and_(self.where(test, True), self.where(then, wanted)),
                    sa.and_(self.where(test, False), self.where(otherwise, wanted)),
                )
        try:
            return self._test(expr, wanted)
        except UnsupportedError:
            self.exact = False
            return sa.true()

    def _test(self, expr: Expr, wanted: bool) -> Clause:
        name, entity = self._name, self._entity
        match expr:
            case Has(("resource", field)) if field in entity.attributes:
                if entity.attributes[field].many or not _is_column(
                    column := self._columns.get(field)
                ):
                    raise UnsupportedError  # a JSON column can hold a null that is not NULL
                present: Clause = column.is_not(None) if wanted else column.is_(None)
                return present
            case Read():
                return self._among([field_of(name, entity, expr)], [True], wanted)
            case In(left, Const(target)):
                targets = target if isinstance(target, frozenset) else [target]
                fields = fields_holding(name, entity, left)
                named = fields[1:] if left == Read(("resource",)) else fields
                if self._leads_further([one.name for _, one in named], types_in(target)):
                    if wanted:
                        raise UnsupportedError
                    self.exact = False
                return self._among(fields, targets, wanted)
            case Binary("contains", Const(values), Read() as read) | Within(
                Const(values), Read() as read
            ):
                return self._among([field_of(name, entity, read)], values, wanted)
            case Binary("eq", Read() as read, Const(value)) | Binary(
                "eq", Const(value), Read() as read
            ):
                return self._among([field_of(name, entity, read)], [value], wanted)
            case Binary(comparison, left, right) if comparison in _ORDER:
                clause: Clause = _ORDER[comparison][not wanted](
                    self._number(left), self._number(right)
                )
                return clause
            case Like(Read() as read, (start, *_)) if wanted and _storable(start):
                # A superset only: the rest of the pattern is left to the row filter.
                self.exact = False
                column = self._column(field := field_of(name, entity, read)[0], sa.String)
                if field in self._respelt:
                    raise UnsupportedError
                return Bytewise(column).startswith(start, autoescape=True)
        raise UnsupportedError

    def _leads_further(self, types: list[str], targets: frozenset[str]) -> bool:
        """Whether a row can be in the targets by way of an entity that a source has."""
        entities = self._entities
        return entities is not None and any(entities.is_below(one, targets) for one in types)

    def _column(self, field: str, *types: type) -> Any:
        """A TypeDecorator or an Enum may store something other than what the row shows."""
        column = self._columns.get(field)
        kind = getattr(column, "type", None)
        if not isinstance(kind, types) or isinstance(kind, sa.CHAR | sa.NCHAR):  # CHAR is padded
            raise UnsupportedError
        if isinstance(kind, sa.Enum) and kind.enum_class:
            raise UnsupportedError
        return column

    def _number(self, expr: Expr) -> Any:
        if isinstance(expr, Const) and type(expr.value) is int:
            return sa.literal(expr.value, sa.BigInteger)
        field, declared = field_of(self._name, self._entity, expr)
        if declared.name != "Long" or declared.many:
            raise UnsupportedError
        return self._column(field, sa.Integer)

    def _among(
        self, fields: list[tuple[str, Declared]], values: Iterable[Any], wanted: bool
    ) -> Clause:
        """Rows where one of the fields has one of the values; or, not `wanted`, where none has."""
        parts = []
        for field, declared in fields:
            if declared.many or not (
                declared.is_entity or declared.name in ("String", "Long", "Bool")
            ):
                raise UnsupportedError
            plain = values
            if declared.is_entity:
                plain = spellings((v for v in values if isinstance(v, Entity)), declared.name)
            if plain:
                parts.append(self._in(field, declared, plain, wanted))
        return sa.or_(sa.false(), *parts) if wanted else sa.and_(sa.true(), *parts)

    def _in(self, field: str, declared: Declared, values: Iterable[Any], wanted: bool) -> Clause:
        kinds = {"Long": (sa.Integer,), "Bool": (sa.Boolean,), "String": (sa.String, sa.Uuid)}
        column = self._column(field, *kinds.get(declared.name, (sa.String, sa.Uuid, sa.Integer)))
        kind, compared = column.type, column
        stored: list[Any]
        if isinstance(kind, sa.String):
            stored = sorted(value for value in values if isinstance(value, str))
            kind, compared = sa.String(), Bytewise(column)
            if forms := self._respelt.get(field):  # the policies' values are in their one spelling
                if forms != (UUID_FORM,):
                    raise UnsupportedError
                ways = (way for text in filter(_is_uuid, stored) for way in (text, UUID(text).hex))
                stored = sorted(
                    {*stored, *(case(way) for way in ways for case in (str, str.upper))}
                )
            if not all(map(_storable, stored)):
                raise UnsupportedError
        elif isinstance(kind, sa.Uuid):
            stored = [UUID(v) if kind.as_uuid else v for v in sorted(filter(_is_uuid, values))]
        else:
            stored = sorted(v for v in values if isinstance(v, int) and LONG_MIN <= v <= LONG_MAX)
            kind = sa.BigInteger() if isinstance(kind, sa.Integer) else kind
        if self._values + len(stored) > _MOST_VALUES:
            raise UnsupportedError
        self._values += len(stored)
        bound = sa.bindparam(None, stored, kind, expanding=True)
        if not wanted:
            return sa.or_(column.is_(None), compared.not_in(bound))
        clause: Clause = compared.in_(bound)
        if compared is not column and not isinstance(column.type, sa.Enum):
            return sa.and_(_ForTheIndex(column.in_(stored)), clause)
        return clause


def _joined(join: Callable[..., Clause], parts: list[Clause]) -> Clause:
    """To SQLite a chain is as deep as it is long, and it refuses a depth of over 1,000."""
    while len(parts) > _MOST_IN_A_CHAIN:
        starts = range(0, len(parts), _MOST_IN_A_CHAIN)
        parts = [_InBrackets(join(*parts[at : at + _MOST_IN_A_CHAIN])) for at in starts]
    return join(*parts)


def _storable(text: str) -> bool:
    return "\0" not in text


def _is_uuid(value: object) -> bool:
    with suppress(ValueError):
        return isinstance(value, str) and str(UUID(value)) == value
    return False
