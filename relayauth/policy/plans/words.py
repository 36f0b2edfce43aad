"""A Plan in plain words."""

import re
from collections.abc import Callable, Iterable

from cedarpy.pst import FrozenMap

from relayauth.core.expression import (
    APPROVALS,
    CONFIRMED,
    FALSE,
    RESOURCE,
    SCOPES,
    TRUE,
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
    Path,
    Read,
    RecordLiteral,
    SetLiteral,
    Unary,
    Within,
    constants,
    operands_of,
    walk,
)
from relayauth.core.values import Entity, Value, quote
from relayauth.policy.plans.fold import junction, negation
from relayauth.policy.plans.plan import Plan

_MOST_LISTED = 12
_ORDER = {
    "less": ("<", ">="),
    "less_eq": ("<=", ">"),
    "greater": (">", "<="),
    "greater_eq": (">=", "<"),
}
_ORDER |= {"decimal_less_than": _ORDER["less"], "decimal_less_eq": _ORDER["less_eq"]}
_ORDER |= {"decimal_greater": _ORDER["greater"], "decimal_greater_eq": _ORDER["greater_eq"]}
_RELATIONS = _ORDER | {
    "eq": ("is", "is not"),
    "is_in_range": ("is within", "is outside"),
    "contains": ("includes", "does not include"),
    "contains_all": ("includes all of", "lacks some of"),
    "contains_any": ("includes one of", "includes none of"),
}
_QUALITIES = ("is_empty", "is_ipv4", "is_ipv6", "is_loopback", "is_multicast")
_SIGNS = {"add": "+", "sub": "-", "mul": "*"}


def counted(number: int, singular: str, plural: str = "") -> str:
    return f"{number:,} {singular if number == 1 else plural or f'{singular}s'}"


def listed(items: Iterable[str], word: str = "or") -> str:
    *others, last = list(items) or ["nothing"]
    if len(others) >= _MOST_LISTED:
        return f"{', '.join(others[:_MOST_LISTED])} {word} {len(others) + 1 - _MOST_LISTED} more"
    return f"{', '.join(others)} {word} {last}" if others else last


class Wording:
    """Puts Plans and their tests into plain words.

    `preposition` goes before the resources that a test names. `speaks_for_itself` tells the
    arguments whose values need no name, as those of an enum.
    """

    def __init__(
        self, preposition: str, speaks_for_itself: Callable[[Path], bool] = lambda _path: False
    ) -> None:
        self._preposition = preposition
        self._speaks_for_itself = speaks_for_itself

    def clauses(self, plan: Plan) -> list[str]:
        """A phrase for each thing that limits the Plan; none if the Plan allows all."""
        if plan.condition == FALSE:
            return ["never"]
        found = [] if plan.permitted == TRUE else self._permit(plan.permitted)
        found += [self._forbid(forbid.condition) for forbid in plan.forbids]
        return list(dict.fromkeys(found))

    def _permit(self, condition: Expr) -> list[str]:
        needs, rest = _split(_merged(condition))
        places = [self.phrase(test) for test in rest if _names_the_resource(test)]
        others = junction(And, [test for test in rest if not _names_the_resource(test)])
        places += [] if others == TRUE else [f"only if {self.phrase(others)}"]
        return places + [f"needs {self._need(need)}" for need in needs]

    def _forbid(self, condition: Expr) -> str:
        lacks, rest = _split(condition)
        briefs = [self._brief(test) for test in rest]
        short = all(briefs)
        subject = " with ".join(map(str, briefs)) if short else self.phrase(junction(And, rest))
        if lacks:
            need = " or ".join(self._need(negation(lack)) for lack in lacks)
            return f"{subject} needs {need}".strip() if short else f"needs {need} if {subject}"
        match rest:
            case [Not(inner)]:
                return f"only if {self.phrase(inner)}"
        return f"never {subject}" if short else f"never if {subject}"

    def _brief(self, test: Expr) -> str | None:
        match test:
            case Binary("eq", Read(path), Const(value)) if path[:2] == ("context", "input"):
                bare = isinstance(value, str) and self._speaks_for_itself(path)
                return _value(value) if bare else f"{_name(path)} {_value(value)}"
        return None

    def _need(self, test: Expr) -> str:
        match test:
            case Binary("contains", Read(("context", "scopes")), Const(scope)):
                return f"scope {scope}"
            case And(operands) | Or(operands):
                needs = (_grouped(self._need(operand), operand) for operand in operands)
                return (" and " if isinstance(test, And) else " or ").join(needs)
            case Binary(
                "greater_eq" | "greater", Read(("context", "approvals")), Const(int(count))
            ):
                return counted(count + (test.operator == "greater"), "approval")
            case Not(
                Binary(
                    "less" | "less_eq" as order, Read(("context", "approvals")), Const(int(count))
                )
            ):
                return counted(count + (order == "less_eq"), "approval")
            case Not(inner):
                return f"no {self._need(inner)}" if not _joins(inner) else self.phrase(test)
        return "confirmation" if test == CONFIRMED else self.phrase(test)

    def phrase(self, test: Expr, holds: bool = True) -> str:
        no = "" if holds else "not "
        match test:
            case Not(inner):
                return self.phrase(inner, not holds)
            case And(operands) | Or(operands):
                parts = (_grouped(self.phrase(operand, holds), operand) for operand in operands)
                return (" and " if isinstance(test, And) == holds else " or ").join(parts)
            case In(_, target) | Binary("eq", _, target) if _names_the_resource(test):
                return f"{no}{self._preposition} {self._term(target)}"
            case Binary("contains", Read(("context", "scopes")), Const(scope)):
                return f"the token {'has' if holds else 'lacks'} scope {scope}"
            case Binary("contains", Const() as choices, item):
                return f"{self._term(item)} is {no}{self._term(choices)}"
            case Within(_, target):
                return f"the caller is {no}in {self._term(target)}"
            case In(member, target):
                return f"{self._term(member)} is {no}in {self._term(target)}"
            case Is(entity, type_):
                return f"{self._term(entity)} is {no}a {type_}"
            case Like(text, pattern):
                return f"{self._term(text)} is {no}like {quote('*'.join(pattern))}"
            case Binary(operator, left, right) if operator in _RELATIONS:
                return f"{self._term(left)} {_RELATIONS[operator][not holds]} {self._term(right)}"
            case Unary(quality, subject) if quality in _QUALITIES:
                return f"{self._term(subject)} is {no}{quality.removeprefix('is_')}"
            case Error():
                return "a policy fails, which denies"
            case If(choice, then, otherwise):
                either = f"{self.phrase(then, holds)} if {self.phrase(choice)}"
                return f"({either}, else {self.phrase(otherwise, holds)})"
            case Has(path):
                return f"{_name(path)} is {no}given"
            case HasAttribute(owner, name):
                return f"{self._term(Attribute(owner, name))} is {no}given"
            case Const(value):
                return "always" if bool(value) == holds else "never"
        if test == CONFIRMED:
            return f"the call is {no}confirmed"
        return f"{self._term(test)} is {'true' if holds else 'false'}"

    def _term(self, expr: Expr) -> str:
        match expr:
            case Const(value):
                return _value(value)
            case Read(path):
                return _name(path)
            case Attribute(owner, name):
                return f"{self._term(owner)}.{name}"
            case Binary(operator, left, right) if operator in _SIGNS:
                return f"({self._term(left)} {_SIGNS[operator]} {self._term(right)})"
            case Unary() | Binary() if expr.operator not in _RELATIONS:
                return f"{expr.operator}({', '.join(map(self._term, operands_of(expr)))})"
            case SetLiteral(items):
                return f"[{', '.join(map(self._term, items))}]"
            case RecordLiteral(keys, values):
                fields = (
                    f"{key}: {self._term(value)}" for key, value in zip(keys, values, strict=True)
                )
                return "{" + ", ".join(fields) + "}"
            case If(test, then, otherwise):
                return f"({self._term(then)} if {self.phrase(test)}, else {self._term(otherwise)})"
        return f"({self.phrase(expr)})"


