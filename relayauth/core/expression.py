"""The condition of a policy, as a tree of a closed set of node types.

Code that must handle every node matches on `Expr` and ends with `assert_never`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, assert_never

from relayauth.core.values import Value

Path = tuple[str, ...]

# The operators have the names that cedarpy gives them.
UnaryOperator = Literal[
    "neg", "is_empty", "decimal", "ip", "datetime", "duration",
    "is_ipv4", "is_ipv6", "is_loopback", "is_multicast", "to_date", "to_time",
    "to_milliseconds", "to_seconds", "to_minutes", "to_hours", "to_days",
]  # fmt: skip
BinaryOperator = Literal[
    "eq", "less", "less_eq", "greater", "greater_eq", "add", "sub", "mul",
    "contains", "contains_all", "contains_any", "get_tag", "has_tag",
    "is_in_range", "offset", "duration_since",
    "decimal_less_than", "decimal_less_eq", "decimal_greater", "decimal_greater_eq",
]  # fmt: skip


@dataclass(frozen=True, slots=True)
class Const:
    """A literal value."""

    value: Value


@dataclass(frozen=True, slots=True)
class Read:
    """A variable, or an attribute below one, such as `("context", "input", "port")`."""

    path: Path


@dataclass(frozen=True, slots=True)
class Has:
    """Whether the last attribute of a path that begins at a variable is there."""

    path: Path


@dataclass(frozen=True, slots=True)
class Attribute:
    """An attribute of a literal or of a computed value. One below a variable is a `Read`."""

    owner: "Expr"
    name: str


@dataclass(frozen=True, slots=True)
class HasAttribute:
    """`has` on a literal or on a computed value. A `has` below a variable is a `Has`."""

    owner: "Expr"
    name: str


@dataclass(frozen=True, slots=True)
class And:
    operands: tuple["Expr", ...]


@dataclass(frozen=True, slots=True)
class Or:
    operands: tuple["Expr", ...]


@dataclass(frozen=True, slots=True)
class Not:
    operand: "Expr"


@dataclass(frozen=True, slots=True)
class If:
    test: "Expr"
    then: "Expr"
    otherwise: "Expr"


@dataclass(frozen=True, slots=True)
class In:
    """Cedar's `member in target`."""

    member: "Expr"
    target: "Expr"


@dataclass(frozen=True, slots=True)
class Within:
    """What partial evaluation leaves of an `In` whose member it knows.

    `lineage` is the set of that member and all of its ancestors.
    """

    lineage: "Expr"
    target: "Expr"


@dataclass(frozen=True, slots=True)
class Is:
    """Cedar's `entity is Type`."""

    entity: "Expr"
    type: str


@dataclass(frozen=True, slots=True)
class Like:
    """Cedar's `text like "pattern"`."""

    text: "Expr"
    pattern: tuple[str, ...]
    """The texts before, between and after the wildcards."""


@dataclass(frozen=True, slots=True)
class SetLiteral:
    items: tuple["Expr", ...]


@dataclass(frozen=True, slots=True)
class RecordLiteral:
    keys: tuple[str, ...]
    values: tuple["Expr", ...]


@dataclass(frozen=True, slots=True)
class Unary:
    """An operator, function or method of one operand, other than `!`."""

    operator: UnaryOperator
    operand: "Expr"


@dataclass(frozen=True, slots=True)
class Binary:
    """An operator or method of two operands, other than `&&`, `||` and `in`."""

    operator: BinaryOperator
    left: "Expr"
    right: "Expr"


@dataclass(frozen=True, slots=True)
class Error:
    """What partial evaluation leaves of an expression that always fails."""


Connective = And | Or | Not | If
Following = Attribute | HasAttribute | In
"""The nodes that look at more than the id of their first operand, if that is an entity."""
Expr = (
    Const | Read | Has | Connective | Following | Within | Is | Like
    | SetLiteral | RecordLiteral | Unary | Binary | Error
)  # fmt: skip

TRUE, FALSE, ERROR = Const(True), Const(False), Error()
PRINCIPAL, RESOURCE = Read(("principal",)), Read(("resource",))
SCOPES, CONFIRMED = Read(("context", "scopes")), Read(("context", "confirmed"))
HISTORY, APPROVALS = Read(("context", "history")), Read(("context", "approvals"))


def operands_of(node: Expr) -> tuple[Expr, ...]:
    match node:
        case Const() | Read() | Has() | Error():
            return ()
        case And(operands) | Or(operands) | SetLiteral(operands) | RecordLiteral(_, operands):
            return operands
        case Binary(_, left, right) | In(left, right) | Within(left, right):
            return left, right
        case Not(operand) | Unary(_, operand) | Is(operand) | Like(operand):
            return (operand,)
        case Attribute(owner) | HasAttribute(owner):
            return (owner,)
        case If(test, then, otherwise):
            return test, then, otherwise
        case _:
            assert_never(node)


def with_operands(node: Expr, operands: Sequence[Expr]) -> Expr:
    """A node of the same kind, with other operands in the order of `operands_of`."""
    match node:
        case Const() | Read() | Has() | Error():
            return node
        case And() | Or() | SetLiteral():
            return type(node)(tuple(operands))
        case Not() | If() | In() | Within():
            return type(node)(*operands)
        case Binary(operator):
            return Binary(operator, *operands)
        case Unary(unary_operator):
            return Unary(unary_operator, operands[0])
        case Attribute() | HasAttribute():
            return type(node)(operands[0], node.name)
        case Is():
            return Is(operands[0], node.type)
        case Like():
            return Like(operands[0], node.pattern)
        case RecordLiteral(keys):
            return RecordLiteral(keys, tuple(operands))
        case _:
            assert_never(node)


def subject_of(node: Following) -> Expr:
    """The operand whose attributes or ancestors the node looks at."""
    return node.member if isinstance(node, In) else node.owner


def walk(expr: Expr) -> Iterator[Expr]:
    """Every node of the expression, each before its operands."""
    waiting = [expr]
    while waiting:
        yield (node := waiting.pop())
        waiting += reversed(operands_of(node))


def constants(expr: Expr) -> Iterator[Value]:
    """The literal values in an expression, with sets taken apart."""
    for node in walk(expr):
        if isinstance(node, Const):
            yield from node.value if isinstance(node.value, frozenset) else (node.value,)


def single_tests(condition: Expr) -> Iterator[Expr]:
    """A condition taken apart at `&&`, `||`, `!` and `if`. What an `if` tests stays whole."""
    match condition:
        case And() | Or() | Not():
            for operand in operands_of(condition):
                yield from single_tests(operand)
        case If(test, then, otherwise):
            yield from (test, *single_tests(then), *single_tests(otherwise))
        case _:
            yield condition


def tests_that_matter_if(expr: Expr, *, true: bool) -> Iterator[Expr]:
    """The parts of an expression that, by being true, can make the whole true.

    With `true=False`, they are the parts that, by being true, can make the whole false.
    """
    match expr:
        case And(operands) | Or(operands):
            for operand in operands:
                yield from tests_that_matter_if(operand, true=true)
        case Not(operand):
            yield from tests_that_matter_if(operand, true=not true)
        case _:
            yield from (node for node in walk(expr) if true or node is not expr)
