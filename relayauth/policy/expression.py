"""Policy conditions as a small tree, built from cedarpy's."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

from cedarpy import pst

from relayauth.policy.cedar.values import Entity, Value

Path = tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Const:
    value: Value


@dataclass(frozen=True, slots=True)
class Read:
    """A variable, or attributes below one: `("context", "input", "port")`."""

    path: Path


@dataclass(frozen=True, slots=True)
class Has:
    """Whether the last attribute of the path is there."""

    path: Path


@dataclass(frozen=True, slots=True)
class Op:
    """An operator by its cedarpy name, or one of these.

    `and` and `or` take any number of operands. `if`, `set`. `record`: its keys, then its values.
    `get`, `has`, `like`, `is`: the second operand is the name, pattern or type. `within`: `in`
    for an entity whose ancestors are known, as the first operand. `error`: always fails.
    """

    name: str
    args: tuple["Expr", ...] = ()


Expr = Const | Read | Has | Op

TRUE, FALSE, ERROR = Const(True), Const(False), Op("error")


def walk(expr: Expr) -> Iterator[Expr]:
    waiting = [expr]
    while waiting:
        yield (node := waiting.pop())
        if isinstance(node, Op):
            waiting += reversed(node.args)


def tests_that_matter_if(expr: Expr, *, true: bool) -> Iterator[Expr]:
    """The parts whose being true can make the whole true; or with `true=False`, false."""
    if isinstance(expr, Op) and expr.name in ("and", "or", "not"):
        for arg in expr.args:
            yield from tests_that_matter_if(arg, true=true != (expr.name == "not"))
    else:
        yield from islice(walk(expr), 0 if true else 1, None)


def single_tests(condition: Expr) -> Iterator[Expr]:
    """A condition taken apart at `&&`, `||`, `!` and `if`. What an `if` tests stays whole."""
    match condition:
        case Op("and" | "or" | "not", parts):
            yield from chain.from_iterable(map(single_tests, parts))
        case Op("if", (test, then, otherwise)):
            yield from (test, *single_tests(then), *single_tests(otherwise))
        case _:
            yield condition


def constants(expr: Expr) -> Iterator[Value]:
    """The literal values in an expression, with sets taken apart."""
    for node in walk(expr):
        if isinstance(node, Const):
            yield from node.value if isinstance(node.value, frozenset) else (node.value,)


def entity_of(uid: pst.EntityOrSlot) -> Entity:
    if isinstance(uid, pst.Slot):
        raise ValueError("policy templates are not supported")
    return Entity(str(uid.type), uid.id)


def condition_of(policy: pst.Template) -> Expr:
    """All that must hold for the policy to apply, but for its action scope."""
    parts = [*scope_tests("principal", policy.principal), *scope_tests("resource", policy.resource)]
    for clause in policy.clauses:
        expr = from_pst(clause.expr)
        parts.append(expr if isinstance(clause, pst.When) else Op("not", (expr,)))
    return Op("and", tuple(parts))


def scope_tests(variable: str, scope: pst.PrincipalOrResourceConstraint) -> Iterator[Expr]:
    subject = Read((variable,))
    if isinstance(scope, pst.ScopeIs | pst.ScopeIsIn):
        yield Op("is", (subject, Const(str(scope.entity_type))))
    if isinstance(scope, pst.ScopeIn | pst.ScopeIsIn):
        yield Op("in", (subject, Const(entity_of(scope.entity))))
    if isinstance(scope, pst.ScopeEq):
        yield Op("eq", (subject, Const(entity_of(scope.entity))))


def from_pst(node: pst.Expr) -> Expr:
    match node:
        case pst.Var(name):
            return Read((name,))
        case pst.BoolLit(value) | pst.LongLit(value) | pst.StringLit(value):
            return Const(value)
        case pst.EntityLit(uid):
            return Const(entity_of(uid))
        case pst.UnaryOp(name, arg):
            return Op(name, (from_pst(arg),))
        case pst.BinaryOp("and" | "or" as name):
            operands = []
            while (
                isinstance(node, pst.BinaryOp) and node.op == name
            ):  # a long chain, not a deep one
                operands.append(node.right)
                node = node.left
            return Op(name, tuple(map(from_pst, [node, *reversed(operands)])))
        case pst.BinaryOp("not_eq", left, right):
            return Op("not", (Op("eq", (from_pst(left), from_pst(right))),))
        case pst.BinaryOp(name, left, right):
            return Op(name, (from_pst(left), from_pst(right)))
        case pst.GetAttr(base, attribute):
            return _get(from_pst(base), attribute)
        case pst.HasAttr(base, attributes):
            owner, tests = from_pst(base), list[Expr]()
            for attribute in attributes:
                owner = _get(owner, attribute)
                tests.append(Has(owner.path) if isinstance(owner, Read) else Op("has", owner.args))
            return tests[0] if len(tests) == 1 else Op("and", tuple(tests))
        case pst.Like(base, pattern):
            return Op("like", (from_pst(base), Const(_pieces(pattern))))
        case pst.Is(base, type_, inside):
            test = Op("is", (from_pst(base), Const(str(type_))))
            return Op("and", (test, Op("in", (test.args[0], from_pst(inside))))) if inside else test
        case pst.IfThenElse(condition, then, otherwise):
            return Op("if", (from_pst(condition), from_pst(then), from_pst(otherwise)))
        case pst.Set(elements):
            return Op("set", tuple(map(from_pst, elements)))
        case pst.Record(fields):
            return Op("record", (Const(tuple(fields)), *map(from_pst, fields.values())))
    raise ValueError("policy templates are not supported")


def _get(base: Expr, attribute: str) -> Read | Op:
    if isinstance(base, Read):
        return Read((*base.path, attribute))
    return Op("get", (base, Const(attribute)))


def _pieces(pattern: tuple[pst.PatternElem, ...]) -> tuple[str, ...]:
    """The literal text between the wildcards."""
    pieces = [""]
    for element in pattern:
        if isinstance(element, pst.Char):
            pieces[-1] += element.value
        else:
            pieces.append("")
    return tuple(pieces)
