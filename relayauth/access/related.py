"""The policies of one request, held against the entities that are loaded for it.

Folding the policies shows which entities are still wanted. Once no more can be had, it shows which
tests are still open. The core replaces each of those by the answer that is worse for the caller.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from relayauth.access.principal import Principal
from relayauth.core.cedar import Response
from relayauth.core.expression import (
    TRUE,
    Attribute,
    Const,
    Expr,
    Following,
    HasAttribute,
    In,
    Path,
    constants,
    operands_of,
    subject_of,
    walk,
)
from relayauth.core.policies import Policy
from relayauth.core.unknowns import NO_OPEN_TESTS, OpenTests, without_open_tests
from relayauth.core.values import Entity, Value
from relayauth.policy.action import Action
from relayauth.policy.needs import Needs
from relayauth.policy.plans.entities import Entities
from relayauth.policy.plans.fold import Facts, fold_every_test, lineage_for
from relayauth.policy.plans.plan import Plan, Residual


class CallerFacts:
    """What folding knows of the caller. It is made once, and only if something is folded."""

    __slots__ = ("_facts", "action", "principal", "user")

    def __init__(self, principal: Principal, action: Action) -> None:
        self.principal = principal
        self.action = action
        self.user = principal.user_for(action)
        self._facts: Facts | None = None

    def with_values(self, values: Mapping[Path, Value], row_parents: tuple[Entity, ...]) -> Facts:
        """The caller's facts, with these values and parents added.

        Nothing is assumed of a call's scopes, as policies are asked with more and with fewer.
        """
        if (facts := self._facts) is None:
            facts = self._facts = self.principal.facts(self.action, {}, step_up=True)
        return facts._replace(
            values={**facts.values, **values},
            held=frozenset(),
            ceiling=None,
            row_parents=row_parents,
        )


@dataclass(slots=True)
class _Progress:
    """The policies over the entities that were at hand at one time."""

    row_count: int
    read: Entities
    open_tests: OpenTests = NO_OPEN_TESTS
    folded: Plan | None = None
    """The folded policies, with the open tests still in them; None if nothing had to be folded."""
    # These are worked out when they are first needed.
    deciding: list[Following] | None = None
    settled: Plan | None = None
    doubts: list[str] | None = None


class Related:
    """The policies, held against the related entities that have been loaded so far.

    One instance serves one resource, or all the rows that name the same entities. Its answers
    follow the loading.
    """

    __slots__ = ("_caller", "_latest", "_loaded", "_needs", "_row_parents", "_values")

    def __init__(
        self,
        caller: CallerFacts,
        needs: Needs,
        values: Mapping[Path, Value],
        loaded: Entities,
        row_parents: tuple[Entity, ...] = (),
    ) -> None:
        """`values` are what is known of the resource and the context."""
        self._caller = caller
        self._needs = needs
        self._values = values
        self._loaded = loaded
        self._row_parents = row_parents
        self._latest: _Progress | None = None

    def wanted(self) -> Iterator[Entity]:
        """The entities on which the answer can still depend."""
        for node in self._deciding():
            match node:
                case In(Const(entity), target):
                    yield from lineage_for(entity, target, self._loaded.unread()).open
                case Attribute(Const(entity)) | HasAttribute(Const(entity)):
                    yield entity

    def plan_with(self, entities: Entities, policies: Iterable[Policy]) -> Plan:
        residuals = (Residual(policy, policy.condition) for policy in policies)
        return Plan.of(residuals, self._facts(entities))

    # The rest is for when the loading is done.

    @property
    def read(self) -> Entities:
        """The entities, with a record of all that any of the policies can read."""
        return self._progress().read

    @property
    def open_tests(self) -> OpenTests:
        return self._progress().open_tests

    @property
    def plan(self) -> Plan:
        """The Plan with the answer that is worse for the caller in place of each open test."""
        if (progress := self._progress()).settled is None:
            policies = without_open_tests(self._needs.sliced, progress.open_tests).policies
            progress.settled = self.plan_with(progress.read, policies)
        return progress.settled

    @property
    def doubts(self) -> list[str]:
        """Why each fact is unknown on which the answer may depend."""
        if not (progress := self._progress()).open_tests.tests:
            return []
        if progress.doubts is None:
            reasons = (why for node in self._deciding() for why in self._why_open(node))
            progress.doubts = list(dict.fromkeys(reasons))
        return progress.doubts

    def is_assumed(self, policy: Policy) -> bool:
        """Whether the policy rests on an open test, so that only the worst is known of it."""
        progress = self._progress()
        residuals = progress.folded.residuals if progress.folded else ()
        own = (left for left in residuals if left.policy.as_written is policy.as_written)
        return any(self._open_in(left.condition) for left in own)

    def without_assumed(self, response: Response) -> Response:
        """A denial without the policies that only rest on open tests, if nothing is in doubt.

        What was left unloaded, since the answer was no already, has decided nothing.
        """
        if response.allowed or not self.open_tests.tests or self.doubts:
            return response
        decisive = (policy for policy in response.policies if not self.is_assumed(policy))
        return response._replace(policies=tuple(decisive))

    def _facts(self, entities: Entities) -> Facts:
        return self._caller.with_values(self._values, self._row_parents)._replace(entities=entities)

    def _progress(self) -> _Progress:
        """The policies over the entities that are at hand now.

        This is worked out anew only if a test was open, and more has been loaded since.
        """
        latest, row_count = self._latest, len(self._loaded.rows)
        if latest is None or (latest.open_tests.tests and latest.row_count != row_count):
            read = self._loaded.unread()
            latest = _Progress(row_count, read) if self._is_all_at_hand(read) else self._fold()
            self._latest = latest
        return latest

    def _is_all_at_hand(self, read: Entities) -> bool:
        """Whether each path that the policies read leads through loaded entities alone."""
        if (paths := self._needs.paths) is None or self._row_parents:
            return False
        for path, climbs in paths.items():
            if not read.has_all_along(*self._start_of(path), climbs=climbs):
                return False
        return True

    def _start_of(self, path: Path) -> tuple[Value, Path]:
        """The first value on the path that is known, and the rest of the path."""
        if path[0] == "principal":
            return self._caller.user.attributes, path[1:]
        for length in (1, 2, 3):
            if (value := self._values.get(path[:length])) is not None:
                return value, path[length:]
        return None, ()

    def _fold(self) -> _Progress:
        """Fold the loaded entities into the policies, and note which tests stay open.

        Every test is looked at, needed or not: Cedar must never meet an unloaded entity.
        """
        read = self._loaded.unread()
        facts, undecided = self._facts(read), list[tuple[Expr, Expr]]()
        residuals = [
            Residual(policy, fold_every_test(policy.condition, facts, undecided))
            for policy in self._needs.sliced.policies
        ]
        open_ = {test: nodes for test, left in undecided if (nodes := self._open_in(left))}
        growing = (test for test, nodes in open_.items() if _is_membership(test, nodes))
        open_tests = OpenTests(frozenset(open_), frozenset(growing))
        return _Progress(len(read.rows), read, open_tests, Plan.of_folded(residuals, facts))

    def _deciding(self) -> list[Following]:
        """What is open in the policies that can still change the answer."""
        progress = self._progress()
        if not (progress.folded and progress.open_tests.tests):
            return []
        if progress.deciding is None:
            is_a_call = self._caller.action.operation is not None
            conditions = _deciding_conditions(progress.folded, gives_reasons=is_a_call)
            progress.deciding = [node for left in conditions for node in self._open_in(left)]
        return progress.deciding

    def _why_open(self, node: Following) -> Iterator[str]:
        read = self.read
        match node:
            case In(Const(entity), target):
                lineage = lineage_for(entity, target, read)
                yield from map(read.why_unknown, lineage.open)
                if lineage.cycle:
                    yield lineage.cycle
            case Attribute(Const(entity), name) | HasAttribute(Const(entity), name):
                yield read.why_unknown(entity, name)
            case _ if not self._open_in(subject_of(node)):
                yield "an entity that a policy computes from the context is not loaded"

    def _open_in(self, condition: Expr) -> list[Following]:
        return [
            node
            for node in walk(condition)
            if isinstance(node, Following) and self._may_be_loadable(subject_of(node))
        ]

    def _may_be_loadable(self, expr: Expr) -> bool:
        values = list(constants(expr))
        for value in values:
            if self._loaded.is_loadable(value):
                return True
            if isinstance(value, Mapping):
                values += value.values()
        return False


def _deciding_conditions(plan: Plan, *, gives_reasons: bool) -> list[Expr]:
    permits = [permit.condition for permit in plan.permits]
    forbids = [forbid.condition for forbid in plan.forbids]
    if not permits:
        return []
    if holding := [forbid.policy for forbid in plan.forbids if forbid.condition == TRUE]:
        # The answer is no. But the forbid's reason is only for a caller whom a permit covers.
        return permits if gives_reasons and any(forbid.reason for forbid in holding) else []
    return forbids if TRUE in permits else permits + forbids


def _is_membership(test: Expr, open_: list[Following]) -> bool:
    """Whether the test is `a in b`, and all that is unknown is what else `a` is in."""
    if not isinstance(test, In):
        return False
    inner = (node for operand in operands_of(test) for node in walk(operand))
    is_alone = not any(isinstance(node, In) for node in inner)
    return is_alone and all(isinstance(node, In) for node in open_)
