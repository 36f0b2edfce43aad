"""The values worth trying for a variable: the literals it is held against, and their edges."""

import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain, combinations, count, islice, permutations
from typing import Any

from cedarpy.pst import FrozenMap

from relayauth.policy.cedar.shapes import Record, Scalar, SetOf
from relayauth.policy.cedar.values import (
    CONVERTERS,
    DAY,
    LONG_MAX,
    LONG_MIN,
    Datetime,
    Decimal,
    Duration,
    Entity,
    Ip,
    UnfitError,
    Value,
    to_ip,
)
from relayauth.policy.expression import Const, Expr, Op, constants, walk
from relayauth.review.search.variables import Variable

SOMEONE = "someone"

_MOST_SETS = 64
_MOST_COMBINED = 8
_ARITHMETIC = ("add", "sub", "mul", "neg")
_UNITS = {"to_milliseconds": 1, "to_seconds": 1000, "to_minutes": 60_000, "to_hours": 3_600_000}
_ADDRESSES = ("192.0.2.1", "127.0.0.1", "224.0.0.1", "2001:db8::1", "::1", "ff02::1", "0.0.0.0/0")
_LAST_MOMENT = 253_402_300_799_999  # the end of the year 9999, past which Python has no dates


def candidates(
    name: str, variable: Variable, tests: Sequence[Expr], tenants: Sequence[str]
) -> Iterator[Value]:
    """Each value once, the plainest first. `tenants` begins with the caller's own."""
    shape, schema = variable.shape, variable.schema
    values: Iterable[Value] = ()
    match shape:
        case SetOf(item):
            items = candidates(name, Variable(item, schema=schema.get("items", {})), tests, tenants)
            yield from _sets(list(items), tests)
            return
        case Record():
            values = [one for one in _literals(tests) if isinstance(one, FrozenMap)]
            values = [*values, FrozenMap()]
        case Scalar(type_) if type_ in CONVERTERS and ("enum" in schema or "const" in schema):
            choices = schema.get("enum", [schema.get("const")])
            values = _converted(type_, [schema.get("default"), *choices])
        case Scalar("Bool"):
            values = (False, True)
        case Scalar("Long"):
            values = _numbers(tests, schema, 1)
        case Scalar("decimal"):
            values = map(Decimal, _numbers(tests, schema, 10_000))
        case Scalar("datetime"):
            values = (Datetime(ms) for ms in _moments(tests) if 0 <= ms <= _LAST_MOMENT)
        case Scalar("ipaddr"):
            values = _addresses(tests)
        case Scalar("String"):
            values = _strings(name, tests)
            if name.startswith("from ") and "default" in schema:  # an id that is built
                values = chain([schema["default"]], values)
        case Scalar(type_):
            values = _entities(type_, tests, tenants)
    seen = set()
    for value in values:
        if value not in seen:
            seen.add(value)
            yield value


def _literals(tests: Iterable[Expr]) -> Iterator[Value]:
    return chain.from_iterable(map(_literals_of, tests))


def _literals_of(test: Expr) -> Iterator[Value]:
    for node in walk(test):
        if isinstance(node, Const):
            # Sorted, as the order of a set differs from run to run and a report must not.
            yield from sorted(constants(node), key=repr)


def _operators(test: Expr) -> set[str]:
    return {node.name for node in walk(test) if isinstance(node, Op)}


def _converted(type_: str, values: Iterable[Any]) -> Iterator[Value]:
    for value in values:
        with suppress(UnfitError):
            yield CONVERTERS[type_](value)


def _sets(items: list[Value], tests: Sequence[Expr]) -> Iterator[frozenset[Value]]:
    named = set(_literals(tests))
    items.sort(key=lambda item: item not in named)
    yield frozenset()
    yield from (frozenset({item}) for item in items)
    for node in chain.from_iterable(map(walk, tests)):
        if isinstance(node, Const) and isinstance(node.value, frozenset):
            whole = node.value.intersection(items)
            yield from [whole, *(whole ^ {item} for item in items[:_MOST_SETS])]
    larger = (combinations(items, size) for size in range(2, len(items)))
    yield from map(frozenset, islice(chain.from_iterable(larger), _MOST_SETS))
    yield frozenset(items)


