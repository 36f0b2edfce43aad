"""Cedar's operators on known values. Property tests hold each of them to cedarpy's answer."""

import operator
from collections.abc import Callable, Set

from relayauth.core.expression import BinaryOperator, UnaryOperator
from relayauth.core.values import (
    DAY,
    Datetime,
    Duration,
    Entity,
    Ip,
    Value,
    to_datetime,
    to_decimal,
    to_duration,
    to_ip,
    to_long,
)

_LOOPBACK = (to_ip("127.0.0.0/8"), to_ip("::1"))
_MULTICAST = (to_ip("224.0.0.0/4"), to_ip("ff00::/8"))

OVERFLOWING = frozenset({"add", "sub", "mul", "neg", "offset", "duration_since", "to_date"})
"""The operators that can fail on operands of the right types."""

CONSTRUCTORS = ("decimal", "ip", "datetime", "duration")
"""The functions that parse a literal. A literal that one of these cannot read is left to Cedar."""

FAILURES = (ValueError, TypeError, AttributeError, KeyError)
"""The exceptions that an operator raises where Cedar reports an evaluation error."""


def like(text: str, pieces: tuple[str, ...]) -> bool:
    if len(pieces) == 1:
        return text == pieces[0]
    first, *middle, last = pieces
    position, end = len(first), len(text) - len(last)
    if position > end or not text.startswith(first) or not text.endswith(last):
        return False
    for piece in middle:
        if (position := text.find(piece, position, end)) < 0:
            return False
        position += len(piece)
    return True


def within(lineage: frozenset[Entity], target: Entity | Set[Entity]) -> bool:
    return target in lineage if isinstance(target, Entity) else _overlap(lineage, target)


def _overlap(left: Set[Value], right: Set[Value]) -> bool:
    """Whether two sets share a member.

    A caller's entitlement is searched, and not gone through: it may be long.
    """
    return not (left.isdisjoint(right) if isinstance(right, frozenset) else right.isdisjoint(left))


def _whole(unit: int) -> Callable[[Duration], int]:
    """A function that gives the whole units in a duration, rounding towards zero as Cedar does."""
    return lambda span: abs(span.ms) // unit * (-1 if span.ms < 0 else 1)


def _in_any(ranges: tuple[Ip, ...]) -> Callable[[Ip], bool]:
    return lambda address: any(map(address.within, ranges))


def _equal(left: Value, right: Value) -> bool:
    """Cedar's `==`. It differs from Python's, to which 1 is True."""
    return bool(left == right) and (type(left) is bool) is (type(right) is bool)


def _get_tag(_entity: Entity, tag: str) -> Value:
    raise KeyError(tag)  # no entity has tags


UNARY: dict[UnaryOperator, Callable[[Value], Value]] = {
    "neg": lambda number: to_long(-number),
    "is_empty": operator.not_,
    "decimal": to_decimal,
    "ip": to_ip,
    "datetime": to_datetime,
    "duration": to_duration,
    "is_ipv4": lambda address: address.bits == 32,
    "is_ipv6": lambda address: address.bits == 128,
    "is_loopback": _in_any(_LOOPBACK),
    "is_multicast": _in_any(_MULTICAST),
    "to_date": lambda moment: Datetime(to_long(moment.ms - moment.ms % DAY)),
    "to_time": lambda moment: Duration(moment.ms % DAY),
    "to_milliseconds": _whole(1),
    "to_seconds": _whole(1000),
    "to_minutes": _whole(60_000),
    "to_hours": _whole(3_600_000),
    "to_days": _whole(DAY),
}
BINARY: dict[BinaryOperator, Callable[[Value, Value], Value]] = {
    "eq": _equal,
    "less": operator.lt,
    "less_eq": operator.le,
    "greater": operator.gt,
    "greater_eq": operator.ge,
    "decimal_less_than": operator.lt,
    "decimal_less_eq": operator.le,
    "decimal_greater": operator.gt,
    "decimal_greater_eq": operator.ge,
    "add": lambda left, right: to_long(left + right),
    "sub": lambda left, right: to_long(left - right),
    "mul": lambda left, right: to_long(left * right),
    "contains": operator.contains,
    "contains_all": lambda whole, part: all(item in whole for item in part),
    "contains_any": _overlap,
    "has_tag": lambda _entity, _tag: False,
    "get_tag": _get_tag,
    "is_in_range": Ip.within,
    "offset": lambda moment, span: Datetime(to_long(moment.ms + span.ms)),
    "duration_since": lambda moment, since: Duration(to_long(moment.ms - since.ms)),
}
