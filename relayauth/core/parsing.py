"""Turning cedarpy's syntax tree into an `Expr`."""

from collections.abc import Iterator
from typing import assert_never

from cedarpy import pst

from relayauth.core.expression import (
    And,
    Attribute,
    Binary,
    Const,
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
)
from relayauth.core.values import Entity

_NO_TEMPLATES = "policy templates are not supported"


def condition_of(policy: pst.Template) -> Expr:
    """All that must hold for the policy to apply, but for its action scope."""
    parts = [*scope_tests("principal", policy.principal), *scope_tests("resource", policy.resource)]
    for clause in policy.clauses:
        expr = from_pst(clause.expr)
        parts.append(expr if isinstance(clause, pst.When) else Not(expr))
    return And(tuple(parts))


def scope_tests(variable: str, scope: pst.PrincipalOrResourceConstraint) -> Iterator[Expr]:
    """The tests that a policy's principal scope or resource scope stands for."""
    subject = Read((variable,))
    if isinstance(scope, pst.ScopeIs | pst.ScopeIsIn):
        yield Is(subject, str(scope.entity_type))
    if isinstance(scope, pst.ScopeIn | pst.ScopeIsIn):
        yield In(subject, Const(entity_of(scope.entity)))
    if isinstance(scope, pst.ScopeEq):
        yield Binary("eq", subject, Const(entity_of(scope.entity)))


def entity_of(uid: pst.EntityOrSlot) -> Entity:
    if isinstance(uid, pst.Slot):
        raise ValueError(_NO_TEMPLATES)
    return Entity(str(uid.type), uid.id)


def from_pst(node: pst.Expr) -> Expr:
    match node:
        case pst.Var(name):
            return Read((name,))
        case pst.BoolLit(value) | pst.LongLit(value) | pst.StringLit(value):
            return Const(value)
        case pst.EntityLit(uid):
            return Const(entity_of(uid))
        case pst.UnaryOp(operator, operand):
            inner = from_pst(operand)
            return Not(inner) if operator == "not" else Unary(operator, inner)
        case pst.BinaryOp():
            return _binary(node)
        case pst.GetAttr(base, attribute):
            return _attribute(from_pst(base), attribute)
        case pst.HasAttr(base, attributes):
            return _has(from_pst(base), attributes)
        case pst.Like(base, pattern):
            return Like(from_pst(base), pattern_of(pattern))
        case pst.Is(base, type_, inside):
            test = Is(from_pst(base), str(type_))
            return And((test, In(test.entity, from_pst(inside)))) if inside else test
        case pst.IfThenElse(condition, then, otherwise):
            return If(from_pst(condition), from_pst(then), from_pst(otherwise))
        case pst.Set(elements):
            return SetLiteral(tuple(map(from_pst, elements)))
        case pst.Record(fields):
            return RecordLiteral(tuple(fields), tuple(map(from_pst, fields.values())))
        case pst.Slot():
            raise ValueError(_NO_TEMPLATES)
        case _:
            assert_never(node)


def pattern_of(elements: tuple[pst.PatternElem, ...]) -> tuple[str, ...]:
    """The texts before, between and after the wildcards of a `like`."""
    pieces = [""]
    for element in elements:
        if isinstance(element, pst.Char):
            pieces[-1] += element.value
        else:
            pieces.append("")
    return tuple(pieces)


def _binary(node: pst.BinaryOp) -> Expr:
    match node.op:
        case "and":
            return And(_chained(node))
        case "or":
            return Or(_chained(node))
        case "in":
            return In(from_pst(node.left), from_pst(node.right))
        case "not_eq":
            return Not(Binary("eq", from_pst(node.left), from_pst(node.right)))
        case operator:
            return Binary(operator, from_pst(node.left), from_pst(node.right))


def _chained(chain: pst.BinaryOp) -> tuple[Expr, ...]:
    """The operands of `a && b && c` side by side, so that a long chain makes no deep tree."""
    operands, node = [chain.right], chain.left
    while isinstance(node, pst.BinaryOp) and node.op == chain.op:
        operands.append(node.right)
        node = node.left
    return tuple(map(from_pst, [node, *reversed(operands)]))


def _attribute(owner: Expr, name: str) -> Expr:
    return Read((*owner.path, name)) if isinstance(owner, Read) else Attribute(owner, name)


def _has(owner: Expr, names: tuple[str, ...]) -> Expr:
    """The expression for a `has` test. `a has b.c` means `a has b && a.b has c`."""
    tests: list[Expr] = []
    for name in names:
        tests.append(
            Has((*owner.path, name)) if isinstance(owner, Read) else HasAttribute(owner, name)
        )
        owner = _attribute(owner, name)
    return tests[0] if len(tests) == 1 else And(tuple(tests))
