"""What a value can be, by its type and its JSON Schema, and what an example would rather show."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from fractions import Fraction
from typing import Any

from cvc5 import Kind

from relayauth.core.values import DAY, LONG_MAX, LONG_MIN, UnfitError, converter
from relayauth.policy.cedar.shapes import Scalar, SetOf, Shape
from relayauth.policy.json_schema import Schema
from relayauth.review.examples import any_value
from relayauth.review.solver import terms as t
from relayauth.review.solver.operators import remainder, within_any
from relayauth.review.solver.terms import Term, term
from relayauth.review.solver.values import constant, ip_parts

LAST_MOMENT = 253_402_300_799_999  # the end of the year 9999, past which Python has no dates
_FIRST_MOMENT = -62_167_219_200_000
_NEW_YEAR = 1_893_456_000_000  # 2030
_SCALES = {"Long": 1, "decimal": 10_000}


def _run_of(*ranges: str) -> Term:
    parts = [term(Kind.REGEXP_RANGE, t.text(span[0]), t.text(span[-1])) for span in ranges]
    return term(Kind.REGEXP_PLUS, term(Kind.REGEXP_UNION, *parts) if parts[1:] else parts[0])


_PRINTABLE = _run_of("!~")
_SLASH, _SCHEME = (term(Kind.STRING_TO_REGEXP, t.text(text)) for text in ("/", "https://"))
_PATH = term(Kind.REGEXP_OPT, _PRINTABLE)
_URL = term(Kind.REGEXP_CONCAT, _SCHEME, _run_of("az", "09", "-."), _SLASH, _PATH)
"""A regular expression for the URLs that pydantic leaves as they are."""
_DOT, _AT = (term(Kind.STRING_TO_REGEXP, t.text(mark)) for mark in ".@")
_HOST = term(
    Kind.REGEXP_CONCAT,
    term(Kind.REGEXP_STAR, term(Kind.REGEXP_CONCAT, _run_of("az", "09", "-"), _DOT)),
    _run_of("az"),
)
_EMAIL = term(Kind.REGEXP_CONCAT, _run_of("az", "09", "-.", "_", "+"), _AT, _HOST)
_SEGMENT = term(
    Kind.REGEXP_CONCAT, term(Kind.REGEXP_OPT, _DOT), _run_of("az", "AZ", "09", "-", "_")
)
_SEGMENTS = term(
    Kind.REGEXP_PLUS, term(Kind.REGEXP_CONCAT, term(Kind.REGEXP_OPT, _SLASH), _SEGMENT)
)
_SPELT = {
    "email": _EMAIL,
    "url": term(
        Kind.REGEXP_CONCAT,
        _SCHEME,
        _HOST,
        _SLASH,
        term(Kind.REGEXP_OPT, _SEGMENT),
        term(Kind.REGEXP_OPT, _SEGMENTS),
    ),
    "path": _SEGMENTS,
    "absolute path": term(Kind.REGEXP_CONCAT, _SLASH, _SEGMENT, term(Kind.REGEXP_OPT, _SEGMENTS)),
    "relative path": term(Kind.REGEXP_CONCAT, _SEGMENT, term(Kind.REGEXP_OPT, _SEGMENTS)),
}
"""For each kind of text, a regular expression for plain texts that are in their one spelling."""
is_ip = within_any("0.0.0.0/0", "::/0")


def of_type(value: Term, shape: Shape) -> Term:
    """The term that holds a value to the range of its type.

    Members of a set are left open. That can cost a proof, but never gives a false one.
    """
    match shape:
        case Scalar("Long" | "decimal"):
            return t.between(value, LONG_MIN, LONG_MAX)
        case Scalar("datetime"):
            return t.between(value, _FIRST_MOMENT - DAY, LAST_MOMENT + DAY)
        case Scalar("ipaddr"):
            return is_ip(value)
    return t.TRUE


def is_one_address(value: Term) -> Term:
    return t.equal(ip_parts(value)[1], t.TERMS.mkBitVector(128, 0))


def is_a_host(value: Term) -> Term:
    return term(Kind.STRING_IN_REGEXP, value, _HOST)


def plainly_spelt(value: Term, shape: Shape, kind: str) -> Term:
    """The term that says that a value is a plain text of its kind, in its one spelling.

    It is only for an example. A proof holds for any text.
    """

    def is_plain(text: Term) -> Term:
        return term(Kind.STRING_IN_REGEXP, text, _SPELT[kind])

    if kind not in _SPELT or shape not in (Scalar("String"), SetOf(Scalar("String"))):
        return t.TRUE
    return t.every(value, is_plain) if isinstance(shape, SetOf) else is_plain(value)


def constants(type_: str, values: Iterable[Any]) -> Iterator[Term]:
    for value in values:
        with suppress(UnfitError):
            yield constant(converter(type_)(value)).term


def of_schema(value: Term, shape: Shape, schema: Schema) -> Term:
    """The term that holds a value to the choices and the range in its schema.

    A default is not validated, so it may lie outside them.
    """
    default = schema.get("default")
    if isinstance(shape, SetOf) and isinstance(shape.item, Scalar) and "prefixItems" not in schema:
        if "enum" not in schema.get("items", {}):
            return t.TRUE
        choices = [*schema["items"]["enum"], *(default if isinstance(default, list) else ())]
        return t.only_of(value, list(constants(shape.item.name, choices)))
    if not isinstance(shape, Scalar):
        return t.TRUE
    limits, scale = [], _SCALES.get(shape.name)
    if choices := schema.get("enum", [schema["const"]] if "const" in schema else []):
        limits.append(t.any_of(t.equal(value, choice) for choice in constants(shape.name, choices)))
    for key, kind, rounded in (
        ("minimum", Kind.GEQ, math.ceil),
        ("exclusiveMinimum", Kind.GT, math.floor),
        ("maximum", Kind.LEQ, math.floor),
        ("exclusiveMaximum", Kind.LT, math.ceil),
    ):
        if scale and type(schema.get(key)) in (int, float) and abs(schema[key]) < 2 * LONG_MAX:
            limits.append(term(kind, value, t.number(rounded(Fraction(str(schema[key])) * scale))))
    defaults = (t.equal(value, allowed) for allowed in constants(shape.name, [default]))
    return t.either(t.all_of(limits), *defaults)


def preferences(value: Term, type_: str, name: str, schema: Schema) -> Iterator[Term]:
    """Terms that would make a value plain in an example, the best first.

    They have no part in a proof.
    """
    usual, scale = [schema.get("default")], _SCALES.get(type_)
    usual += [any_value(name, Scalar(type_), schema)] if not scale or "examples" in schema else []
    usual += [f"{name}-1"] if "enum" in schema else []  # for where its choices are not binding
    yield from (t.equal(value, plain) for plain in dict.fromkeys(constants(type_, usual)))
    if scale:
        step = schema["multipleOf"] if type(schema.get("multipleOf")) is int else 1
        whole, small = (
            t.equal(remainder(value, scale * step), t.number(0)),
            t.between(value, 1, 65_535 * scale),
        )
        yield from (t.both(whole, small), whole, small)
    elif type_ == "datetime":
        hourly = t.equal(remainder(value, DAY // 24), t.number(0))
        spans = [(_NEW_YEAR, _NEW_YEAR + DAY), (0, 2 * _NEW_YEAR), (0, LAST_MOMENT)]
        for span in (t.between(value, *ends) for ends in spans):
            yield from (t.both(span, hourly), span)
    elif type_ == "ipaddr":
        six, open_, address = ip_parts(value)
        single = is_one_address(value)
        start = term(Kind.BITVECTOR_SHL, term(Kind.BITVECTOR_LSHR, address, open_), open_)
        yield from (t.both(single, t.negated(six)), single, t.equal(address, start))
    elif type_ != "Bool":
        length = term(Kind.STRING_LENGTH, value)
        fits = t.between(length, schema.get("minLength", 1), schema.get("maxLength", LONG_MAX))
        if schema.get("format") == "uri":
            yield t.both(fits, term(Kind.STRING_IN_REGEXP, value, _URL))
        yield from (t.both(fits, term(Kind.STRING_IN_REGEXP, value, _PRINTABLE)), fits)
