"""Partial evaluation: fill in what is known and simplify, keeping every error that Cedar raises."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, assert_never

from cedarpy.pst import FrozenMap

from relayauth.core.expression import (
    ERROR,
    FALSE,
    SCOPES,
    TRUE,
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
    subject_of,
    walk,
    with_operands,
)
from relayauth.core.values import Entity, Value
from relayauth.policy.plans.entities import ABSENT, UNKNOWN, Entities, Lineage, types_in
from relayauth.policy.plans.operators import (
    BINARY,
    CONSTRUCTORS,
    FAILURES,
    OVERFLOWING,
    UNARY,
    like,
    within,
)

_NOTHING: Mapping[Any, Any] = MappingProxyType({})


class Facts(NamedTuple):
    """What `fold` knows of a request. Whatever is not here stays in the expression."""

    values: Mapping[Path, Value] = _NOTHING
    """The known values, by path. A path is a variable; a variable and an attribute, whose value may
    be ABSENT; or the path of one argument."""
    present: Mapping[Path, bool] = _NOTHING
    """Attributes that are always or never there, whatever their value."""
    lineages: Mapping[Entity, frozenset[Entity]] = _NOTHING
    """The entities that have ancestors, each with the set of itself and all of them."""
    resource_type: str | None = None
    unknown_parents: str | None = None
    """The type of the rows, if rows have parents: any such entity might be the row."""
    held: frozenset[str] = frozenset()
    ceiling: frozenset[str] | None = None
    """Bounds on `context.scopes` while it is unknown: it has `held`, and at most these."""
    entities: Entities | None = None
    """The loaded entities; None if no type has a source. A test of an entity that is yet to be
    loaded stays in the expression."""
    row_parents: tuple[Entity, ...] = ()
    """The row's parents whose own parents are loaded."""


def may_fail(expr: Expr) -> bool:
    """Whether a validated expression can fail: by overflow, or on an entity that is not there."""
    for node in walk(expr):
        match node:
            case Error() | Attribute() | Binary("get_tag"):
                return True
            case Unary() | Binary() if node.operator in OVERFLOWING:
                return True
            case Read(("principal" | "resource" | "action", _, _, *_)):
                return True
    return False


def fold(expr: Expr, facts: Facts) -> Expr:
    """The expression with the facts filled in, and simplified as far as they allow."""
    match expr:
        case Const() | Error():
            return expr
        case Read():
            return _read(expr, facts)
        case Has():
            return _has(expr, facts)
        case And(operands) | Or(operands):
            return junction(type(expr), (fold(operand, facts) for operand in operands))
        case If(test, then, otherwise):
            if isinstance(test := fold(test, facts), Const):
                return fold(then if test.value else otherwise, facts)
            return _choice(test, fold(then, facts), fold(otherwise, facts))
    operands = tuple([fold(operand, facts) for operand in operands_of(expr)])
    if any(operand is ERROR for operand in operands):
        return ERROR
    node = with_operands(expr, operands)
    if facts.entities and isinstance(node, Following) and (followed := _follow(node, facts)):
        return followed
    if isinstance(node, In) and isinstance(node.member, Const):
        return _membership(node.member, node.target, facts)
    values = [operand.value for operand in operands if isinstance(operand, Const)]
    return _apply(node, values) if len(values) == len(operands) else _simplify(node, facts)


def fold_every_test(condition: Expr, facts: Facts, undecided: list[tuple[Expr, Expr]]) -> Expr:
    """Fold a condition, and skip none of its `single_tests`, even where the answer is settled.

    Each test that does not come to a value is added to `undecided`, with what is left of it.
    """
    match condition:
        case If(test, then, otherwise):
            return _choice(
                _test(test, facts, undecided),
                fold_every_test(then, facts, undecided),
                fold_every_test(otherwise, facts, undecided),
            )
        case Not(operand):
            inner = fold_every_test(operand, facts, undecided)
            return ERROR if inner is ERROR else negation(inner)
        case And(operands) | Or(operands):
            parts = [fold_every_test(operand, facts, undecided) for operand in operands]
            return junction(type(condition), parts)
    return _test(condition, facts, undecided)


