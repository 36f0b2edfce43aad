"""One test of a policy as SQL. Raises UnsupportedError for one that SQL cannot say exactly."""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import sqlalchemy as sa

from relayauth.config.model import Declared
from relayauth.core.expression import (
    RESOURCE,
    Attribute,
    Binary,
    Const,
    Expr,
    Has,
    HasAttribute,
    In,
    Like,
    Read,
    Unary,
    Within,
)
from relayauth.core.values import Value
from relayauth.policy.plans.entities import types_in
from relayauth.policy.plans.operators import like
from relayauth.policy.plans.row_fields import UnsupportedError
from relayauth.policy.plans.sql import ranges
from relayauth.policy.plans.sql.dialects import Clause, Column, is_a_usable_pattern, joined, matches
from relayauth.policy.plans.sql.fields import SqlField, common_form, shows_null_as_absent
from relayauth.policy.plans.sql.hierarchy import Hierarchy
from relayauth.policy.plans.sql.operands import Operands

Signs = frozenset[int]
"""The signs (-1, 0 or 1) of the difference between two values for which a comparison holds."""

_ANY_SIGN = frozenset({-1, 0, 1})
_EQUAL = frozenset({0})
_SIGNS: dict[str, Signs] = {
    "eq": _EQUAL,
    **dict.fromkeys(("less", "decimal_less_than"), frozenset({-1})),
    **dict.fromkeys(("less_eq", "decimal_less_eq"), frozenset({-1, 0})),
    **dict.fromkeys(("greater", "decimal_greater"), frozenset({1})),
    **dict.fromkeys(("greater_eq", "decimal_greater_eq"), frozenset({0, 1})),
}
_OPERATORS: dict[Signs, Callable[[Any, Any], Clause]] = {
    _EQUAL: operator.eq,
    frozenset({-1, 1}): operator.ne,
    frozenset({-1}): operator.lt,
    frozenset({-1, 0}): operator.le,
    frozenset({1}): operator.gt,
    frozenset({0, 1}): operator.ge,
}
_RANGED = ("decimal", "time", "date")
_MAY_BE_UNKNOWN = ("User", "decimal", "datetime", "ipaddr")


def rows_where(operands: Operands, test: Expr, wanted: bool) -> Clause:
    """The rows for which the test is surely `wanted`."""
    match test:
        case Has(path):
            return _has(operands, Read(path), wanted)
        case HasAttribute(owner, name):
            return _has(operands, Attribute(owner, name), wanted)
        case Read() | Attribute():
            return operands.where(test, lambda field: _is_true(field, wanted))
        case In(member, Const(target)):
            return _membership(operands, member, target, wanted)
        case (
            Binary("contains" | "contains_any", Const(values), operand)
            | Binary("contains_any", operand, Const(values))
            | Within(Const(values), operand)
        ):
            takes_a_set = not (isinstance(test, Binary) and test.operator == "contains")
            return operands.where(operand, lambda f: _among(f, values, wanted, takes_a_set))
        case Binary("contains", operand, Const(value)):
            return operands.where(operand, lambda field: field.among([value], wanted))
        case Binary("contains_all", operand, Const(values)):
            return operands.where(operand, lambda field: _has_all(field, values, wanted))
        case Unary("is_empty", operand):
            return operands.where(operand, lambda field: _is_empty(field, wanted))
        case Like(operand, pattern):
            return operands.where(operand, lambda field: _like(field, pattern, wanted))
        case Binary(comparison, left, right) if comparison in _SIGNS:
            signs = _SIGNS[comparison] if wanted else _ANY_SIGN - _SIGNS[comparison]
            return _comparison(operands, left, right, signs)
    raise UnsupportedError


def _has(operands: Operands, attribute: Expr, wanted: bool) -> Clause:
    def test(field: SqlField) -> Clause:
        return sa.and_(field.present, field.known) if wanted else field.absent

    match attribute:
        case Read(("resource", name)) if name in operands.columns:
            column = operands.columns[name]
            if _is_there_unless_null(operands.entity.attributes.get(name), column):
                return column.is_not(None) if wanted else column.is_(None)
    return operands.reach(attribute, test)


def _is_there_unless_null(declared: Declared | None, column: Column) -> bool:
    """Whether an attribute is present just where its column is not NULL.

    Such a value is never unknown, so its column need not be understood any further.
    """
    if declared is None or declared.many or declared.name in _MAY_BE_UNKNOWN:
        return False
    return shows_null_as_absent(column) and not isinstance(column.type, sa.JSON)


def _is_true(field: SqlField, wanted: bool) -> Clause:
    return field.among([wanted], True)


