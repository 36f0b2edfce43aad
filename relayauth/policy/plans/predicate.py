"""A row Plan as a Python predicate, built from closures."""

import re
from collections.abc import Callable, Iterable
from operator import itemgetter
from typing import Any

from cedarpy.pst import FrozenMap

from relayauth.config.model import Declared, EntityType
from relayauth.core.expression import (
    And,
    Binary,
    Const,
    Expr,
    Has,
    If,
    In,
    Is,
    Like,
    Not,
    Or,
    Read,
    RecordLiteral,
    SetLiteral,
    Unary,
    Within,
    operands_of,
)
from relayauth.core.values import Entity, Value, converter
from relayauth.policy.plans.operators import (
    BINARY,
    CONSTRUCTORS,
    FAILURES,
    OVERFLOWING,
    UNARY,
    like,
    within,
)
from relayauth.policy.plans.plan import Plan

Row = dict[str, Any]
Function = Callable[[Row], Value]

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,4000}")
_AS_THEY_ARE = {
    Declared(name, optional=optional)
    for name in ("String", "Long", "Bool")
    for optional in (False, True)
}


class UnsupportedError(Exception):
    """Only Cedar can evaluate this."""


def compile_plan(plan: Plan, entity: EntityType) -> Callable[[Row], bool]:
    """A predicate for rows that fit their declaration. An evaluation error denies."""
    compiler = _Compiler(plan.resource_type, entity)
    if not plan.may_fail:
        return compiler.compile(plan.condition)
    permits = [compiler.compile(one.condition) for one in plan.permits]
    forbids = [compiler.compile(one.condition) for one in plan.forbids]

    def allowed(row: Row) -> bool:
        try:
            # Every permit is run: one that fails denies, even after one that holds.
            return True in [bool(test(row)) for test in permits] and not any(
                t(row) for t in forbids
            )
        except FAILURES:
            return False

    return allowed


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


class _Compiler:
    def __init__(self, name: str, entity: EntityType) -> None:
        self._name = name
        self._entity = entity

    def compile(self, expr: Expr) -> Function:
        match expr:
            case Const(value):
                return lambda _row: value
            case Has(("resource", name)) if name in self._entity.attributes:
                return lambda row: row.get(name) is not None
            case Read():
                return self._read(expr)
            case And(operands) | Or(operands):
                return _junction(type(expr), [self.compile(operand) for operand in operands])
            case If():
                test, then, otherwise = map(self.compile, operands_of(expr))
                return lambda row: then(row) if test(row) else otherwise(row)
            case Not(operand):
                inner = self.compile(operand)
                return lambda row: not inner(row)
            case In(member, target):
                return self._membership(member, target)
            case Binary("eq", Read() as read, Const(Entity() as entity)) | Binary(
                "eq", Const(Entity() as entity), Read() as read
            ):
                return self._one_of([self._field(read)], frozenset({entity}))
            case Binary():
                return self._binary(expr)
            case Unary(operator, operand) if operator not in CONSTRUCTORS:
                return self._applied(UNARY[operator], operand)
            case Within(lineage, target):
                return self._applied(within, lineage, target)
            case Is(entity, type_):
                return self._applied(lambda value: value.type == type_, entity)
            case Like(text, pattern):
                return self._applied(lambda value: like(value, pattern), text)
            case SetLiteral(items):
                return self._applied(lambda *values: frozenset(values), *items)
            case RecordLiteral(keys, items):
                return self._applied(
                    lambda *values: FrozenMap(zip(keys, values, strict=True)), *items
                )
        raise UnsupportedError

    def _field(self, read: Expr) -> tuple[str, Declared]:
        return field_of(self._name, self._entity, read)

    def _read(self, read: Read) -> Function:
        """Validation has made sure that an optional attribute is read only behind its `has`."""
        field, declared = self._field(read)
        if declared.name in ("String", "Bool") and not declared.many:
            return itemgetter(field)
        convert = converter(declared.name, many=declared.many)
        return lambda row: convert(row[field])

    def _binary(self, node: Binary) -> Function:
        apply = BINARY[node.operator]
        # A row may write a Long as 7.0. That compares exactly, but arithmetic on it rounds.
        match () if node.operator in OVERFLOWING else (node.left, node.right):
            case (Read() as read, Const(value)) if self._field(read)[1] in _AS_THEY_ARE:
                field = self._field(read)[0]
                return lambda row: apply(row[field], value)
            case (Const(value), Read() as read) if self._field(read)[1] in _AS_THEY_ARE:
                field = self._field(read)[0]
                return lambda row: apply(value, row[field])
        return self._applied(apply, node.left, node.right)

    def _applied(self, apply: Callable[..., Value], *operands: Expr) -> Function:
        functions = [self.compile(operand) for operand in operands]
        return lambda row: apply(*[function(row) for function in functions])

    def _membership(self, left: Expr, right: Expr) -> Function:
        fields = fields_holding(self._name, self._entity, left)
        if isinstance(right, Const):
            value = right.value
            return self._one_of(
                fields, value if isinstance(value, frozenset) else frozenset({value})
            )
        target = self.compile(right)
        return lambda row: within(frozenset(entities_in(row, fields)), target(row))

    def _one_of(self, fields: list[tuple[str, Declared]], entities: frozenset[Entity]) -> Function:
        """Whether any of the fields names one of the entities. Ids are looked up as they stand."""
        tests = [
            _lookup(field, declared, ids)
            for field, declared in fields
            if (ids := spellings(entities, declared.name))
        ]
        return _junction(Or, tests)


def entities_in(row: Row, fields: Iterable[tuple[str, Declared]]) -> list[Entity]:
    return [
        Entity(declared.name, str(id_))
        for field, declared in fields
        if row.get(field) is not None
        for id_ in (row[field] if declared.many else [row[field]])
    ]


def _lookup(field: str, declared: Declared, ids: frozenset[str | int]) -> Function:
    if declared.many:
        return lambda row: not ids.isdisjoint(row.get(field) or ())
    if declared.optional:
        return lambda row: row.get(field) in ids
    return lambda row: row[field] in ids


def _junction(kind: type[And | Or], tests: list[Function]) -> Function:
    if len(tests) == 1:
        return tests[0]
    if len(tests) == 2:
        first, second = tests
        if kind is And:
            return lambda row: first(row) and second(row)
        return lambda row: first(row) or second(row)
    decisive = kind is Or

    def run(row: Row) -> Value:
        for test in tests:
            if test(row) is decisive:
                return decisive
        return not decisive

    return run
