"""Comparisons of times and decimals, as ranges of the stored value, which an index can serve."""

import decimal
from bisect import bisect_left
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

import sqlalchemy as sa

from relayauth.core.expression import Binary, Const, Expr, Unary
from relayauth.core.values import DAY, LONG_MAX, LONG_MIN, Datetime, Decimal, Value
from relayauth.policy.plans.operators import BINARY, FAILURES, UNARY
from relayauth.policy.plans.row_fields import UnsupportedError
from relayauth.policy.plans.sql.dialects import Clause, HasFourPlaces, is_after, least_read_as
from relayauth.policy.plans.sql.fields import SqlField

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FIRST_MS, _LAST_MS = -62_135_596_800_000, 253_402_300_799_999  # of the years that Python has
_CEDARS_PLACES = 4
_DEFAULT_PLACES = 10  # to which SQLAlchemy rounds a number from SQLite
_MONOTONE = frozenset(
    {"offset", "duration_since", "to_date", "to_milliseconds"}
    | {"to_seconds", "to_minutes", "to_hours", "to_days"}
)

Function = Callable[[Value], Value]


def monotone(expr: Expr) -> tuple[Expr, Function]:
    """The one open operand of some arithmetic on times, and that arithmetic as a function of it.

    The function never rises, or never falls. Any other expression is its own operand.
    """
    match expr:
        case Unary(unary, inner) if unary in _MONOTONE:
            operand, first = monotone(inner)
            return operand, lambda value: UNARY[unary](first(value))
        case Binary(binary, inner, Const(right)) if binary in _MONOTONE:
            operand, first = monotone(inner)
            return operand, lambda value: BINARY[binary](first(value), right)
        case Binary(binary, Const(left), inner) if binary in _MONOTONE:
            operand, first = monotone(inner)
            return operand, lambda value: BINARY[binary](left, first(value))
    return expr, lambda value: value


def compared(field: SqlField, function: Function, other: Value, signs: frozenset[int]) -> Clause:
    """A test that `function` of the field compares with `other` in one of the ways in `signs`.

    Those are below (-1), equal (0) and above (1).
    """
    is_decimal = field.kind == "decimal"
    first, last = (LONG_MIN, LONG_MAX) if is_decimal else (_FIRST_MS, _LAST_MS)

    def sign(units: int) -> int:
        value = function(Decimal(units) if is_decimal else Datetime(units))
        return int(value > other) - int(value < other)

    try:  # what does not overflow at either end does not overflow between them
        direction = -1 if sign(first) > sign(last) else 1
    except FAILURES:
        raise UnsupportedError(f"arithmetic on {field.label} may overflow") from None
    if is_decimal:
        equal, above = other.units, other.units + 1
    else:
        domain = range(first, last + 1)
        equal, above = (
            first + bisect_left(domain, level, key=lambda units: direction * sign(units))
            for level in (0, 1)
        )
    ranges: list[tuple[int, int]] = []
    for level, start, end in ((-1, first, equal), (0, equal, above), (1, above, last + 1)):
        if level * direction in signs and start < end:
            is_adjacent = ranges and ranges[-1][1] == start
            ranges.append((ranges.pop()[0] if is_adjacent else start, end))
    field.budget.spend((6 if field.kind == "time" else 2) * len(ranges))
    within = _decimals_from if is_decimal else _times_from
    return sa.or_(sa.false(), *(within(field, start, end) for start, end in ranges))


def held_by_cedar(field: SqlField) -> list[Clause]:
    """The tests that Cedar can hold a decimal field's value.

    A decimal that is too large, too fine or not a number is unknown.
    """
    scale, places = getattr(field.column.type, "scale", None), _places(field)
    guards = [_decimals_from(field, LONG_MIN, LONG_MAX + 1)]
    if places is None:
        guards.append(field.column == sa.func.round(field.column, _CEDARS_PLACES))
    elif scale is None or max(scale, places) > _CEDARS_PLACES:
        guards.append(HasFourPlaces(field.column, sa.literal(0.5 / 10**places, sa.Double)))
    return guards


def held_by_python(field: SqlField) -> list[Clause]:
    """The tests that Python can hold the value of a time or date field.

    A source cannot read PostgreSQL's `infinity`, so that is unknown.
    """
    first, last = datetime.min.replace(tzinfo=UTC), datetime.max.replace(tzinfo=UTC)
    if field.kind == "date":
        return [field.column.between(first.date(), last.date())]
    return [field.column.between(first, last)]


def _places(field: SqlField) -> int | None:
    """To how many places a float from SQLite is rounded when it is read."""
    if field.reader.is_raw_sqlite:
        return None
    said = (getattr(field.column.type, name) for name in ("decimal_return_scale", "scale"))
    return next((places for places in said if places is not None), _DEFAULT_PLACES)


def _decimals_from(field: SqlField, start: int, end: int) -> Clause:
    low, high = (
        least_read_as(decimal.Decimal(f"{units}e-{_CEDARS_PLACES}"), _places(field))
        for units in (start, end)
    )
    return sa.and_(field.column >= low, field.column < high)


def _times_from(field: SqlField, start: int, end: int) -> Clause:
    """A test that the field's time is from `start` up to, but not including, `end`.

    Each bound is written as the last value before it.

    Cedar cuts a time to milliseconds, and SQLite compares times as text, in which whole seconds
    may be written with or without a fraction.
    """

    def is_from(ms: int, wanted: bool) -> Clause:
        if field.kind == "date":
            day = (_EPOCH + timedelta(days=(ms - 1) // DAY)).date()
            return field.column > day if wanted else field.column <= day
        return is_after(field.column, _EPOCH + timedelta(microseconds=ms * 1000 - 1), wanted)

    tests = [is_from(start, True)] if start > _FIRST_MS else []
    tests += [is_from(end, False)] if end <= _LAST_MS else []
    return sa.and_(*tests) if tests else field.present
