"""What a policy compares with what. Values that meet in a test must be spelt alike."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from relayauth.core.expression import (
    Attribute,
    Binary,
    Const,
    Expr,
    If,
    In,
    Like,
    Path,
    Read,
    SetLiteral,
    constants,
    operands_of,
    tests_that_matter_if,
    walk,
)
from relayauth.core.policies import Policy
from relayauth.core.values import Entity
from relayauth.policy.cedar.shapes import Record, SetOf, Shape
from relayauth.policy.history.reading import spelling_name
from relayauth.policy.spelling.spellings import Pattern


class ComparedPlace(NamedTuple):
    """An argument by its path, a set of hosts, or an attribute of any entity by its name."""

    part: str
    """Which of the three the place is: `input`, `hosts` or `attribute`."""
    path: Path


class Comparison(NamedTuple):
    """What meets in one test: the places that it reads, and its literal texts and entities."""

    places: list[ComparedPlace]
    patterns: list[Pattern]
    entities: list[Entity]


def comparison_of(test: Expr, arguments: Record) -> Comparison | None:
    match test:
        case Like(_, pattern):
            patterns = [pattern]
        case In() | Binary("eq" | "contains" | "contains_all" | "contains_any"):
            patterns = []
        case _:
            return None
    operands = [leaf for operand in operands_of(test) for leaf in _alternatives(operand)]
    literals = [
        value for operand in operands if isinstance(operand, Const) for value in constants(operand)
    ]
    return Comparison(
        [place for operand in operands if (place := place_of(operand, arguments))],
        [(value,) for value in literals if isinstance(value, str)] + patterns,
        [value for value in literals if isinstance(value, Entity)],
    )


def comparisons_in(policies: Iterable[Policy], arguments: Record) -> Iterator[Comparison]:
    nodes = (node for policy in policies for node in walk(policy.condition))
    return filter(None, (comparison_of(node, arguments) for node in nodes))


def denying_comparisons(policies: Iterable[Policy], arguments: Record) -> Iterator[Comparison]:
    """The comparisons whose match stands against the caller."""
    tests = (test for policy in policies for test in policy.denying_tests)
    return filter(None, (comparison_of(test, arguments) for test in tests))


def allowing_comparisons(policies: Iterable[Policy], arguments: Record) -> Iterator[Comparison]:
    """The comparisons whose match is in the caller's favour."""
    tests = (
        test
        for policy in policies
        for test in tests_that_matter_if(policy.condition, true=policy.permits)
    )
    return filter(None, (comparison_of(test, arguments) for test in tests))


def _alternatives(operand: Expr) -> Iterator[Expr]:
    """The members of a set that is written out, and the branches of an `if`."""
    match operand:
        case SetLiteral(items):
            for item in items:
                yield from _alternatives(item)
        case If(_, then, otherwise):
            yield from (*_alternatives(then), *_alternatives(otherwise))
        case _:
            yield operand


def place_of(
    operand: Expr, arguments: Record, *, enters_lists: bool = False
) -> ComparedPlace | None:
    match operand:
        case Read(("context", "hosts", *path)):
            return ComparedPlace("hosts", tuple(path))
        case Read(("context", "history", name)):
            return ComparedPlace("attribute", (spelling_name(name),))
        case Read(("context", "input", *path)) if path:
            shape: Shape | None = arguments
            for step in path[:-1]:
                shape = shape.fields.get(step) if isinstance(shape, Record) else None
                while enters_lists and isinstance(shape, SetOf):
                    shape = shape.item
            if isinstance(shape, Record):
                return ComparedPlace("input", tuple(path))
            return ComparedPlace("attribute", (path[-1],))  # of an entity that an argument names
        case Read(("principal" | "resource", *_, name)) | Attribute(_, name):
            return ComparedPlace("attribute", (name,))
    return None
