"""A row Plan as a Python predicate, built from closures."""

import re
from collections.abc import Callable, Iterable
from operator import itemgetter
from typing import Any

from relayauth.config.model import Declared, EntityType
from relayauth.policy.cedar.values import Entity, Value, converter
from relayauth.policy.expression import Const, Expr, Has, Op, Read
from relayauth.policy.plans.operators import CONSTRUCTORS, FAILURES, FALLIBLE, OPERATORS, within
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
            case Op("and" | "or" as name, args):
                return _junction(name, [self.compile(arg) for arg in args])
            case Op("if", args):
                test, then, otherwise = map(self.compile, args)
                return lambda row: then(row) if test(row) else otherwise(row)
            case Op("not", (arg,)):
                inner = self.compile(arg)
                return lambda row: not inner(row)
            case Op("in", (left, right)):
                return self._membership(left, right)
            case Op(
                "eq",
                (Read() as read, Const(Entity() as one)) | (Const(Entity() as one), Read() as read),
            ):
                return self._one_of([self._field(read)], frozenset({one}))
            case Op(name, args) if name in OPERATORS and name not in CONSTRUCTORS:
                return self._operator(name, args)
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

    def _operator(self, name: str, args: tuple[Expr, ...]) -> Function:
        apply = OPERATORS[name]
        # A row may write a Long as 7.0. That compares exactly, but arithmetic on it rounds.
        match () if name in FALLIBLE else args:
            case (Read() as read, Const(value)) if self._field(read)[1] in _AS_THEY_ARE:
                field = self._field(read)[0]
                return lambda row: apply(row[field], value)
            case (Const(value), Read() as read) if self._field(read)[1] in _AS_THEY_ARE:
                field = self._field(read)[0]
                return lambda row: apply(value, row[field])
        functions = [self.compile(arg) for arg in args]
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
        return _junction("or", tests)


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


def _junction(name: str, tests: list[Function]) -> Function:
    if len(tests) == 1:
        return tests[0]
    if len(tests) == 2:
        first, second = tests
        if name == "and":
            return lambda row: first(row) and second(row)
        return lambda row: first(row) or second(row)
    decisive = name == "or"

    def run(row: Row) -> Value:
        for test in tests:
            if test(row) is decisive:
                return decisive
        return not decisive

    return run
