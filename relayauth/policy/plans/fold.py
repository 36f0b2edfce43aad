"""Partial evaluation: fill in what is known and simplify, keeping every error that Cedar raises."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from cedarpy.pst import FrozenMap

from relayauth.policy.cedar.values import Entity, Value
from relayauth.policy.expression import ERROR, FALSE, TRUE, Const, Expr, Has, Op, Path, Read, walk
from relayauth.policy.plans.entities import ABSENT, UNKNOWN, Entities, Lineage, types_in
from relayauth.policy.plans.operators import CONSTRUCTORS, FAILURES, FALLIBLE, OPERATORS

RESOURCE = Read(("resource",))
SCOPES = Read(("context", "scopes"))
CONNECTIVES = ("and", "or", "not", "if")
FOLLOWING = ("get", "has", "in")
"""The operators that look at more of their first operand, if it is an entity, than its id."""

_NOTHING: Mapping[Any, Any] = MappingProxyType({})


class Facts(NamedTuple):
    """What is known. Whatever is not here stays in the expression."""

    values: Mapping[Path, Value] = _NOTHING
    """By variable, or by variable and attribute, which may be ABSENT."""
    present: Mapping[Path, bool] = _NOTHING
    """Attributes that are always or never there, whatever their value."""
    lineages: Mapping[Entity, frozenset[Entity]] = _NOTHING
    """Entities with ancestors: each with itself and all of them."""
    resource_type: str | None = None
    unknown_parents: str | None = None
    """The type of the rows, if rows have parents: any such entity might be the row."""
    held: frozenset[str] = frozenset()
    ceiling: frozenset[str] | None = None
    """Bounds on `context.scopes` while it is unknown: it has `held`, and at most these."""
    entities: Entities | None = None
    """None if no type has a source. A test of an entity that is yet to be loaded stays."""
    row_parents: tuple[Entity, ...] = ()
    """Those of the row's parents whose own parents are loaded."""


def may_fail(expr: Expr) -> bool:
    for node in walk(expr):
        if isinstance(node, Op) and node.name in FALLIBLE:
            return True
        # An entity that the row refers to may not be in the store.
        if isinstance(node, Read) and node.path[0] != "context" and len(node.path) > 2:
            return True
    return False


def fold(expr: Expr, facts: Facts) -> Expr:
    if isinstance(expr, Const):
        return expr
    if isinstance(expr, Read):
        return _read(expr, facts)
    if isinstance(expr, Has):
        return _has(expr, facts)
    name = expr.name
    if name in ("and", "or"):
        return junction(name, (fold(arg, facts) for arg in expr.args))
    if name == "if":
        test = fold(expr.args[0], facts)
        if isinstance(test, Const):
            return fold(expr.args[1 if test.value else 2], facts)
        return _choice(test, *(fold(arg, facts) for arg in expr.args[1:]))
    return _operator(name, tuple([fold(arg, facts) for arg in expr.args]), facts)


def fold_every_test(condition: Expr, facts: Facts, undecided: list[tuple[Expr, Expr]]) -> Expr:
    """As `fold`, but it skips none of the `single_tests`, even where the answer is settled.

    Each that does not come to a value is added to `undecided`, with what is left of it.
    """
    if not isinstance(condition, Op) or condition.name not in CONNECTIVES:
        return _test(condition, facts, undecided)
    if condition.name == "if":
        test = _test(condition.args[0], facts, undecided)
        return _choice(test, *(fold_every_test(x, facts, undecided) for x in condition.args[1:]))
    parts = [fold_every_test(one, facts, undecided) for one in condition.args]
    if condition.name == "not":
        return _operator("not", tuple(parts), facts)
    return junction(condition.name, parts)


def _test(test: Expr, facts: Facts, undecided: list[tuple[Expr, Expr]]) -> Expr:
    if not isinstance(left := fold(test, facts), Const):
        undecided.append((test, left))
    return left


def _choice(test: Expr, then: Expr, otherwise: Expr) -> Expr:
    if isinstance(test, Const):
        return then if test.value else otherwise
    return ERROR if test is ERROR else Op("if", (test, then, otherwise))


def _operator(name: str, args: tuple[Expr, ...], facts: Facts) -> Expr:
    """Its operands are folded already."""
    values = []
    for arg in args:
        if isinstance(arg, Const):
            values.append(arg.value)
        elif arg is ERROR:
            return ERROR
    if name == "error":
        return ERROR
    if facts.entities and name in FOLLOWING and (led := _follow(name, args, facts)):
        return led
    if name == "in" and isinstance(args[0], Const):
        return _membership(args[0], args[1], facts)
    if len(values) == len(args):
        return _apply(name, args, values)
    return _simplify(Op(name, args), facts)


def junction(name: str, operands: Iterable[Expr]) -> Expr:
    """`and` or `or`, which stop at the first operand that decides."""
    decisive = name == "or"
    kept: list[Expr] = []
    for operand in operands:
        if isinstance(operand, Const):
            if operand.value is not decisive:
                continue
            if not any(map(may_fail, kept)):
                return operand
        kept += operand.args if isinstance(operand, Op) and operand.name == name else (operand,)
        if operand is ERROR or isinstance(operand, Const):
            break
    if not kept:
        return FALSE if decisive else TRUE
    return kept[0] if len(kept) == 1 else Op(name, tuple(kept))


def negation(expr: Expr) -> Expr:
    if isinstance(expr, Const):
        return FALSE if expr.value else TRUE
    return expr.args[0] if isinstance(expr, Op) and expr.name == "not" else Op("not", (expr,))


