"""Cedar's values as terms, and the solver's values as JSON.

An entity is its id, since its type is known beforehand. Numbers and times are integers. An `ipaddr`
is a vector of bits: whether it is IPv6, how many bits its range leaves open, and the address.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from cvc5 import Kind

from relayauth.core.values import Datetime, Decimal, Duration, Entity, Ip, Value
from relayauth.policy.cedar.shapes import Opaque, Record, Scalar, SetOf, Shape
from relayauth.review.solver import terms as t
from relayauth.review.solver.terms import TERMS, NoTermError, Sort, Term, term

_IP_BITS = 1 + 8 + 128
_SORTS = dict.fromkeys(("Long", "decimal", "datetime", "duration"), t.INT)
_SORTS |= {"Bool": t.BOOL, "String": t.STRING, "ipaddr": TERMS.mkBitVectorSort(_IP_BITS)}


@dataclass(frozen=True, slots=True)
class Symbolic:
    """A Cedar value whose type is known, and whose content is made of terms."""

    shape: Shape
    term: Term = None
    """The value as one term. A record has none, and neither has a set that is written out."""
    items: Sequence["Symbolic"] | None = None
    lookup: Callable[[str], Term] | None = None
    """A plainer test of whether a name that is written out is a member, if this is a set of
    names."""
    field: Callable[[str], tuple[Term, "Symbolic"]] | None = None
    """Gives whether a field is there, and its value, if this is a record."""

    @property
    def type(self) -> str:
        return self.shape.name if isinstance(self.shape, Scalar) else ""

    @property
    def item(self) -> Shape:
        if not isinstance(self.shape, SetOf):
            raise NoTermError("a set is expected")
        return self.shape.item

    @property
    def is_entity(self) -> bool:
        return isinstance(self.shape, Scalar) and self.type not in _SORTS


def scalar(type_: str, value: Term) -> Symbolic:
    return Symbolic(Scalar(type_), value)


def constant(value: Value) -> Symbolic:
    match value:
        case bool():
            return scalar("Bool", t.truth(value))
        case int():
            return scalar("Long", t.number(value))
        case Entity(type_, id_):
            return scalar(type_, t.text(id_))
        case Decimal(units):
            return scalar("decimal", t.number(units))
        case Datetime(ms) | Duration(ms):
            return scalar(type(value).__name__.lower(), t.number(ms))
        case Ip(bits, address, prefix):
            packed = (bits == 128) << 136 | (bits - prefix) << 128 | address
            return scalar("ipaddr", TERMS.mkBitVector(_IP_BITS, str(packed), 10))
    return scalar("String", t.text(value))


def held_fields(shape: Record) -> list[str]:
    return sorted(name for name, inner in shape.fields.items() if not isinstance(inner, Opaque))


def sort_of(shape: Shape) -> Sort:
    match shape:
        case Scalar(name):
            return _SORTS.get(name, t.STRING)
        case SetOf(item):
            return TERMS.mkSetSort(sort_of(item))
        case Record(fields):
            sorts = (TERMS.mkNullableSort(sort_of(fields[name])) for name in held_fields(shape))
            return TERMS.mkTupleSort(*sorts)
    raise NoTermError(f"Cedar has no type for what {shape.why}")


def packed(value: Symbolic, shape: Shape) -> Term:
    """A value as one term, so that it can be in a set or be compared with one."""
    match shape:
        case SetOf(item) if value.items is not None:
            return t.set_of((packed(member, item) for member in value.items), sort_of(shape))
        case Record(fields) if isinstance(value.shape, Record) and value.field:
            if held_fields(value.shape) == held_fields(shape):
                parts = []
                for name in held_fields(shape):
                    present, inner = value.field(name)
                    some = TERMS.mkNullableSome(packed(inner, fields[name]))
                    parts.append(t.choose(present, some, TERMS.mkNullableNull(some.getSort())))
                return TERMS.mkTuple(parts)
        case _ if value.shape == shape:
            return value.term
    raise NoTermError("values of two types are compared")


def same(left: Symbolic, right: Symbolic) -> Term:
    if left.type and right.type and left.type != right.type:
        return t.FALSE
    return t.equal(packed(left, left.shape), packed(right, left.shape))


def contains(values: Symbolic, member: Symbolic) -> Term:
    if values.items is not None:
        return t.any_of(same(member, item) for item in values.items)
    if member.type and isinstance(values.item, Scalar) and member.shape != values.item:
        return t.FALSE
    if values.lookup and member.term.isStringValue():
        return values.lookup(t.text_of(member.term))
    return t.member(packed(member, values.item), values.term)


def contains_all(values: Symbolic, others: Symbolic) -> Term:
    if others.items is not None:
        return t.all_of(contains(values, member) for member in others.items)
    if values.items is not None:
        return t.only_of(others.term, [packed(member, others.item) for member in values.items])
    return t.subset(others.term, packed(values, others.shape))


def contains_any(left: Symbolic, right: Symbolic) -> Term:
    for values, others in ((left, right), (right, left)):
        if others.items is not None:
            return t.any_of(contains(values, member) for member in others.items)
    shared = term(Kind.SET_INTER, left.term, packed(right, left.shape))
    return t.negated(is_empty(Symbolic(left.shape, shared)))


def is_empty(values: Symbolic) -> Term:
    return same(values, Symbolic(values.shape, items=()))


def ip_parts(value: Term) -> tuple[Term, Term, Term]:
    """Whether it is IPv6, the number of open bits, and the address; the last two 128 bits wide."""
    six, open_, address = (
        term(TERMS.mkOp(Kind.BITVECTOR_EXTRACT, high, low), value)
        for high, low in ((136, 136), (135, 128), (127, 0))
    )
    wide = term(TERMS.mkOp(Kind.BITVECTOR_ZERO_EXTEND, 120), open_)
    return t.equal(six, TERMS.mkBitVector(1, 1)), wide, address


def in_range(inner: Term, outer: Term) -> Term:
    (six, open_, address), (outer_six, shift, start) = ip_parts(inner), ip_parts(outer)
    networks = (term(Kind.BITVECTOR_LSHR, bits, shift) for bits in (address, start))
    narrower = term(Kind.BITVECTOR_ULE, open_, shift)
    return t.both(t.equal(six, outer_six), narrower, t.equal(*networks))


def as_json(value: Term, shape: Shape) -> Any:
    match shape:
        case SetOf(item):
            return sorted((as_json(member, item) for member in value.getSetValue()), key=repr)
        case Record(fields):
            parts = zip(held_fields(shape), value.getTupleValue(), strict=True)
            given = ((name, part[1]) for name, part in parts if part.getNumChildren() > 1)
            return {name: as_json(inner, fields[name]) for name, inner in given}
        case Scalar("Bool"):
            return value.getBooleanValue()
        case Scalar("Long"):
            return value.getIntegerValue()
        case Scalar("decimal"):
            digits = str(Decimal(value.getIntegerValue()))
            return float(digits) if str(float(digits)) == digits else digits
        case Scalar("datetime"):
            return str(Datetime(value.getIntegerValue()))
        case Scalar("ipaddr"):
            head, address = divmod(int(value.getBitVectorValue(10)), 1 << 128)
            bits = 128 if head >> 8 else 32
            return str(Ip(bits, address % (1 << bits), bits - head % 256))
    return t.text_of(value)