def _grouped(text: str, test: Expr) -> str:
    return f"({text})" if _joins(test) else text


def _joins(test: Expr) -> bool:
    return isinstance(test.operand if isinstance(test, Not) else test, And | Or)


def _names_the_resource(test: Expr) -> bool:
    match test:
        case In(Read(("resource",)), Const()) | Binary("eq", Read(("resource",)), Const()):
            return True
    return False


def _merged(condition: Expr) -> Expr:
    """The condition with all of its alternatives that name resources merged into one."""
    if not isinstance(condition, Or):
        return condition
    named: set[Value] = set()
    rest = []
    for operand in dict.fromkeys(condition.operands):
        if _names_the_resource(operand):
            named.update(constants(operand))
        else:
            rest.append(operand)
    together = [In(RESOURCE, Const(frozenset(named)))] if named else []
    return junction(Or, [*together, *rest])


def _split(condition: Expr) -> tuple[list[Expr], list[Expr]]:
    """The conjuncts that a caller can do something about, and the others."""
    parts = condition.operands if isinstance(condition, And) else (condition,)
    mendable = []
    for part in parts:
        reads = {node for node in walk(part) if isinstance(node, Read | Has)}
        if reads and reads <= {SCOPES, CONFIRMED, APPROVALS}:
            mendable.append(part)
    return mendable, [part for part in parts if part not in mendable]


def _name(path: Path) -> str:
    if path[:2] == ("context", "input") and path[2:]:
        return ".".join(path[2:])
    return ".".join(path[1:]) or f"the {path[0]}"


def _value(value: Value) -> str:
    if isinstance(value, frozenset):
        return listed(
            sorted(map(_value, value), key=lambda text: (len(text) * text.isdigit(), text))
        )
    if isinstance(value, Entity):
        value = value.id
    if isinstance(value, FrozenMap):
        return "{" + ", ".join(f"{key}: {_value(item)}" for key, item in value.items()) + "}"
    if isinstance(value, str):
        return value if re.fullmatch(r"[\w.:/@-]+", value) else quote(value)
    return str(value).lower() if isinstance(value, bool) else str(value)