def _read(expr: Read, facts: Facts) -> Expr:
    path, entities = expr.path, facts.entities
    start = 1 if entities and entities.is_loadable(facts.values.get(path[:1])) else 2
    value = facts.values.get(path[:start], expr)
    if isinstance(value, Read):
        return expr
    for index, name in enumerate(path[start:], start):
        if entities and entities.is_loadable(value):
            return _read_loaded(value, path[index:], entities)
        value = value.get(name, ABSENT) if isinstance(value, FrozenMap) else ABSENT
    return ERROR if value is ABSENT else Const(value)


def _read_loaded(value: Value, names: Path, entities: Entities) -> Expr:
    """From one entity to the next. What lies past one that is not at hand stays a `get`."""
    for index, name in enumerate(names):
        found = entities.attribute(value, name) if entities.is_loadable(value) else UNKNOWN
        if found is UNKNOWN:
            rest: Expr = Const(value)
            for step in names[index:]:
                rest = Op("get", (rest, Const(step)))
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
        if isinstance(owner, Op) or facts.entities.is_loadable(getattr(owner, "value", None)):
            return fold(Op("has", (owner, Const(path[-1]))), facts)
    if path[:2] not in facts.values:
        return expr
    if len(path) > 2 and _read(Read(path[:-1]), facts) is ERROR:
        return ERROR
    return Const(_read(Read(path), facts) is not ERROR)


def _follow(name: str, args: tuple[Expr, ...], facts: Facts) -> Expr | None:
    """`get`, `has` or `in` on an entity that has a source; None for anything else."""
    entities, (subject, other) = facts.entities, args
    assert entities is not None
    if isinstance(subject, Const):
        if not entities.is_loadable(entity := subject.value):
            return None
        if name == "in":
            lineage = lineage_for(entity, other, entities)
            return _within(lineage.known, other) if lineage.is_whole else Op(name, args)
        if not isinstance(other, Const):
            return None
        if (value := entities.attribute(entity, other.value)) is UNKNOWN:
            return Op(name, args)
        if name == "has":
            return Const(value is not ABSENT)
        return ERROR if value is ABSENT else Const(value)
    match subject, other:
        case Op("if", (test, *branches)), _:
            return Op("if", (test, *(fold(Op(name, (one, other)), facts) for one in branches)))
        case Read(path), Const(attribute) if name != "in":
            return fold((Read if name == "get" else Has)((*path, attribute)), facts)
        case Read(("resource",)), _ if facts.row_parents:
            above = (fold(Op("in", (Const(one), other)), facts) for one in facts.row_parents)
            return junction("or", [*above, _simplify(Op(name, args), facts)])
    return None


def lineage_for(entity: Entity, target: Expr, entities: Entities) -> Lineage:
    types = types_in(target.value) if isinstance(target, Const) else None
    return entities.lineage(entity, types=types)


def _membership(left: Const, right: Expr, facts: Facts) -> Expr:
    entity = left.value
    if not isinstance(entity, Entity):
        return ERROR
    if entity.type == facts.unknown_parents:
        return Op("in", (left, right))
    return _within(facts.lineages.get(entity) or frozenset({entity}), right)


def _within(lineage: frozenset[Entity], target: Expr) -> Expr:
    args = (Const(lineage), target)
    if isinstance(target, Const):
        return _apply("within", args, [lineage, target.value])
    return Op("within", args)


def _apply(name: str, args: tuple[Expr, ...], values: list[Value]) -> Expr:
    if name in ("get", "has") and isinstance(values[0], FrozenMap):
        found = values[0].get(values[1], ABSENT)
        if name == "has":
            return Const(found is not ABSENT)
        return ERROR if found is ABSENT else Const(found)
    if name not in OPERATORS:
        return Op(name, args)  # left to Cedar
    try:
        return Const(OPERATORS[name](*values))
    except FAILURES:
        return Op(name, args) if name in CONSTRUCTORS else ERROR


def _simplify(op: Op, facts: Facts) -> Expr:
    match op.name, op.args:
        case "not", (inner,):
            return negation(inner)
        case "is", (Read(("resource",)), Const(name)) if facts.resource_type:
            return Const(name == facts.resource_type)
        case "eq", (Read(("resource",)), Const(Entity(name))) if facts.resource_type not in (
            None,
            name,
        ):
            return FALSE
        case "in", (Read(("resource",)), Const(target)) if (
            facts.resource_type and not facts.unknown_parents
        ):
            # With no parents it can only be in itself.
            targets = target if isinstance(target, frozenset) else (target,)
            if not any(getattr(one, "type", None) == facts.resource_type for one in targets):
                return FALSE
        case (("in" | "contains_any"), (other, Const(frozenset() as items))) if not items:
            return op if may_fail(other) else FALSE
        case (("contains" | "contains_any"), (Const(frozenset() as items), other)) if not items:
            return op if may_fail(other) else FALSE
        case "contains", (Read(("context", "scopes")), Const(scope)):
            if scope in facts.held:
                return TRUE
            return op if facts.ceiling is None or scope in facts.ceiling else FALSE
        case (
            ("contains_all" | "contains_any"),
            (Read(("context", "scopes")), Const(frozenset() as items)),
        ):
            tests = (fold(Op("contains", (SCOPES, Const(one))), facts) for one in sorted(items))
            return junction("and" if op.name == "contains_all" else "or", tests)
    return op
