"""The policies of one request, held against the entities that are loaded for it.

Folding shows which entities are still wanted. Once no more can be had, each test that is still
open is replaced by the answer that is worse for the caller, and Cedar decides on the rest.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from relayauth.access.principal import Principal, Response, Store
from relayauth.core.expression import (
    TRUE,
    Attribute,
    Const,
    Expr,
    Following,
    HasAttribute,
    In,
    constants,
    operands_of,
    subject_of,
    walk,
)
from relayauth.core.values import Entity
from relayauth.policy.action import Action, Slice, slice_of
from relayauth.policy.cedar.files import Policy
from relayauth.policy.plans.entities import Entities
from relayauth.policy.plans.fold import Facts, fold_every_test, lineage_for
from relayauth.policy.plans.plan import Plan, Residual
from relayauth.policy.plans.worst_case import without_tests


@dataclass(slots=True)
class _Folding:
    """The policies over the entities that were at hand at one time."""

    row_count: int
    read: Entities
    plan: Plan
    open_tests: dict[Policy, dict[Expr, list[Following]]]
    """Each test that rests on an unknown entity, with the parts of it that do."""
    # Worked out when they are first needed.
    deciding: list[Following] | None = None
    settled: Slice | None = None
    settled_plan: Plan | None = None
    doubts: list[str] | None = None


class Related:
    """For one resource, or for all rows that name the same entities. It follows the loading."""

    def __init__(
        self, principal: Principal, action: Action, facts: Facts, loaded: Entities
    ) -> None:
        self.facts = facts
        self._principal = principal
        self._action = action
        self._loaded = loaded
        self._written = principal.slice(action)
        self._latest: _Folding | None = None

    def wanted(self) -> Iterator[Entity]:
        """What the answer can still depend on."""
        for node in self._deciding():
            if isinstance(subject := subject_of(node), Const):
                if isinstance(node, In):
                    yield from lineage_for(subject.value, node.target, self._loaded.unread()).open
                else:
                    yield subject.value

    def plan_with(self, entities: Entities, policies: Iterable[Policy] | None = None) -> Plan:
        policies = self._written.policies if policies is None else policies
        residuals = (Residual(one, one.condition) for one in policies)
        return Plan.of(residuals, self.facts._replace(entities=entities))

    # The rest is for when the loading is done.

    @property
    def read(self) -> Entities:
        """With a record of all that any of the policies can read."""
        return self._folding().read

    @property
    def plan(self) -> Plan:
        if not (folding := self._folding()).open_tests:
            return folding.plan
        if folding.settled_plan is None:
            folding.settled_plan = self.plan_with(folding.read, self._settled().policies)
        return folding.settled_plan

    @property
    def doubts(self) -> list[str]:
        """Why each fact is unknown on which the answer may depend."""
        if (folding := self._folding()).doubts is None:
            reasons = (why for node in self._deciding() for why in self._why_open(node))
            folding.doubts = list(dict.fromkeys(reasons))
        return folding.doubts

    def as_written(self, policy: Policy) -> Policy:
        if not self._folding().open_tests:
            return policy
        return self._written.policies[self._settled().policies.index(policy)]

    def is_assumed(self, policy: Policy) -> bool:
        """Whether a policy in a Response applies only because the worst was assumed."""
        if (written := self.as_written(policy)) is policy:
            return False
        residuals = [one for one in self._folding().plan.residuals if one.policy is written]
        return any(self._open_in(one.condition) for one in residuals)

    def ask(self, resource: Entity, context: Mapping[str, Any], store: Store) -> Response:
        """`store` must hold all that is in `read`."""
        response = self._principal.ask(self._action, resource, context, store, self._settled())
        if response.allowed or not self._folding().open_tests or self.doubts:
            return response
        # What was not loaded, since the answer was no already, has decided nothing.
        decisive = (one for one in response.policies if not self.is_assumed(one))
        return replace(response, policies=tuple(decisive))

    def _folding(self) -> _Folding:
        """Made anew only if a test was open, and more has been loaded since."""
        latest = self._latest
        if latest is None or (latest.open_tests and latest.row_count != len(self._loaded.rows)):
            latest = self._latest = self._fold()
        return latest

    def _fold(self) -> _Folding:
        """Every test is looked at, needed or not: Cedar must never meet an unloaded entity."""
        read = self._loaded.unread()
        facts, residuals, open_tests = self.facts._replace(entities=read), [], {}
        for policy in self._written.policies:
            undecided: list[tuple[Expr, Expr]] = []
            residuals.append(Residual(policy, fold_every_test(policy.condition, facts, undecided)))
            if open_ := {test: nodes for test, left in undecided if (nodes := self._open_in(left))}:
                open_tests[policy] = open_
        return _Folding(len(read.rows), read, Plan.of_folded(residuals, facts), open_tests)

    def _settled(self) -> Slice:
        """The policies that Cedar is given: with the worse answer in place of each open test."""
        if not (folding := self._folding()).open_tests:
            return self._written
        if folding.settled is None:
            policies = (_at_worst(x, folding.open_tests.get(x)) for x in self._written.policies)
            folding.settled = slice_of(tuple(policies))
        return folding.settled

    def _deciding(self) -> list[Following]:
        """What is open in the policies that can still change the answer."""
        if (folding := self._folding()).deciding is None:
            conditions = _deciding_conditions(folding.plan) if folding.open_tests else ()
            folding.deciding = [node for one in conditions for node in self._open_in(one)]
        return folding.deciding

    def _why_open(self, node: Following) -> Iterator[str]:
        read = self.read
        match node:
            case In(Const(entity), target):
                lineage = lineage_for(entity, target, read)
                yield from map(read.why_unknown, lineage.open)
                yield from filter(None, [lineage.cycle])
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
            values += value.values() if isinstance(value, Mapping) else ()
        return False


def _deciding_conditions(plan: Plan) -> list[Expr]:
    permits = [one.condition for one in plan.permits]
    forbids = [one.condition for one in plan.forbids]
    if not permits or TRUE in forbids:
        return []
    return forbids if TRUE in permits else permits + forbids


def _at_worst(policy: Policy, open_tests: dict[Expr, list[Following]] | None) -> Policy:
    if not open_tests:
        return policy
    growing = (test for test, nodes in open_tests.items() if _is_membership(test, nodes))
    return without_tests(policy, frozenset(open_tests), frozenset(growing))


def _is_membership(test: Expr, open_: list[Following]) -> bool:
    """Whether it is `a in b`, and all that is unknown is what else `a` is in."""
    if not isinstance(test, In):
        return False
    inner = (node for operand in operands_of(test) for node in walk(operand))
    is_alone = not any(isinstance(node, In) for node in inner)
    return is_alone and all(isinstance(node, In) for node in open_)
