"""Expressions as Python functions of a Query. Seeded tests hold their answers to Cedar's."""

from collections.abc import Callable, Iterator, Mapping
from typing import assert_never

from cedarpy.pst import FrozenMap

from relayauth.cache import memoized
from relayauth.config.settings import Settings
from relayauth.core.cedar import Evaluator, Query, Response, Stored, ask_cedar
from relayauth.core.expression import (
    And,
    Attribute,
    Binary,
    Const,
    Error,
    Expr,
    Following,
    Has,
    HasAttribute,
    If,
    In,
    Is,
    Like,
    Not,
    Or,
    Path,
    Read,
    RecordLiteral,
    SetLiteral,
    Unary,
    Within,
    operands_of,
    walk,
)
from relayauth.core.policies import Policy, Slice
from relayauth.core.values import Entity, Value
from relayauth.policy.plans.fold import Facts, fold
from relayauth.policy.plans.operators import BINARY, CONSTRUCTORS, FAILURES, UNARY, like, within

Function = Callable[[Query, Entity], Value]
"""A compiled expression, which takes a query and one of its resources. It raises one of FAILURES
where Cedar reports an error."""

_NOTHING_KNOWN = Facts()
_NOT_STORED = Stored({}, ())


class OnlyCedarError(Exception):
    """The expression has a literal that only Cedar can read."""


def evaluator_for(settings: Settings) -> Evaluator:
    return ask_compiled if settings.row_filter == "compiled" else ask_cedar


def ask_compiled(query: Query) -> Iterator[Response]:
    """Judge the query with the compiled policies, giving the same answers as `ask_cedar`.

    Where a policy fails, Cedar is asked for the reason.
    """
    for resource, sliced in query.resources:
        try:
            applying = [policy for policy, holds in compiled(sliced) if holds(query, resource)]
        except (*FAILURES, OnlyCedarError):
            yield from ask_cedar(query._replace(resources=[(resource, sliced)]))
            continue
        forbids = [policy for policy in applying if not policy.permits]
        yield Response(bool(applying) and not forbids, tuple(forbids or applying))


@memoized("compiled_slices", 4096)
def compiled(sliced: Slice) -> list[tuple[Policy, Function]]:
    return [(policy, compile_policy(policy)) for policy in sliced.policies]


@memoized("compiled_policies", 32_768)
def compile_policy(policy: Policy) -> Function:
    return compile_expr(policy.condition)


def compile_expr(expr: Expr) -> Function:
    """The expression as a Python function. Raises OnlyCedarError if it cannot be compiled."""
    match expr:
        case Const(value):
            return lambda _query, _resource: value
        case Read(path):
            return _read(path)
        case Has(path):
            return compile_expr(HasAttribute(Read(path[:-1]), path[-1]))
        case Attribute(owner, name):
            return _attribute(compile_expr(owner), name)
        case HasAttribute(owner, name):
            get = compile_expr(owner)
            return lambda query, resource: name in _fields(query, get(query, resource))
        case And(operands) | Or(operands):
            return _junction(list(map(compile_expr, operands)), stops_at=isinstance(expr, Or))
        case Not(operand):
            inner = compile_expr(operand)
            return lambda query, resource: not inner(query, resource)
        case If():
            test, then, otherwise = map(compile_expr, operands_of(expr))
            return lambda query, resource: (then if test(query, resource) else otherwise)(
                query, resource
            )
        case In():
            member, target = map(compile_expr, operands_of(expr))
            return lambda query, resource: within(
                _lineage(query, member(query, resource)), target(query, resource)
            )
        case Within():
            return _applied(within, expr)
        case Is(_, type_):
            return _applied(lambda entity: entity.type == type_, expr)
        case Like(_, pattern):
            return _applied(lambda text: like(text, pattern), expr)
        case SetLiteral():
            return _applied(lambda *items: frozenset(items), expr)
        case RecordLiteral(keys):
            return _applied(lambda *values: FrozenMap(zip(keys, values, strict=True)), expr)
        case Unary():
            return _applied(UNARY[expr.operator], expr)
        case Binary():
            return _applied(BINARY[expr.operator], expr)
        case Error():
            raise OnlyCedarError
        case _:
            assert_never(expr)


def _applied(apply: Callable[..., Value], node: Expr) -> Function:
    """Compile a node that evaluates all of its operands, and then gives them to `apply`.

    A node that is made of literals is worked out now.
    """
    is_literal = not any(isinstance(part, Read | Has | Following) for part in walk(node))
    if is_literal and isinstance(known := fold(node, _NOTHING_KNOWN), Const):
        return compile_expr(known)
    if isinstance(node, Unary) and node.operator in CONSTRUCTORS:
        raise OnlyCedarError
    match list(map(compile_expr, operands_of(node))):
        case [only]:
            return lambda query, resource: apply(only(query, resource))
        case [left, right]:
            return lambda query, resource: apply(left(query, resource), right(query, resource))
        case operands:
            return lambda query, resource: apply(*[get(query, resource) for get in operands])


def _junction(tests: list[Function], *, stops_at: bool) -> Function:
    if len(tests) == 1:
        return tests[0]

    def run(query: Query, resource: Entity) -> Value:
        for test in tests:
            if test(query, resource) is stops_at:
                return stops_at
        return not stops_at

    return run


def _read(path: Path) -> Function:
    match path:
        case ("principal",):
            return lambda query, _resource: query.user.entity
        case ("action",):
            return lambda query, _resource: query.action
        case ("resource",):
            return lambda _query, resource: resource
        case ("context",):
            return lambda query, _resource: FrozenMap(query.context)
        case ("principal", name):
            return lambda query, _resource: query.user.attributes[name]
        case ("context", name):
            return lambda query, _resource: query.context[name]
        case ("resource", name):
            return lambda query, resource: _fields(query, resource)[name]
    return _attribute(_read(path[:-1]), path[-1])


def _attribute(owner: Function, name: str) -> Function:
    return lambda query, resource: _fields(query, owner(query, resource))[name]


def _fields(query: Query, owner: Value) -> Mapping[str, Value]:
    """The attributes of a record or an entity. An entity that is not stored has none."""
    if isinstance(owner, dict):
        return owner
    if owner == query.user.entity:
        return query.user.attributes
    return query.entities.get(owner, _NOT_STORED).attributes


def _lineage(query: Query, entity: Entity) -> frozenset[Entity]:
    """The entity and all of its ancestors."""
    user, stored = query.user, query.entities
    if entity == user.entity and (not stored or user.lineage.isdisjoint(stored)):
        return user.lineage
    found, waiting = {entity}, [entity]
    for child in waiting:
        parents = user.lineage if child == user.entity else stored.get(child, _NOT_STORED).parents
        if child != user.entity and entity in parents:
            raise ValueError("an entity is among its own ancestors")  # Cedar refuses those too
        waiting += (parent for parent in parents if parent not in found)
        found.update(parents)
    return frozenset(found)
