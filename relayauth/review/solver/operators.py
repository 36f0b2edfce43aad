"""Cedar's operators on terms, but for those that look into an entity."""

from collections.abc import Callable
from functools import partial

from cvc5 import Kind

from relayauth.core.values import DAY, to_ip
from relayauth.review.solver import terms as t
from relayauth.review.solver import values as v
from relayauth.review.solver.terms import Term, term

_ANYTHING = term(Kind.REGEXP_ALL)
_UNITS = {"milliseconds": 1, "seconds": 1000, "minutes": 60_000, "hours": 3_600_000, "days": DAY}
_ORDERS = {"less": Kind.LT, "less_eq": Kind.LEQ, "greater": Kind.GT, "greater_eq": Kind.GEQ}
_ORDERS |= {f"decimal_{name}": kind for name, kind in _ORDERS.items()}
_ORDERS["decimal_less_than"] = Kind.LT


def like(value: Term, pieces: tuple[str, ...]) -> Term:
    if len(pieces) == 1:
        return t.equal(value, t.text(pieces[0]))
    parts = [
        part for piece in pieces for part in (_ANYTHING, term(Kind.STRING_TO_REGEXP, t.text(piece)))
    ]
    return term(Kind.STRING_IN_REGEXP, value, term(Kind.REGEXP_CONCAT, *parts[1:]))


def remainder(value: Term, unit: int) -> Term:
    return term(Kind.INTS_MODULUS, value, t.number(unit))


def _whole(unit: int, span: Term) -> Term:
    """The number of whole units in a duration. Cedar divides towards zero, and SMT downwards."""
    size = term(Kind.INTS_DIVISION, term(Kind.ABS, span), t.number(unit))
    return t.choose(term(Kind.LT, span, t.number(0)), term(Kind.NEG, size), size)


def within_any(*ranges: str) -> Callable[[Term], Term]:
    return lambda ip: t.any_of(
        v.in_range(ip, v.constant(to_ip(network)).term) for network in ranges
    )


TESTS: dict[str, Callable[..., Term]] = {
    "eq": v.same,
    "contains": v.contains,
    "contains_all": v.contains_all,
    "contains_any": v.contains_any,
    "is_empty": v.is_empty,
}
"""The operators that take values of any type, and give true or false."""

MAY_OVERFLOW: dict[str, tuple[str, Callable[..., Term]]] = {
    "add": ("Long", partial(term, Kind.ADD)),
    "sub": ("Long", partial(term, Kind.SUB)),
    "mul": ("Long", partial(term, Kind.MULT)),
    "neg": ("Long", partial(term, Kind.NEG)),
    "offset": ("datetime", partial(term, Kind.ADD)),
    "duration_since": ("duration", partial(term, Kind.SUB)),
    "to_date": ("datetime", lambda moment: term(Kind.SUB, moment, remainder(moment, DAY))),
}
ON_SCALARS: dict[str, tuple[str, Callable[..., Term]]] = {
    **MAY_OVERFLOW,
    **{name: ("Bool", partial(term, kind)) for name, kind in _ORDERS.items()},
    **{f"to_{name}": ("Long", partial(_whole, unit)) for name, unit in _UNITS.items()},
    "to_time": ("duration", lambda moment: remainder(moment, DAY)),
    "is_ipv4": ("Bool", lambda ip: t.negated(v.ip_parts(ip)[0])),
    "is_ipv6": ("Bool", lambda ip: v.ip_parts(ip)[0]),
    "is_loopback": ("Bool", within_any("127.0.0.0/8", "::1")),
    "is_multicast": ("Bool", within_any("224.0.0.0/4", "ff00::/8")),
    "is_in_range": ("Bool", v.in_range),
}
"""The operators on scalars, each with the type of its result."""
