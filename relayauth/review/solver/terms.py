"""cvc5's terms. Constants are folded as they are built, so a test that is settled drops out."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cache, reduce
from typing import Any

import cvc5
from cvc5 import Kind

Term = Any
Sort = Any

TERMS = cvc5.TermManager()
TRUE, FALSE = TERMS.mkTrue(), TERMS.mkFalse()
BOOL, INT, STRING = TERMS.getBooleanSort(), TERMS.getIntegerSort(), TERMS.getStringSort()
STRINGS = TERMS.mkSetSort(STRING)
term = TERMS.mkTerm

# SMT strings stop at U+2FFFF, and have the surrogates, which Cedar's lack. No operator orders
# characters, so a surrogate can stand for each higher one that is written anywhere.
_LAST_CHARACTER, _SURROGATES, _PRIVATE_USE = "\U0002ffff", range(0xD800, 0xE000), 0xF0000
_stand_ins: dict[str, str] = {}
_SHORT_LIST = 16


class NoTermError(Exception):
    """Some part of a policy has no exact term."""


@cache
def variable(key: Hashable, sort: Sort) -> Term:
    """The variable for a key.

    There is only one, so two configurations speak of the same request.
    """
    return TERMS.mkConst(sort)


def function(key: Hashable, id_: Term, sort: Sort) -> Term:
    """An unknown value that belongs to an entity. Equal ids have equal values."""
    return term(Kind.APPLY_UF, variable(key, TERMS.mkFunctionSort([STRING], sort)), id_)


@cache
def number(value: int) -> Term:
    return TERMS.mkInteger(str(value))


@cache
def text(value: str) -> Term:
    for high in (char for char in value if char > _LAST_CHARACTER and char not in _stand_ins):
        if len(_stand_ins) == len(_SURROGATES):
            raise NoTermError("there are too many characters above U+2FFFF")
        _stand_ins[high] = chr(_SURROGATES[len(_stand_ins)])
    return TERMS.mkString("".join(_stand_ins.get(char, char) for char in value))


def text_of(value: Term) -> str:
    real = {stand_in: high for high, stand_in in _stand_ins.items()}
    return "".join(
        real.get(char, chr(_PRIVATE_USE + ord(char))) if ord(char) in _SURROGATES else char
        for char in value.getStringValue()
    )


def truth(value: bool) -> Term:
    return TRUE if value else FALSE


def all_of(parts: Iterable[Term]) -> Term:
    return _joined(Kind.AND, TRUE, FALSE, parts)


def any_of(parts: Iterable[Term]) -> Term:
    return _joined(Kind.OR, FALSE, TRUE, parts)


def _joined(kind: Kind, neutral: Term, decisive: Term, parts: Iterable[Term]) -> Term:
    kept = [part for part in parts if part is not neutral]
    if any(part is decisive for part in kept):
        return decisive
    return term(kind, *kept) if kept[1:] else next(iter(kept), neutral)


def both(*parts: Term) -> Term:
    return all_of(parts)


def either(*parts: Term) -> Term:
    return any_of(parts)


def negated(test: Term) -> Term:
    return FALSE if test is TRUE else TRUE if test is FALSE else term(Kind.NOT, test)


def implies(test: Term, then: Term) -> Term:
    return either(negated(test), then)


def choose(test: Term, then: Term, otherwise: Term) -> Term:
    if test is TRUE or then is otherwise:
        return then
    return otherwise if test is FALSE else term(Kind.ITE, test, then, otherwise)


def equal(left: Term, right: Term) -> Term:
    if left == right or (left.isStringValue() and right.isStringValue()):
        return truth(left == right)
    return term(Kind.EQUAL, left, right)


def between(value: Term, low: int, high: int) -> Term:
    return both(term(Kind.GEQ, value, number(low)), term(Kind.LEQ, value, number(high)))


def joined(*parts: Term) -> Term:
    return term(Kind.STRING_CONCAT, *parts) if parts[1:] else parts[0]


def member(item: Term, items: Term) -> Term:
    return term(Kind.SET_MEMBER, item, items)


def subset(inner: Term, outer: Term) -> Term:
    return term(Kind.SET_SUBSET, inner, outer)


def only_of(items: Term, allowed: Sequence[Term]) -> Term:
    """Whether a set has no other members. The theory of sets is exact, but slow on a long list."""
    if len(allowed) <= _SHORT_LIST:
        return subset(items, set_of(allowed, items.getSort()))
    return every(items, lambda each: any_of(equal(each, value) for value in allowed))


def every(items: Term, test: Callable[[Term], Term]) -> Term:
    each = _any_member(items.getSort())
    return term(
        Kind.FORALL, term(Kind.VARIABLE_LIST, each), implies(member(each, items), test(each))
    )


@cache
def _any_member(sort: Sort) -> Term:
    """The variable that ranges over the members of a set.

    There is one for each sort, so that a test which has not changed is the same term on both sides.
    """
    return TERMS.mkVar(sort.getSetElementSort())


def union(sets: Iterable[Term], sort: Sort = STRINGS) -> Term:
    return reduce(lambda a, b: term(Kind.SET_UNION, a, b), sets, TERMS.mkEmptySet(sort))


def set_of(items: Iterable[Term], sort: Sort = STRINGS) -> Term:
    return union((term(Kind.SET_SINGLETON, item) for item in items), sort)


NOTHING = set_of(())
