"""A Plan in plain words."""

import re
from collections.abc import Callable, Iterable

from cedarpy.pst import FrozenMap

from relayauth.policy.cedar.values import Entity, Value, quote
from relayauth.policy.expression import FALSE, TRUE, Const, Expr, Has, Op, Path, Read, walk
from relayauth.policy.plans.fold import RESOURCE, SCOPES, junction, negation
from relayauth.policy.plans.plan import Plan

_MOST_LISTED = 12
_CONFIRMED = Read(("context", "confirmed"))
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
    "in": ("is in", "is not in"),
    "is": ("is a", "is not a"),
    "is_in_range": ("is within", "is outside"),
    "contains": ("includes", "does not include"),
    "contains_all": ("includes all of", "lacks some of"),
    "contains_any": ("includes one of", "includes none of"),
}
_QUALITIES = ("is_empty", "is_ipv4", "is_ipv6", "is_loopback", "is_multicast")
_SIGNS = {"add": "+", "sub": "-", "mul": "*"}


def counted(number: int, one: str, many: str = "") -> str:
    return f"{number:,} {one if number == 1 else many or f'{one}s'}"


def listed(items: Iterable[str], word: str = "or") -> str:
    *others, last = list(items) or ["nothing"]
    if len(others) >= _MOST_LISTED:
        return f"{', '.join(others[:_MOST_LISTED])} {word} {len(others) + 1 - _MOST_LISTED} more"
    return f"{', '.join(others)} {word} {last}" if others else last


class Wording:
    """`speaks_for_itself` tells the arguments whose values need no name, as those of an enum."""

    def __init__(
        self, preposition: str, speaks_for_itself: Callable[[Path], bool] = lambda _path: False
    ) -> None:
        self._preposition = preposition
        self._speaks_for_itself = speaks_for_itself

    def clauses(self, plan: Plan) -> list[str]:
        """What limits the Plan; nothing if it allows all."""
        if plan.condition == FALSE:
            return ["never"]
        found = [] if plan.permitted == TRUE else self._permit(plan.permitted)
        found += [self._forbid(one.condition) for one in plan.forbids]
        return list(dict.fromkeys(found))

    def _permit(self, condition: Expr) -> list[str]:
        needs, rest = _split(_merged(condition))
        places = [self.phrase(one) for one in rest if _names_the_resource(one)]
        others = junction("and", [one for one in rest if not _names_the_resource(one)])
        places += [] if others == TRUE else [f"only if {self.phrase(others)}"]
        return places + [f"needs {self._need(one)}" for one in needs]

    def _forbid(self, condition: Expr) -> str:
        lacks, rest = _split(condition)
        briefs = [self._brief(one) for one in rest]
        short = all(briefs)
        subject = " with ".join(map(str, briefs)) if short else self.phrase(junction("and", rest))
        if lacks:
            need = " or ".join(self._need(negation(one)) for one in lacks)
            return f"{subject} needs {need}".strip() if short else f"needs {need} if {subject}"
        match rest:
            case [Op("not", (inner,))]:
                return f"only if {self.phrase(inner)}"
        return f"never {subject}" if short else f"never if {subject}"

    def _brief(self, test: Expr) -> str | None:
        match test:
            case Op("eq", (Read(path), Const(value))) if path[:2] == ("context", "input"):
                bare = isinstance(value, str) and self._speaks_for_itself(path)
                return _value(value) if bare else f"{_name(path)} {_value(value)}"
        return None

    def _need(self, test: Expr) -> str:
        match test:
            case Op("contains", (Read(("context", "scopes")), Const(scope))):
                return f"scope {scope}"
            case Op("and" | "or" as word, args):
                inner = (f"({self._need(a)})" if _joins(a) else self._need(a) for a in args)
                return f" {word} ".join(inner)
            case Op("not", (inner,)):
                return f"no {self._need(inner)}" if not _joins(inner) else self.phrase(test)
        return "confirmation" if test == _CONFIRMED else self.phrase(test)

    def phrase(self, test: Expr, holds: bool = True) -> str:
        no = "" if holds else "not "
        match test:
            case Op("not", (inner,)):
                return self.phrase(inner, not holds)
            case Op("and" | "or" as name, args):
                word = name if holds else {"and": "or", "or": "and"}[name]
                parts = ((self.phrase(one, holds), _joins(one)) for one in args)
                return f" {word} ".join(f"({text})" if joins else text for text, joins in parts)
            case Op("in" | "eq", (_, target)) if _names_the_resource(test):
                return f"{no}{self._preposition} {self._term(target)}"
            case Op("contains", (Read(("context", "scopes")), Const(scope))):
                return f"the token {'has' if holds else 'lacks'} scope {scope}"
            case Op("contains", (Const() as choices, item)):
                return f"{self._term(item)} is {no}{self._term(choices)}"
            case Op("within", (_, target)):
                return f"the caller is {no}in {self._term(target)}"
            case Op("like", (text, Const(pieces))):
                return f"{self._term(text)} is {no}like {quote('*'.join(pieces))}"
            case Op(name, (left, right)) if name in _RELATIONS:
                return f"{self._term(left)} {_RELATIONS[name][not holds]} {self._term(right)}"
            case Op(name, (subject,)) if name in _QUALITIES:
                return f"{self._term(subject)} is {no}{name.removeprefix('is_')}"
            case Op("error"):
                return "a policy fails, which denies"
            case Op("if", (choice, then, otherwise)):
                either = f"{self.phrase(then, holds)} if {self.phrase(choice)}"
                return f"({either}, else {self.phrase(otherwise, holds)})"
            case Has(path):
                return f"{_name(path)} is {no}given"
            case Const(value):
                return "always" if bool(value) == holds else "never"
        if test == _CONFIRMED:
            return f"the call is {no}confirmed"
        return f"{self._term(test)} is {'true' if holds else 'false'}"

    def _term(self, expr: Expr) -> str:
        match expr:
            case Const(value):
                return _value(value)
            case Read(path):
                return _name(path)
            case Op(name, (left, right)) if name in _SIGNS:
                return f"({self._term(left)} {_SIGNS[name]} {self._term(right)})"
            case Op(name, args) if name not in (*_RELATIONS, "and", "or", "not"):
                return f"{name}({', '.join(map(self._term, args))})"
        return f"({self.phrase(expr)})"