def _among(field: SqlField, values: Iterable[Value], wanted: bool, takes_a_set: bool) -> Clause:
    if field.kind == "set" and not takes_a_set:
        raise UnsupportedError
    if field.kind not in _RANGED:
        return field.among(values, wanted)
    signs = _EQUAL if wanted else _ANY_SIGN - _EQUAL
    parts = [ranges.compared(field, lambda same: same, value, signs) for value in sorted(values)]
    return _any_or_all(parts, is_any=wanted)


def _has_all(field: SqlField, values: Iterable[Value], wanted: bool) -> Clause:
    parts = [field.among([value], wanted) for value in sorted(values)]
    return _any_or_all(parts, is_any=not wanted)


def _any_or_all(parts: list[Clause], *, is_any: bool) -> Clause:
    return joined(sa.or_, [sa.false(), *parts]) if is_any else joined(sa.and_, [sa.true(), *parts])


def _is_empty(field: SqlField, wanted: bool) -> Clause:
    has_one = field.has_an_item(lambda _: sa.true())
    return sa.not_(has_one) if wanted else has_one


def _like(field: SqlField, pattern: tuple[str, ...], wanted: bool) -> Clause:
    if field.kind == "enum":
        return field.among([text for text in field.members.values() if like(text, pattern)], wanted)
    if not is_a_usable_pattern(pattern):
        raise UnsupportedError(f"a pattern for {field.label} is long or has a control character")
    field.budget.spend(2)
    found = matches(field.key("text"), pattern)
    return found if wanted else sa.not_(found)


def _comparison(operands: Operands, left: Expr, right: Expr, signs: Signs) -> Clause:
    if isinstance(left, Const):
        left, right, signs = right, left, frozenset(-sign for sign in signs)
    if not isinstance(right, Const):

        def with_the_left(first: SqlField) -> Clause:
            return operands.where(
                right, lambda second: _of_two(first, second, signs), is_correlated=True
            )

        return operands.where(left, with_the_left, is_correlated=True)
    operand, function = ranges.monotone(left)
    value = right.value

    def test(field: SqlField) -> Clause:
        if field.kind in _RANGED:
            return ranges.compared(field, function, value, signs)
        if field.kind == "set" or operand is not left:
            raise UnsupportedError
        if signs in (_EQUAL, _ANY_SIGN - _EQUAL):
            return field.among([value], signs == _EQUAL)
        if field.kind == "enum":
            return field.among(
                [own for own in field.members.values() if _OPERATORS[signs](own, value)], True
            )
        field.budget.spend(1)
        return _OPERATORS[signs](field.column, sa.literal(value, sa.BigInteger))

    return operands.where(operand, test)


def _of_two(first: SqlField, second: SqlField, signs: Signs) -> Clause:
    if first.declared.name == second.declared.name and "set" not in (first.kind, second.kind):
        if first.kind == second.kind and first.kind in ("integer", "truth", "date"):
            return _OPERATORS[signs](first.as_read, second.as_read)
        if first.declared.is_entity or first.declared.name == "String":
            form = common_form(first, second)
            return _OPERATORS[signs](first.key(form), second.key(form))
    raise UnsupportedError(f"{first.label} is compared with {second.label}")


def _membership(operands: Operands, member: Expr, target: Value, wanted: bool) -> Clause:
    settings, types = operands.settings, types_in(target)
    if not types:
        return sa.false() if wanted else operands.where(member, lambda _: sa.true())
    if len(types) > 1:
        raise UnsupportedError
    targets = target if isinstance(target, frozenset) else frozenset({target})
    hierarchy = Hierarchy(settings, operands.table_of, targets, operands.budget)

    def is_below(type_: str) -> bool:
        return not types.isdisjoint(settings.ancestor_types.get(type_, ()))

    def test(field: SqlField) -> Clause:
        name = field.declared.name
        passed = {name, *(settings.ancestor_types[name] if name in settings.loadable else ())}
        # The principal and the row have parents that no table gives.
        special = (
            {"User"} if member == RESOURCE and name == operands.type else {"User", operands.type}
        )
        try:
            if any(map(is_below, (passed & special) - settings.loadable)):
                raise UnsupportedError(f"{field.label} may lead to the principal or to the row")
            return hierarchy.holds(field, wanted)
        except UnsupportedError as error:
            if wanted:
                raise
            operands.reasons.append(str(error))
            return field.among(targets, False)

    if member != RESOURCE:
        return operands.where(member, test)
    parts = [operands.own(None).among(targets, wanted)] if operands.type in types else []
    for name in operands.entity.parents:
        declared = operands.entity.attributes[name]
        if declared.name == "User":
            raise UnsupportedError(f"{operands.type}.{name} is a parent, and may be the principal")
        if declared.name in types or is_below(declared.name):
            parent = operands.own(name)
            may_be_absent = declared.optional and not wanted
            parts.append(sa.or_(parent.absent, test(parent)) if may_be_absent else test(parent))
    return _any_or_all(parts, is_any=wanted)
