"""A policy as two terms: where it applies, and where it fails.

Cedar skips a policy that fails, and we deny. So each expression has a term for its errors beside
that for its value, and the value means nothing where the first holds.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import assert_never

from relayauth.core.expression import (
    And,
    Attribute,
    Binary,
    Const,
    Error,
    Expr,
    Has,
    HasAttribute,
    If,
    In,
    Is,
    Like,
    Not,
    Or,
    Read,
    RecordLiteral,
    SetLiteral,
    Unary,
    Within,
    operands_of,
)
from relayauth.core.policies import Policy
from relayauth.core.values import LONG_MAX, LONG_MIN
from relayauth.policy.cedar.shapes import Opaque, Record, SetOf
from relayauth.policy.plans.operators import CONSTRUCTORS, FAILURES, UNARY
from relayauth.review.solver import terms as t
from relayauth.review.solver.operators import MAY_OVERFLOW, ON_SCALARS, TESTS, like
from relayauth.review.solver.request import Unknowns
from relayauth.review.solver.store import EntityTerms
from relayauth.review.solver.terms import NoTermError, Term
from relayauth.review.solver.values import Symbolic, constant, packed, scalar


@dataclass(frozen=True, slots=True)
class EncodedCondition:
    """A policy's condition as two terms: when it applies, and when it fails with an error."""

    applies: Term
    fails: Term


class _AlwaysFailsError(Exception):
    """An expression fails for every request, so it has no value."""


