"""Cedar's operators on known values. Property tests hold each of them to cedarpy's answer."""

import operator
from collections.abc import Callable

from cedarpy.pst import FrozenMap

from relayauth.policy.cedar.values import (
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

FALLIBLE = frozenset(
    {"add", "sub", "mul", "neg", "offset", "duration_since", "to_date", "get", "get_tag", "error"}
)
"""The operators that can fail in a validated policy: by overflow, or on an unknown entity."""

CONSTRUCTORS = ("decimal", "ip", "datetime", "duration")
"""A literal that one of these cannot read is left to Cedar."""

FAILURES = (ValueError, TypeError, AttributeError, KeyError)
"""What an operator raises where Cedar reports an evaluation error."""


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


def within(lineage: frozenset[Entity], target: Entity | frozenset[Entity]) -> bool:
    return not lineage.isdisjoint(target) if isinstance(target, frozenset) else target in lineage


def _whole(unit: int) -> Callable[[Duration], int]:
    """Towards zero, as Cedar divides."""
    return lambda span: abs(span.ms) // unit * (-1 if span.ms < 0 else 1)


def _in_any(ranges: tuple[Ip, ...]) -> Callable[[Ip], bool]:
    return lambda address: any(map(address.within, ranges))


OPERATORS: dict[str, Callable[..., Value]] = {
    "not": operator.not_,
    "eq": operator.eq,
    "less": operator.lt,
    "less_eq": operator.le,
    "greater": operator.gt,
    "greater_eq": operator.ge,
    "decimal_less_than": operator.lt,
    "decimal_less_eq": operator.le,
    "decimal_greater": operator.gt,
    "decimal_greater_eq": operator.ge,
    "neg": lambda a: to_long(-a),
    "add": lambda a, b: to_long(a + b),
    "sub": lambda a, b: to_long(a - b),
    "mul": lambda a, b: to_long(a * b),
    "set": lambda *items: frozenset(items),
    "record": lambda keys, *items: FrozenMap(zip(keys, items, strict=True)),
    "contains": operator.contains,
    "contains_all": frozenset.issuperset,
    "contains_any": lambda a, b: not a.isdisjoint(b),
    "is_empty": operator.not_,
    "within": within,
    "is": lambda entity, name: entity.type == name,
    "like": like,
    "has_tag": lambda _entity, _tag: False,
    "decimal": to_decimal,
    "ip": to_ip,
    "datetime": to_datetime,
    "duration": to_duration,
    "is_ipv4": lambda address: address.bits == 32,
    "is_ipv6": lambda address: address.bits == 128,
    "is_loopback": _in_any(_LOOPBACK),
    "is_multicast": _in_any(_MULTICAST),
    "is_in_range": Ip.within,
    "offset": lambda moment, span: Datetime(to_long(moment.ms + span.ms)),
    "duration_since": lambda moment, since: Duration(to_long(moment.ms - since.ms)),
    "to_date": lambda moment: Datetime(to_long(moment.ms - moment.ms % DAY)),
    "to_time": lambda moment: Duration(moment.ms % DAY),
    "to_milliseconds": _whole(1),
    "to_seconds": _whole(1000),
    "to_minutes": _whole(60_000),
    "to_hours": _whole(3_600_000),
    "to_days": _whole(DAY),
}
