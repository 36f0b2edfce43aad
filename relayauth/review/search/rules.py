"""All that must hold for a request to be allowed, and where two versions of that can part."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from relayauth.access.binding import outside_bounds
from relayauth.config.model import Bind
from relayauth.config.tenant import Client
from relayauth.policy.cedar.shapes import SetOf
from relayauth.policy.expression import Const, Op, Read
from relayauth.policy.operation import FIELD_VIEW, ROW_VIEW
from relayauth.review.callers import in_force
from relayauth.review.project import Project
from relayauth.review.search.candidates import SOMEONE
from relayauth.review.search.conditions import Conditions, Origin
from relayauth.review.search.formula import ALWAYS, Formula, all_of, any_of, flag, negated
from relayauth.review.search.variables import CONFIRMED, INPUT, Variables

BOUND_TO = "/bound"
"""The `resource` claim of the tokens that a search makes up."""


_MOST_CASES = 16


@dataclass(frozen=True, slots=True)
class Goal:
    cause: tuple[str, Formula | None]
    """A policy or setting, and which of its added or removed members is meant, if one is."""
    core: Formula
    """The changed rule against what it replaces. If this cannot hold, the rest is not looked at."""
    rest: tuple[Formula, ...]


@dataclass(frozen=True)
class Rules:
    """Each formula comes with the name of the policy or setting behind it."""

    permits: Mapping[Formula, str] = field(default_factory=dict)
    obstacles: Mapping[Formula, str] = field(default_factory=dict)
    """Forbids, and gates that are not passed."""
    hints: Mapping[Formula, str] = field(default_factory=dict)
    """Where the config may ask for a confirmation; only the engine can tell whether it does."""
    variables: Sequence[Variables] = ()

    @cached_property
    def unhindered(self) -> Formula:
        return all_of(map(negated, self.obstacles))

    @cached_property
    def allowed(self) -> Formula:
        return all_of([any_of(self.permits), self.unhindered])

    @cached_property
    def unpermitted(self) -> Formula:
        return all_of(map(negated, self.permits))

    def beyond(self, other: "Rules") -> Iterator[Goal]:
        """Goals that between them cover all that these rules allow and the others do not."""
        for mine, theirs, rest in (
            (self.permits, other.permits, (other.unpermitted, self.unhindered)),
            (other.obstacles, self.obstacles, (self.allowed,)),
        ):
            replaced = [one for one in theirs if one not in mine]
            for rule, name in mine.items():
                if rule in theirs:
                    continue
                versions = [one for one in replaced if theirs[one] == name]
                # A policy may have been renamed or split, or have no @id and another line.
                rivals = replaced if len(replaced) <= _MOST_CASES else versions
                core = all_of([rule, *map(negated, rivals)])
                yield Goal((name, None), core, rest)
                for case in _cases(rule, versions):
                    yield Goal((name, case), all_of([case, core]), rest)
        for hint, name in other.hints.items():
            if hint not in self.hints:
                yield Goal((name, None), hint, (self.allowed,))


UNCONDITIONAL = Rules({ALWAYS: "config"})


def _cases(rule: Formula, versions: list[Formula]) -> list[Formula]:
    """Each role, group, scope and listed value that just one version has gets its own example."""
    if not versions:
        return []
    mine, theirs = dict.fromkeys(_members(rule)), dict.fromkeys(_members(all_of(versions)))
    return [one for one in mine | theirs if (one in mine) != (one in theirs)][:_MOST_CASES]


def _members(formula: Formula) -> Iterator[Formula]:
    for one in formula.tests():
        match one.test:
            case Read(("role" | "group" | "scope", _)):
                yield one
            case Op("eq", (Read(), Const())):
                yield one
            case Op("contains", (Const(values), item)) | Op("in", (item, Const(values))) if (
                one.reread and isinstance(values, frozenset)
            ):
                for value in sorted(values, key=repr):
                    yield one.reread(Op("eq", (item, Const(value))))


def rules_of_call(project: Project, name: str, origin: Origin, paths: Sequence[str] = ()) -> Rules:
    """`paths` are the values to try for a bound argument."""
    if (action := project.actions.get(name)) is None:
        return Rules()
    conditions, scopes = Conditions(project, action, origin), project.settings.scopes
    grants, unconfirmed = conditions.grants, negated(flag(*CONFIRMED))
    gates = {negated(any_of(map(grants.scopes, action.gate))): "scopes"}
    if action.declared.confirm:
        gates[unconfirmed] = "confirm"
    for bind in action.declared.bind:
        gates[_out_of_bounds(conditions, bind, paths)] = f"bind {bind.argument}"
    flags = {path for one in conditions.policies.values() for path in one.variables}
    used = {path[1] for path in flags if path[0] == "scope"}.union(scopes.connect, *action.gate)
    hints = {
        all_of([unconfirmed, grants.scope(scope)]): "confirm"
        for scope, entry in scopes.catalog.items()
        if entry.confirm and scope in used
    }
    return _rules(conditions, gates, hints)


def rules_of_row(project: Project, entity: str, field: str | None, origin: Origin) -> Rules:
    if field is not None and field not in project.settings.entities[entity].guarded:
        return UNCONDITIONAL
    action = project.engine.row_action(ROW_VIEW if field is None else FIELD_VIEW, entity)
    return _rules(Conditions(project, action, origin, field), {}, {})


def _rules(conditions: Conditions, gates: dict[Formula, str], hints: dict[Formula, str]) -> Rules:
    policies = conditions.policies.items()
    permits = {formula: policy.id for policy, formula in policies if policy.permits}
    forbids = {formula: policy.id for policy, formula in policies if not policy.permits}
    return Rules(permits, forbids | gates, hints, [conditions.variables])


def paths_near(clients: Sequence[Client | None], tenant: str) -> list[str]:
    """A path inside each bound that these clients have, and one outside all of them."""
    bounds = [BOUND_TO, "/elsewhere"]
    for client in filter(None, clients):
        bounds += [*(client.allowed_resources or ()), *client.denied_resources]
    filled = (one.replace("{subject}", SOMEONE).replace("{tenant}", tenant) for one in bounds)
    return [f"{one.rstrip('/')}/x" for one in filled]


def _out_of_bounds(conditions: Conditions, bind: Bind, paths: Sequence[str]) -> Formula:
    origin, settings = conditions.origin, conditions.project.settings
    caller = in_force(origin.caller, settings)
    client = settings.tenants[origin.tenant].client(origin.client)
    if caller is None or not outside_bounds(caller, client, bind, None):
        return negated(ALWAYS)
    inside = frozenset(one for one in paths if not outside_bounds(caller, client, bind, one))
    argument = Read((*INPUT, bind.argument))
    variable = conditions.variables.get(argument.path)
    test = "contains_any" if variable and isinstance(variable.shape, SetOf) else "contains"
    known_outside, known_inside = (
        conditions.formula(Op(test, (Const(values), argument)))
        for values in (frozenset(paths) - inside, inside)
    )
    return all_of([negated(known_inside), known_outside])
