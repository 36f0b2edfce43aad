"""A policy's condition in words, while the caller is still left open."""

from collections.abc import Mapping, Sequence

from relayauth.config.fields import closure
from relayauth.config.history import History
from relayauth.config.settings import Settings
from relayauth.core.expression import (
    And,
    Binary,
    Const,
    Expr,
    Has,
    In,
    Not,
    Or,
    Path,
    Read,
    Within,
    walk,
)
from relayauth.core.values import Duration, Entity
from relayauth.policy.plans.fold import junction
from relayauth.policy.plans.words import Wording, listed
from relayauth.review.durations import duration_in_words

_UNITS = (("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1))


class CallerWording(Wording):
    """Puts a condition into words, with tests of the caller as "has role x" and the like.

    `below` maps a group or role to the groups and roles inside it.
    """

    def __init__(self, settings: Settings, below: Mapping[Entity, Sequence[Entity]]) -> None:
        super().__init__("on")
        self._principal = settings.principal
        self._nested_types = {type_ for type_, parents in settings.parent_types.items() if parents}
        self._below = below

    def phrase(self, test: Expr, holds: bool = True) -> str:
        match test:
            case And(operands) if holds and (rest := _without_guards(operands)) != operands:
                return self.phrase(junction(And, rest), holds)
            case And(operands) | Or(operands) if (
                split := tuple(map(_as_alternatives, operands))
            ) != operands:
                return self.phrase(type(test)(split), holds)
            case In(Read(("principal",)), Const(target)):
                targets = sorted(target) if isinstance(target, frozenset) else [target]
                joiner = " or " if holds else " and "
                return "the caller " + joiner.join(self._member(own, holds) for own in targets)
            case Binary("eq", Read(("principal",)), Const(Entity() as user)):
                return f"the caller {self._member(user, holds)}"
            case Within(Const(lineage), Read(path)) if self._is_held(path):
                return self._held_on(path, listed(self._ids(path, lineage)), holds)
            case Binary("contains", Read(path), Const(Entity() as entity)) if self._is_held(path):
                return self._held_on(path, entity.id, holds)
            case In(member, Read(path)) if self._is_held(path):
                above = " or one above it" if self._type_held(path) in self._nested_types else ""
                return self._held_on(path, self._of_the_call(member) + above, holds)
            case Binary("contains", Read(path), member) if self._is_held(path):
                return self._held_on(path, self._of_the_call(member), holds)
        return super().phrase(test, holds)

    def _term(self, expr: Expr) -> str:
        match expr:
            case Read(("principal",)):
                return "the caller"
            case Read(("principal", *names)):
                return f"the caller's {'.'.join(names)}"
            case Binary("duration_since", Read(("context", "now")), start):
                return f"the time since {self._term(start)}"
            case Const(Duration(ms)):
                return next(f"{ms // size}{unit}" for unit, size in _UNITS if ms % size == 0)
        return super()._term(expr)

    def _of_the_call(self, expr: Expr) -> str:
        match expr:
            case Read(("resource", *names)) if names:
                return f"the resource's {'.'.join(names)}"
        return self._term(expr)

    def _member(self, target: Entity, holds: bool) -> str:
        if target.type == "Role":
            words = f"{'has' if holds else 'lacks'} role {target.id}"
        elif target.type == "User":
            words = f"is {'' if holds else 'not '}{target.id}"
        else:
            words = f"is {'' if holds else 'not '}in {target.type.lower()} {target.id}"
        ways = [f"role {role}" for role in self._implying(target)]
        ways += [f"{own.type.lower()} {own.id}" for own in self._below.get(target, ())]
        return f"{words} (which comes with {listed(dict.fromkeys(ways))})" if ways else words

    def _implying(self, target: Entity) -> list[str]:
        roles = self._principal.roles
        others = sorted(roles.keys() - {target.id}) if target.type == "Role" else []
        return [role for role in others if target.id in closure([role], roles)]

    def _is_held(self, path: Path) -> bool:
        return self._type_held(path) is not None

    def _type_held(self, path: Path) -> str | None:
        """Return the entity type in a set that the caller holds, such as Group for their groups.

        Returns None unless the path is the caller's groups or an entitlement.
        """
        match path:
            case ("principal", "groups") if self._principal.has_built_in_groups:
                return "Group"
            case ("principal", name, _) if name in self._principal.entitlements:
                return self._principal.entitlements[name].entity
        return None

    def _ids(self, path: Path, lineage: frozenset[Entity]) -> list[str]:
        return sorted(entity.id for entity in lineage if entity.type == self._type_held(path))

    def _held_on(self, path: Path, what: str, holds: bool) -> str:
        if path[2:]:
            return f"the caller {'has' if holds else 'lacks'} {path[2]} on {what} (in {path[1]})"
        return f"the caller's groups {'include' if holds else 'do not include'} {what}"


class LimitWording(Wording):
    """Puts one person's limits into words, and says where the groups below theirs count too."""

    def __init__(self, settings: Settings, preposition: str) -> None:
        super().__init__(preposition)
        self._parent_types = settings.parent_types

    def phrase(self, test: Expr, holds: bool = True) -> str:
        words = super().phrase(test, holds)
        match test:
            case In(_, Const(value)):
                targets = value if isinstance(value, frozenset) else frozenset([value])
            case _:
                return words
        types = {target.type for target in targets if isinstance(target, Entity)}
        if len(types) != 1 or (type_ := types.pop()) not in self._parent_types.get(type_, ()):
            return words
        return f"{words} (or any {type_.lower()} below {'them' if len(targets) > 1 else 'it'})"


def history_in_words(name: str, history: History) -> str:
    """Say in one sentence what a history holds, whose it is, and over what window."""
    events = "rows given" if history.is_of_rows else f"calls of {listed(history.of)}"
    if history.succeeded:
        events += " that succeeded"
    if history.when:
        events += f" where {' '.join(history.when.split())}"
    what = {
        "count": f"the number of {events}",
        "sum": f"the sum of {history.sum} over {events}",
        "values": f"the set of {history.values} in {events}",
    }[history.kind]
    keys = ["person" if key == "subject" else key for key in history.per]
    whose = f"for each {listed(keys, 'and')}" if keys else "for the whole tenant"
    window = f"in the last {duration_in_words(history.within)}"
    if history.since:
        window += f" and since {listed(history.since)} last succeeded"
    if history.waits_for_the_result or history.kind == "values":
        own = "this call is not included"
    else:
        own = "this call is included, if it is such a call"
    return f"history.{name} is {what}, {whose}, {window}; {own}"


def _as_alternatives(test: Expr) -> Expr:
    """Rewrite `principal in [a, b]` with `||`, so that it gets brackets beside other tests."""
    match test:
        case Not(inner):
            return Not(_as_alternatives(inner))
        case In(Read(("principal",)) as caller, Const(frozenset() as targets)) if len(targets) > 1:
            return Or(tuple(In(caller, Const(target)) for target in sorted(targets)))
    return test


def _without_guards(operands: tuple[Expr, ...]) -> tuple[Expr, ...]:
    """Drop each `has` test whose attribute another operand compares, to shorten the wording.

    So `token has amr && token.amr.contains("mfa")` is told as "token.amr includes mfa".
    """
    comparisons = (operand for operand in operands if isinstance(operand, Binary))
    read = {node.path for test in comparisons for node in walk(test) if isinstance(node, Read)}
    return tuple(test for test in operands if not (isinstance(test, Has) and test.path in read))