def _test(test: Expr, facts: Facts, undecided: list[tuple[Expr, Expr]]) -> Expr:
    if not isinstance(left := fold(test, facts), Const):
        undecided.append((test, left))
    return left


def _choice(test: Expr, then: Expr, otherwise: Expr) -> Expr:
    if isinstance(test, Const):
        return then if test.value else otherwise
    return ERROR if test is ERROR else If(test, then, otherwise)


def junction(kind: type[And | Or], operands: Iterable[Expr]) -> Expr:
    """The simplified `&&` or `||` of the operands, which stops at the first one that decides."""
    decisive = kind is Or
    kept: list[Expr] = []
    for operand in operands:
        if isinstance(operand, Const):
            if operand.value is not decisive:
                continue
            if not any(map(may_fail, kept)):
                return operand
        kept += operands_of(operand) if isinstance(operand, kind) else (operand,)
        if operand is ERROR or isinstance(operand, Const):
            break
    if not kept:
        return FALSE if decisive else TRUE
    return kept[0] if len(kept) == 1 else kind(tuple(kept))


def negation(expr: Expr) -> Expr:
    if isinstance(expr, Const):
        return FALSE if expr.value else TRUE
    return expr.operand if isinstance(expr, Not) else Not(expr)


def _read(expr: Read, facts: Facts) -> Expr:
    path, entities = expr.path, facts.entities
    start = 3 if path[2:] and path[:3] in facts.values else 2
    if entities and entities.is_loadable(facts.values.get(path[:1])):
        start = 1
    value = facts.values.get(path[:start], expr)
    if isinstance(value, Read):
        return expr
    for index, name in enumerate(path[start:], start):
        if entities and entities.is_loadable(value):
            return _read_loaded(value, path[index:], entities)
        value = value.get(name, ABSENT) if isinstance(value, FrozenMap) else ABSENT
    return ERROR if value is ABSENT else Const(value)


def _read_loaded(value: Value, names: Path, entities: Entities) -> Expr:
    """Read a path of attributes from one loaded entity to the next.

    What lies past an entity that is not at hand stays open.
    """
    for index, name in enumerate(names):
        found = entities.attribute(value, name) if entities.is_loadable(value) else UNKNOWN
        if found is UNKNOWN:
            rest: Expr = Const(value)
            for step in names[index:]:
                rest = Attribute(rest, step)
            return rest
        if (value := found) is ABSENT:
            return ERROR
    return Const(value)


def _has(expr: Has, facts: Facts) -> Expr:
    path = expr.path
    if path in facts.present:
        return Const(facts.present[path])
    if facts.entities:
        owner = _read(Read(path[:-1]), facts)
        is_loadable = isinstance(owner, Const) and facts.entities.is_loadable(owner.value)
        if is_loadable or isinstance(owner, Attribute | Error):
            return fold(HasAttribute(owner, path[-1]), facts)
    if path[:2] not in facts.values and path[:3] not in facts.values:
        return expr
    if len(path) > 2 and _read(Read(path[:-1]), facts) is ERROR:
        return ERROR
    return Const(_read(Read(path), facts) is not ERROR)


def _follow(node: Following, facts: Facts) -> Expr | None:
    """The node with what a source has of its entity filled in; None if no source takes part."""
    entities = facts.entities
    assert entities is not None
    match subject_of(node), node:
        case Const(entity), _:
            return _follow_loaded(node, entity, entities) if entities.is_loadable(entity) else None
        case If(test, then, otherwise), _:
            others = operands_of(node)[1:]
            ways = (with_operands(node, (branch, *others)) for branch in (then, otherwise))
            return If(test, *(fold(way, facts) for way in ways))
        case Read(path), Attribute(_, name):
            return fold(Read((*path, name)), facts)
        case Read(path), HasAttribute(_, name):
            return fold(Has((*path, name)), facts)
        case Read(("resource",)), In(_, target) if facts.row_parents:
            above = (fold(In(Const(parent), target), facts) for parent in facts.row_parents)
            return junction(Or, [*above, _simplify(node, facts)])
    return None


