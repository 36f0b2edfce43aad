"""Conditions over variables, which shrink as the variables are given values."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

from relayauth.policy.cedar.values import Value
from relayauth.policy.expression import Const, Expr, Op, Path, Read

Assignment = Mapping[Path, Value]

FLAGS = ("role", "group", "scope", "has", "guess")
"""The first step of a variable that is true or false, as in `("role", "admin")`."""


@dataclass(frozen=True, slots=True)
class Formula:
    kind: Literal["and", "or", "not", "test"]
    parts: tuple["Formula", ...] = ()
    test: Expr | None = None
    meaning: Hashable = None
    """What a test depends on beside its text, such as the role hierarchy."""
    variables: frozenset[Path] = field(default=frozenset(), compare=False)
    reread: Callable[[Expr], "Formula"] | None = field(default=None, compare=False)
    """Makes a formula of the test once some of its variables are filled in."""
    _hash: int = field(init=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_hash", hash((self.kind, self.parts, self.test)))

    def __hash__(self) -> int:
        return self._hash

    def given(self, values: Assignment) -> "Formula":
        done: dict[int, Formula] = {}  # many policies share a test, which is filled in once

        def filled(one: Formula) -> Formula:
            if one.variables.isdisjoint(values):
                return one
            if one.kind == "not":
                return negated(filled(one.parts[0]))
            if one.parts:
                return (all_of if one.kind == "and" else any_of)(map(filled, one.parts))
            if isinstance(one.test, Read):
                return ALWAYS if values[one.test.path] else NEVER
            if id(one) not in done:
                assert one.test is not None and one.reread is not None
                done[id(one)] = one.reread(_filled(one.test, values))
            return done[id(one)]

        return filled(self)

    def tests(self) -> Iterator["Formula"]:
        if self.kind == "test":
            yield self
        for part in self.parts:
            yield from part.tests()

    def tests_of(self, variable: Path) -> list["Formula"]:
        found, waiting = [], [self]
        while waiting:
            if variable in (one := waiting.pop()).variables:
                if one.parts:
                    waiting += one.parts[::-1]
                else:
                    found.append(one)
        return found


ALWAYS, NEVER = Formula("and"), Formula("or")


def flag(*path: str) -> Formula:
    return Formula("test", test=Read(path), variables=frozenset({path}))


def all_of(parts: Iterable[Formula]) -> Formula:
    return _joined(ALWAYS, NEVER, parts)


def any_of(parts: Iterable[Formula]) -> Formula:
    return _joined(NEVER, ALWAYS, parts)


def negated(formula: Formula) -> Formula:
    if formula.kind == "test":
        return Formula("not", (formula,), variables=formula.variables)
    if formula.kind == "not":
        return formula.parts[0]
    return (any_of if formula.kind == "and" else all_of)(map(negated, formula.parts))


def _joined(neutral: Formula, decisive: Formula, parts: Iterable[Formula]) -> Formula:
    kept: list[Formula] = []
    for part in parts:
        if part is decisive:
            return decisive
        kept += part.parts if part.kind == neutral.kind else (part,)
    if len(kept) < 2:
        return kept[0] if kept else neutral
    variables = frozenset[Path]().union(*[part.variables for part in kept])
    return Formula(neutral.kind, tuple(kept), variables=variables)


def _filled(expr: Expr, values: Assignment) -> Expr:
    if isinstance(expr, Read) and expr.path in values:
        return Const(values[expr.path])
    if isinstance(expr, Op):
        return Op(expr.name, tuple([_filled(arg, values) for arg in expr.args]))
    return expr
