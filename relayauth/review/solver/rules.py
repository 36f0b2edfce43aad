"""All that must hold for a request to be allowed, and where two versions of that can part."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import assert_never

from cvc5 import Kind

from relayauth.cache import memoized
from relayauth.core.checks import (
    ArgumentsAreRead,
    Check,
    EntitiesExist,
    HoldsConnectScopes,
    HoldsScopes,
    IsConfirmed,
    IsSomeoneElse,
    NeverAllowed,
    PoliciesAllow,
    WithinBounds,
)
from relayauth.core.expression import HISTORY, Path, Read, walk
from relayauth.core.policies import Policy, computes_scopes, scopes_in
from relayauth.core.values import LONG_MAX, Entity
from relayauth.policy.action import Action
from relayauth.policy.cedar.shapes import Opaque, Record, Scalar, Shape, argument_path
from relayauth.policy.engine import Engine
from relayauth.review.examples import INPUT
from relayauth.review.solver import terms as t
from relayauth.review.solver.common_context import any_local_time, any_token
from relayauth.review.solver.conditions import Conditions, EncodedCondition
from relayauth.review.solver.domains import LAST_MOMENT
from relayauth.review.solver.grants import CallerTerms, in_tenant
from relayauth.review.solver.hosts import hosts_of
from relayauth.review.solver.naming import out_of_bounds, resource_of
from relayauth.review.solver.request import HAS_TOKEN, SUBJECT, USER, Unknowns
from relayauth.review.solver.store import EntityTerms
from relayauth.review.solver.terms import Term
from relayauth.review.solver.values import Symbolic, constant, scalar

CONFIRMED = ("context", "confirmed")
REQUESTER = ("context", "requester")

_MOST_CASES = 16


@dataclass(frozen=True, slots=True)
class Goal:
    """What the solver is to look for: a request that only one side allows, for one cause."""

    cause: str
    """The name of the policy or setting that would make the difference."""
    tests: tuple[Term, ...]
    cases: Sequence[Term]
    """The roles, groups, scopes and listed values that only one version of the cause has."""


@dataclass(frozen=True)
class Rules:
    """When a request is allowed: if one of the permits holds, and none of the obstacles.

    Each term comes with the name of the policy or setting behind it.
    """

    permits: Mapping[Term, str] = field(default_factory=dict)
    obstacles: Mapping[Term, str] = field(default_factory=dict)
    """Forbids, errors, and gates that are not passed."""

    @cached_property
    def permitted(self) -> Term:
        return t.any_of(self.permits)

    @cached_property
    def unhindered(self) -> Term:
        return t.negated(t.any_of(self.obstacles))

    @property
    def allowed(self) -> Term:
        return t.both(self.permitted, self.unhindered)

    def beyond(self, other: "Rules") -> Iterator[Goal]:
        """Goals that between them cover all that these rules allow and the others do not.

        For such a request the others have no permit, so the one here is new; or they have an
        obstacle, which is then not here.
        """
        for mine, theirs, rest in (
            (self.permits, other.permits, (t.negated(other.permitted), self.unhindered)),
            (other.obstacles, self.obstacles, (self.allowed,)),
        ):
            for rule in (term for term in mine if term not in theirs and term is not t.FALSE):
                versions = [term for term, name in theirs.items() if name == mine[rule]]
                versions = [term for term in versions if term not in mine]
                own, others = dict.fromkeys(_members([rule])), dict.fromkeys(_members(versions))
                cases = [term for term in own | others if (term in own) != (term in others)]
                yield Goal(mine[rule], (rule, *rest), cases[:_MOST_CASES] if versions else ())


UNCONDITIONAL = Rules({t.TRUE: "config"})


def _members(tests: Iterable[Term]) -> Iterator[Term]:
    waiting, seen = list(tests), set()
    for test in waiting:
        if (kind := test.getKind()) in (Kind.AND, Kind.OR, Kind.NOT, Kind.ITE) and test not in seen:
            seen.add(test)
            waiting += list(test)
        elif kind in (Kind.SET_MEMBER, Kind.EQUAL) and any(map(_is_written_out, test)):
            yield test


def _is_written_out(value: Term) -> bool:
    return value.getKind() in (Kind.CONST_STRING, Kind.CONST_INTEGER, Kind.CONST_BITVECTOR)


@memoized("grants_of", 4)
def grants_of(engine: Engine) -> CallerTerms:
    return CallerTerms(engine.settings)


class Encoding:
    """One action of one configuration, as `core.authorize` and `access.row_tests` judge it."""

    def __init__(
        self, engine: Engine, action: Action, unknowns: Unknowns, field: str | None = None
    ) -> None:
        self._settings, self._action, self._unknowns = engine.settings, action, unknowns
        self._grants, self._field = grants_of(engine), field
        self._history = engine.histories.shape
        self._resource, self._is_named = resource_of(engine, action, unknowns)
        self._store = EntityTerms(engine, action, self._grants, unknowns, self._resource)

    @cached_property
    def policies(self) -> dict[Policy, EncodedCondition]:
        return self._with(self._grants.scopes)

    def is_in(self, scope: Entity | None) -> Term:
        return self._store.within(scalar("User", USER), constant(scope)) if scope else t.TRUE

    def _with(self, scopes: Symbolic) -> dict[Policy, EncodedCondition]:
        variables = {
            "principal": scalar("User", USER),
            "action": constant(Entity("Action", self._action.name)),
            "resource": self._resource,
            "context": self._context(scopes),
        }
        conditions = Conditions(variables, self._store, self._unknowns, (self, scopes.term))
        found = {}
        for tenant, policies in self._action.policies.items():
            for policy in policies:
                encoded, own = conditions.of(policy), in_tenant(tenant)
                found[policy] = EncodedCondition(
                    t.both(own, encoded.applies), t.both(own, encoded.fails)
                )
        return found

    def _context(self, scopes: Symbolic) -> Symbolic:
        unknowns, known = self._unknowns, {"scopes": scopes}
        known |= {"token": any_token(unknowns), "local": any_local_time(unknowns)}
        shapes: dict[str, Shape] = {"now": Scalar("datetime")}
        if self._action.operation:
            known["input"] = unknowns.value(INPUT, self._action.input)
            shapes["confirmed"] = Scalar("Bool")
            if self._settings.has_hosts:
                known["hosts"] = hosts_of(self._action, unknowns)
            if self._settings.approvals:
                shapes["approvals"] = Scalar("Long")
            if self._action.is_approval:
                shapes["requester"] = Scalar("String")
            if self._history.fields:
                known["history"] = unknowns.value(HISTORY.path, self._history)
        elif self._field is not None:
            known["field"] = constant(self._field)

        def part(name: str) -> tuple[Term, Symbolic]:
            value = known.get(name) or unknowns.value(("context", name), shapes[name])
            unknowns.facts += [t.between(value.term, 0, LAST_MOMENT)] if name == "now" else []
            return t.TRUE, value

        return Symbolic(
            Record({name: value.shape for name, value in known.items()} | shapes), field=part
        )

    def rules(self, paths: Sequence[str] = ()) -> Rules:
        """The Rules of the action.

        `paths` are the values that an example may give a bound argument.
        """
        gates: dict[Term, str] = {}
        for check in self._action.checks if self._action.operation else ():
            gates |= self._fails(check, paths)
        return _rules(self.policies, gates)

    def _fails(self, check: Check, paths: Sequence[str]) -> dict[Term, str]:
        """Each way in which a request fails the check, with the name of the setting behind it."""
        action, grants = self._action, self._grants
        match check:
            case HoldsConnectScopes():
                return {}  # a question of its own, so that a change is reported only once
            case NeverAllowed():
                return {t.TRUE: "config"}
            case ArgumentsAreRead():
                unread = {t.negated(self._is_named): "resource", **self.undeclared_arguments()}
                return unread | dict(self._negative_amounts())
            case WithinBounds(bind):
                outside = out_of_bounds(action, bind, grants, self._unknowns, paths)
                return {outside: f"bind {bind.argument}"}
            case HoldsScopes(groups):
                is_passed = t.any_of(map(grants.holds, groups))
                return {t.both(HAS_TOKEN, t.negated(is_passed)): "scopes"}
            case EntitiesExist():
                names_one = t.any_of(map(self._names_a_foreign_one, action.declared.entities))
                return {self._store.is_foreign(self._resource): "resource", names_one: "entities"}
            case PoliciesAllow():
                return {}  # `_rules` takes each policy by itself
            case IsConfirmed(always, scopes):
                by_scope = t.both(HAS_TOKEN, t.any_of(self._confirming_scopes(sorted(scopes))))
                if (needs_a_yes := t.TRUE if always else by_scope) is t.FALSE:
                    return {}
                confirmed = self._unknowns.value(CONFIRMED, Scalar("Bool")).term
                return {t.both(needs_a_yes, t.negated(confirmed)): "confirm"}
            case IsSomeoneElse():
                requester = self._unknowns.value(REQUESTER, Scalar("String")).term
                return {t.equal(requester, SUBJECT): "config"}
            case _:
                assert_never(check)

    def _argument_at(self, path: Path) -> tuple[Term, Symbolic] | None:
        """Whether the argument at that path is given, and its value.

        Of one in a list nothing is said, which can cost a proof but never gives one.
        """
        given, value = t.TRUE, self._unknowns.value(INPUT, self._action.input)
        for step in path:
            if value.field is None:
                return None
            present, value = value.field(step)
            given = t.both(given, present)
        return given, value

    def _names_a_foreign_one(self, argument: str) -> Term:
        found = self._argument_at(argument_path(self._action.input, argument))
        return t.both(found[0], self._store.is_foreign(found[1])) if found else t.FALSE

    def _negative_amounts(self) -> Iterator[tuple[Term, str]]:
        """Yield the solver's condition that the call's amount is negative, for each history.

        The server refuses such a call. Each condition comes with the history's key in the config.
        A history that has a `when` condition is passed over.
        """
        effects = self._action.effects
        for name in effects.counts_towards:
            definition = self._settings.history[name]
            if definition.sum and definition.argument and not definition.when:
                found = self._argument_at(effects.arguments[name, definition.argument].path)
                if found and found[1].type in ("Long", "decimal"):
                    is_negative = t.negated(t.between(found[1].term, 0, LONG_MAX))
                    yield t.both(found[0], is_negative), f"history.{name}"

    def undeclared_arguments(self) -> dict[Term, str]:
        """The terms for an argument that is not declared, each with the id of a policy.

        A call is denied if it has such an argument, and a policy for its caller comes upon it.
        """
        gates = {}
        for policy in self.policies if self._action.operation else ():
            for path in self._denied_if_given(policy):
                asks = t.both(in_tenant(policy.tenant), self.is_in(policy.principal))
                gates[t.both(asks, self._unknowns.has(path))] = policy.id
        return gates

    def _denied_if_given(self, policy: Policy) -> Iterator[Path]:
        """The paths in the arguments at which a value would have the call denied.

        They are what the policy asks for with `has` though it is not declared, and what Cedar
        cannot hold of an object that the policy reads.
        """
        takes_more = self._unknowns.takes_more
        for path in sorted(policy.tested_with_has & self._action.present.keys()):
            if path[:2] == INPUT and path[2:] and takes_more(path[2:-1]):
                yield path
        reads = {node.path for node in walk(policy.condition) if isinstance(node, Read)}
        waiting: list[tuple[Path, Shape]] = [(INPUT, self._action.input)]
        for path, shape in waiting:
            is_read = any(path[: len(read)] == read for read in reads)
            if isinstance(shape, Record):
                waiting += [((*path, name), inner) for name, inner in shape.fields.items()]
                if is_read and takes_more(path[2:]):
                    yield (*path, "undeclared key")
            elif is_read and isinstance(shape, Opaque):
                yield path

    def _confirming_scopes(self, confirming: list[str]) -> Iterator[Term]:
        """For each of these scopes, whether the call uses it."""
        scopes, holds = self._settings.scopes, self._grants.holds
        if not confirming:
            return
        given = defaultdict(lambda: t.FALSE, dict.fromkeys(scopes.connect, t.TRUE))
        earlier = t.FALSE
        for group in self._action.gate:  # the first that is held is the one used
            for name in group:
                given[name] = t.either(given[name], t.both(holds(group), t.negated(earlier)))
            earlier = t.either(earlier, holds(group))
        asked: dict[str, Term] = {}
        for policy in self.policies:
            for name in scopes_in(policy):
                counts = t.both(
                    self.is_in(policy.principal), in_tenant(policy.tenant), holds([name])
                )
                asked[name] = t.either(
                    asked.get(name, t.FALSE), t.both(counts, t.negated(given[name]))
                )

        def allows(kept: dict[str, Term]) -> Term:
            named = [*given.items(), *kept.items()]
            claimed = t.union(
                t.choose(on, t.set_of([t.text(scope)]), t.NOTHING) for scope, on in named
            )
            return _rules(self._with(self._grants.scopes_from(claimed)), {}).allowed

        for name in confirming:
            yield given[name]
            if any(map(computes_scopes, self.policies)):  # then it may be any scope that is held
                yield t.both(holds([name]), self._unknowns.flag(self, name))
            elif name in asked:
                # The engine gives up one scope after another, while the call stays allowed. So
                # when it comes to this one it has all others, or some with which it is allowed.
                others = {scope: test for scope, test in asked.items() if scope != name}
                some = {
                    scope: t.both(others[scope], self._unknowns.flag(self, name, scope))
                    for scope in others
                }
                enough = allows({**some, name: t.TRUE}) if others else t.TRUE
                left = {scope: t.choose(enough, some[scope], others[scope]) for scope in others}
                yield t.both(asked[name], t.negated(allows(left)))


def _rules(policies: Mapping[Policy, EncodedCondition], gates: dict[Term, str]) -> Rules:
    permits = {encoded.applies: policy.id for policy, encoded in policies.items() if policy.permits}
    obstacles = {
        encoded.fails if policy.permits else t.either(encoded.applies, encoded.fails): policy.id
        for policy, encoded in policies.items()
    }
    return Rules(permits, obstacles | gates)