def _follow_loaded(node: Following, entity: Entity, entities: Entities) -> Expr:
    if isinstance(node, In):
        lineage = lineage_for(entity, node.target, entities)
        return _within(lineage.known, node.target) if lineage.is_whole else node
    if (value := entities.attribute(entity, node.name)) is UNKNOWN:
        return node
    if isinstance(node, HasAttribute):
        return Const(value is not ABSENT)
    return ERROR if value is ABSENT else Const(value)


def lineage_for(entity: Entity, target: Expr, entities: Entities) -> Lineage:
    types = types_in(target.value) if isinstance(target, Const) else None
    return entities.lineage(entity, types=types)


def _membership(left: Const, right: Expr, facts: Facts) -> Expr:
    entity = left.value
    if not isinstance(entity, Entity):
        return ERROR
    if entity.type == facts.unknown_parents:
        return In(left, right)
    return _within(facts.lineages.get(entity) or frozenset({entity}), right)


def _within(lineage: frozenset[Entity], target: Expr) -> Expr:
    node = Within(Const(lineage), target)
    return _apply(node, [lineage, target.value]) if isinstance(target, Const) else node


def _apply(node: Expr, values: list[Value]) -> Expr:
    """The node's value, given those of all of its operands; or the node, if only Cedar knows."""
    try:
        match node:
            case Attribute(_, name) if isinstance(values[0], FrozenMap):
                return Const(values[0][name])
            case HasAttribute(_, name) if isinstance(values[0], FrozenMap):
                return Const(name in values[0])
            case Not():
                return Const(not values[0])
            case Within():
                return Const(within(*values))
            case Is(_, type_):
                return Const(values[0].type == type_)
            case Like(_, pattern):
                return Const(like(values[0], pattern))
            case SetLiteral():
                return Const(frozenset(values))
            case RecordLiteral(keys):
                return Const(FrozenMap(zip(keys, values, strict=True)))
            case Unary(unary):
                return Const(UNARY[unary](*values))
            case Binary(binary):
                return Const(BINARY[binary](*values))
            case Attribute() | HasAttribute() | In():
                return node
            case Const() | Read() | Has() | Error() | And() | Or() | If():
                return node  # `fold` has dealt with these
            case _:
                assert_never(node)
    except FAILURES:
        return node if isinstance(node, Unary) and node.operator in CONSTRUCTORS else ERROR


def _simplify(node: Expr, facts: Facts) -> Expr:
    """Simplify a node of which some operand is still open."""
    resource_type = facts.resource_type
    match node:
        case Not(inner):
            return negation(inner)
        case Is(Read(("resource",)), type_) if resource_type:
            return Const(type_ == resource_type)
        case Binary("eq", Read(("resource",)), Const(Entity(type_))) if resource_type:
            return node if type_ == resource_type else FALSE
        case In(Read(("resource",)), Const(target)) if resource_type and not facts.unknown_parents:
            # With no parents the resource can only be in itself.
            return node if resource_type in types_in(target) else FALSE
        case (
            In(other, Const(frozenset() as items))
            | Binary("contains_any", other, Const(frozenset() as items))
            | Binary("contains" | "contains_any", Const(frozenset() as items), other)
        ) if not items:
            return node if may_fail(other) else FALSE
        case Binary("contains", Read(("context", "scopes")), Const(scope)):
            if scope in facts.held:
                return TRUE
            return node if facts.ceiling is None or scope in facts.ceiling else FALSE
        case Binary(
            "contains_all" | "contains_any" as operator,
            Read(("context", "scopes")),
            Const(frozenset() as scopes),
        ):
            tests = (Binary("contains", SCOPES, Const(scope)) for scope in sorted(scopes))
            kind = And if operator == "contains_all" else Or
            return junction(kind, (fold(test, facts) for test in tests))
    return node