def _joins(test: Expr) -> bool:
    inner = test.args[0] if isinstance(test, Op) and test.name == "not" else test
    return isinstance(inner, Op) and inner.name in ("and", "or")


def _names_the_resource(test: Expr) -> bool:
    if not (isinstance(test, Op) and test.name in ("in", "eq")):
        return False
    return test.args[0] == RESOURCE and isinstance(test.args[1], Const)


def _merged(condition: Expr) -> Expr:
    """Several permits that each name resources, as one that names them all."""
    if not (isinstance(condition, Op) and condition.name == "or"):
        return condition
    named: set[Value] = set()
    rest = []
    for one in dict.fromkeys(condition.args):
        match one:
            case Op(_, (_, Const(value))) if _names_the_resource(one):
                named.update(value if isinstance(value, frozenset) else [value])
            case _:
                rest.append(one)
    together = [Op("in", (RESOURCE, Const(frozenset(named))))] if named else []
    return junction("or", [*together, *rest])


def _split(condition: Expr) -> tuple[list[Expr], list[Expr]]:
    """The conjuncts that a caller can do something about, and the others."""
    is_many = isinstance(condition, Op) and condition.name == "and"
    parts = condition.args if isinstance(condition, Op) and is_many else (condition,)
    reads = {one: {n for n in walk(one) if isinstance(n, Read | Has)} for one in parts}
    mendable = [one for one in parts if reads[one] and reads[one] <= {SCOPES, _CONFIRMED}]
    return mendable, [one for one in parts if one not in mendable]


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