def _numbers(tests: Sequence[Expr], schema: Mapping[str, Any], scale: int) -> Iterator[int]:
    lows, highs = [LONG_MIN], [LONG_MAX]
    for key, bounds, step in (("minimum", lows, 0), ("exclusiveMinimum", lows, 1)):
        if type(schema.get(key)) in (int, float):
            bounds.append(math.floor(schema[key] * scale) + step)
    for key, bounds, step in (("maximum", highs, 0), ("exclusiveMaximum", highs, -1)):
        if type(schema.get(key)) in (int, float):
            bounds.append(math.ceil(schema[key] * scale) + step)
    low, high = max(lows), min(highs)
    edges: list[int] = []
    for test in tests:
        found = [one.units if isinstance(one, Decimal) else one for one in _literals_of(test)]
        found = [one for one in found if type(one) is int]
        edges += found
        if _operators(test).intersection(_ARITHMETIC):
            for _ in range(2):  # enough to undo `a * x + b < c`
                pairs = list(permutations(dict.fromkeys(found[: 4 * _MOST_COMBINED]), 2))
                found += [n for a, b in pairs for n in (a - b, a + b, a // (b or 1), -a)]
            edges += [*found, 0, low, high]
    near = [edge + step for edge in edges for step in (0, 1, -1)]
    # One that nothing names comes early, or a long list of exclusions is tried one by one.
    taken = set(edges)
    unnamed = next(n for n in count(min(max(low, scale), high)) if n not in taken)
    ordered = [*near[:3], unnamed, *near[3:], 0, low, high]
    return (number for number in ordered if low <= number <= high)


def _moments(tests: Sequence[Expr]) -> Iterator[int]:
    today = int(time.time() * 1000) // DAY * DAY
    anchors = [one.ms for one in _literals(tests) if isinstance(one, Datetime)]
    spans = [0]
    for test in tests:
        operators = _operators(test)
        units = [size for name, size in (_UNITS | {"to_days": DAY}).items() if name in operators]
        spans += [DAY] if "to_date" in operators else []
        for one in _literals_of(test):
            if isinstance(one, Duration):
                spans.append(one.ms)
            elif type(one) is int:
                spans += [n * unit for unit in units for n in (one, one + 1)]
    for anchor in dict.fromkeys([*anchors, today, *(one // DAY * DAY for one in anchors)]):
        for span in dict.fromkeys(spans):
            yield from (anchor + way * span + step for way in (1, -1) for step in (0, 1, -1))


def _addresses(tests: Sequence[Expr]) -> Iterator[Ip]:
    for one in _literals(tests):
        if isinstance(one, Ip):
            size = 1 << (one.bits - one.prefix)
            first = one.address // size * size
            for address in (first, first + size - 1, first - 1, first + size):
                if 0 <= address < 1 << one.bits:
                    yield Ip(one.bits, address, one.bits)
            yield one
            if one.prefix:
                yield Ip(one.bits, first // (2 * size) * 2 * size, one.prefix - 1)
    yield from map(to_ip, _ADDRESSES)


def _strings(name: str, tests: Sequence[Expr]) -> Iterator[str]:
    named: list[str] = []
    patterns: list[tuple[str, ...]] = []
    for one in _literals(tests):
        if isinstance(one, Entity):
            is_subject = one.type == "User" and name == "subject"
            named.append(one.id.partition("/")[2] if is_subject else one.id)
        elif isinstance(one, str):
            named.append(one)
    for node in chain.from_iterable(map(walk, tests)):
        match node:
            case Op("like", (_, Const(pieces))):
                patterns.append(pieces)
            case Op("entity", (Const((type_, "")), _)):
                name = type_.lower()
    yield _unnamed(name, set(named))
    yield from named
    yield from (filler.join(pieces) for pieces in patterns for filler in ("x", ""))
    for first, second in permutations(patterns[:_MOST_COMBINED], 2):
        yield "x".join([*first, *second])
        yield "x".join([*first[:-1], *second, first[-1]])


def _entities(type_: str, tests: Sequence[Expr], tenants: Sequence[str]) -> list[Entity]:
    named = [one.id for one in _literals(tests) if isinstance(one, Entity) and one.type == type_]
    unnamed = _unnamed(type_.lower(), set(named))
    ids = [unnamed, *named]
    if type_ == "Tenant":
        ids = [*tenants[:2], *named, unnamed]
    elif type_ == "User":
        ids = [f"{tenants[0]}/{SOMEONE}", *named, f"{tenants[0]}/{unnamed}"]
    return [Entity(type_, id_) for id_ in ids]


def _unnamed(stem: str, taken: set[str]) -> str:
    names = chain([SOMEONE] if stem == "subject" else [], (f"{stem}-{n}" for n in count(1)))
    return next(name for name in names if name not in taken)