class Conditions:
    """Turns the conditions of policies into terms.

    `variables` are Cedar's four: principal, action, resource and context. What is left open is
    shared by all Conditions with the same `key`.
    """

    def __init__(
        self, variables: Mapping[str, Symbolic], store: EntityTerms, unknowns: Unknowns, key: object
    ) -> None:
        self._variables, self._store, self._unknowns, self._key = variables, store, unknowns, key
        self._errors: list[Term] = []
        self._overflows: list[Term] = []

    def of(self, policy: Policy) -> EncodedCondition:
        self._policy, self._overflows, loads = policy, [], self._store.loads
        value, fails = self._test(policy.condition)
        applies = t.both(value, t.negated(fails))
        if policy.permits and self._store.loads > loads and self._overflows:
            # If another permit is enough, its entities are not loaded, and other parts of it run.
            open_ = self._unknowns.flag(self._key, policy.text)
            fails = t.choose(t.any_of(self._overflows), open_, fails)
        return EncodedCondition(applies, fails)

    def _apart(self, read: Callable[[], Symbolic]) -> tuple[Symbolic | None, Term]:
        """The value of an operand, and the term for its errors, kept apart from the others.

        This is for an operand that is not always evaluated, so that its errors do not always count.
        """
        outer, self._errors = self._errors, []
        try:
            return read(), t.any_of(self._errors)
        except _AlwaysFailsError:
            return None, t.TRUE
        finally:
            self._errors = outer

    def _test(self, expr: Expr) -> tuple[Term, Term]:
        try:
            value, fails = self._apart(lambda: self._value(expr))
            if value and value.type != "Bool":
                raise NoTermError("a test is not true or false")
            return value.term if value else t.FALSE, fails
        except (NoTermError, RuntimeError) as error:  # cvc5 refuses operands of another sort
            self._unknowns.doubts[f"in {self._policy.id}, {error}"] = None
            flag = self._unknowns.flag
            return flag(self._key, repr(expr)), flag(self._key, repr(expr), "fails")

    def _value(self, expr: Expr) -> Symbolic:
        match expr:
            case Const(value):
                return constant(value)
            case Read(path) if path[1:]:
                return self._get(self._value(Read(path[:-1])), path[-1])
            case Read(path):
                return self._variables[path[0]]
            case Attribute(base, name):
                return self._get(self._value(base), name)
            case Has(path):
                return self._value(HasAttribute(Read(path[:-1]), path[-1]))
            case HasAttribute(base, name):
                return scalar("Bool", self._field(self._value(base), name)[0])
            case And(parts) | Or(parts):
                return scalar("Bool", self._junction(parts, stops_at=isinstance(expr, Or)))
            case If(test, then, otherwise):
                return self._if(self._junction((test,), stops_at=True), then, otherwise)
            case Not(inner):
                return scalar("Bool", t.negated(self._junction((inner,), stops_at=True)))
            case Like(base, pieces):
                return scalar("Bool", like(self._value(base).term, pieces))
            case Is(base, name):
                return constant(self._value(base).type == name)
            case RecordLiteral(keys, values):
                fields = dict(zip(keys, map(self._value, values), strict=True))
                shape = Record({name: part.shape for name, part in fields.items()})
                return Symbolic(shape, field=lambda name: (t.TRUE, fields[name]))
            case SetLiteral(items):
                if not (members := [self._value(item) for item in items]):
                    raise NoTermError("an empty set has no type")
                return Symbolic(SetOf(members[0].shape), items=members)
            case In(member, target):
                return scalar("Bool", self._store.within(self._value(member), self._value(target)))
            case Unary(constructor, Const(text)) if constructor in CONSTRUCTORS:
                try:
                    return constant(UNARY[constructor](text))
                except FAILURES:
                    raise NoTermError(f"a {constructor} cannot be read") from None
            case Unary() | Binary():
                return self._apply(
                    expr.operator, [self._value(operand) for operand in operands_of(expr)]
                )
            case Within() | Error():
                raise NoTermError("a policy is partly evaluated")
            case _:
                assert_never(expr)

    def _apply(self, name: str, args: list[Symbolic]) -> Symbolic:
        if name == "has_tag":  # no entity has tags
            return constant(False)
        if test := TESTS.get(name):
            return scalar("Bool", test(*args))
        if name not in ON_SCALARS:
            raise NoTermError(f'"{name}" is not supported here')
        type_, operator = ON_SCALARS[name]
        result = operator(*(arg.term for arg in args))
        if name in MAY_OVERFLOW:
            self._overflows.append(t.negated(t.between(result, LONG_MIN, LONG_MAX)))
            self._errors.append(self._overflows[-1])
        return scalar(type_, result)

    def _junction(self, parts: tuple[Expr, ...], *, stops_at: bool) -> Term:
        read = []
        for part in parts:
            read.append(self._test(part))
            if read[-1][0] is t.truth(stops_at):  # what follows need not even have a type
                break
        fails = t.FALSE
        for value, own in reversed(read):
            fails = t.either(own, t.both(t.negated(value) if stops_at else value, fails))
        self._errors.append(fails)
        return (t.any_of if stops_at else t.all_of)(value for value, _ in read)

    def _if(self, test: Term, then: Expr, otherwise: Expr) -> Symbolic:
        if test is t.TRUE or test is t.FALSE:
            return self._value(then if test is t.TRUE else otherwise)
        first, fails = self._apart(lambda: self._value(then))
        second, else_fails = self._apart(lambda: self._value(otherwise))
        self._errors.append(t.choose(test, fails, else_fails))
        if not (either := first or second):
            raise _AlwaysFailsError
        return _chosen(test, first, second) if first and second else either

    def _field(self, owner: Symbolic, name: str) -> tuple[Term, Symbolic | None]:
        if not (isinstance(owner.shape, Record) and owner.field):
            return self._store.attribute(owner, name)
        return (
            owner.field(name)
            if name in owner.shape.fields or owner.shape.is_open
            else (t.FALSE, None)
        )

    def _get(self, owner: Symbolic, name: str) -> Symbolic:
        present, value = self._field(owner, name)
        if value is None:
            raise _AlwaysFailsError
        if isinstance(value.shape, Opaque):
            raise NoTermError(f'"{name}" {value.shape.why}')
        self._errors.append(t.negated(present))
        return value


def _chosen(test: Term, first: Symbolic, second: Symbolic) -> Symbolic:
    shape, left, right = first.shape, first.field, second.field
    if not (left and right and shape == second.shape):
        return Symbolic(shape, t.choose(test, packed(first, shape), packed(second, shape)))

    def field(name: str) -> tuple[Term, Symbolic]:
        (has, value), (else_has, other) = left(name), right(name)
        is_held = not isinstance(value.shape, Opaque)
        return t.choose(test, has, else_has), _chosen(test, value, other) if is_held else value

    return Symbolic(shape, field=field)
