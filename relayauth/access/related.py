"""The policies of one request, held against the entities that are loaded for it.

Folding shows which entities are still wanted. Once no more can be had, each test that is still
open is replaced by the answer that is worse for the caller, and Cedar decides on the rest.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from relayauth.access.principal import Principal, Response, Store
from relayauth.policy.action import Action, Slice, slice_of
from relayauth.policy.cedar.files import Policy
from relayauth.policy.cedar.values import Entity
from relayauth.policy.expression import TRUE, Const, Expr, Op, constants, walk
from relayauth.policy.plans.entities import Entities
from relayauth.policy.plans.fold import FOLLOWING, Facts, fold, lineage_for
from relayauth.policy.plans.plan import Plan, Residual
from relayauth.policy.plans.worst_case import without_tests


@dataclass(frozen=True)
class Related:
    """For one resource, or for all rows that name the same entities."""

    principal: Principal
    action: Action
    facts: Facts
    loaded: Entities

    def wanted(self) -> Iterator[Entity]:
        """What the answer can still depend on."""
        entities = self.loaded.unread()
        for node in self._open_in(self._deciding(self.plan_with(entities))):
            match node:
                case Op("in", (Const(entity), target)):
                    yield from lineage_for(entity, target, entities).open
                case Op(_, (Const(entity), _)):
                    yield entity

    def plan_with(self, entities: Entities, policies: Iterable[Policy] | None = None) -> Plan:
        policies = self.principal.slice(self.action).policies if policies is None else policies
        residuals = (Residual(one, one.condition) for one in policies)
        return Plan.of(residuals, replace(self.facts, entities=entities))

    # The rest is for when the loading is done.

    @cached_property
    def read(self) -> Entities:
        """With a record of all that any of the policies can read."""
        return self._settled[0]

    @cached_property
    def plan(self) -> Plan:
        return self.plan_with(self.read, self._settled[1].policies)

    @cached_property
    def doubts(self) -> list[str]:
        """Why each fact is unknown on which the answer may depend."""
        if self._settled[1] is self.principal.slice(self.action):
            return []
        found: list[str] = []
        for node in self._open_in(self._deciding(self._unsettled)):
            match node:
                case Op("in", (Const(entity), target)):
                    lineage = lineage_for(entity, target, self.read)
                    found += map(self.read.why_unknown, lineage.open)
                    found += filter(None, [lineage.cycle])
                case Op(_, (Const(entity), Const(name))):
                    found.append(self.read.why_unknown(entity, name))
                case Op(_, (base, _)) if not any(self._open_in([base])):
                    found.append("an entity that a policy computes from the context is not loaded")
        return list(dict.fromkeys(found))

    def as_written(self, policy: Policy) -> Policy:
        return self._written_as[policy]

    def is_assumed(self, policy: Policy) -> bool:
        """Whether a policy in a Response applies only because the worst was assumed."""
        written = self.as_written(policy)
        residuals = [one for one in self._unsettled.residuals if one.policy is written]
        return written is not policy and any(self._open_in(one.condition for one in residuals))

    def ask(self, resource: Entity, context: Mapping[str, Any], store: Store) -> Response:
        """`store` must hold all that is in `read`."""
        response = self.principal.ask(self.action, resource, context, store, self._settled[1])
        if response.allowed or self.doubts:
            return response
        # What was not loaded, since the answer was no already, has decided nothing.
        decisive = (one for one in response.policies if not self.is_assumed(one))
        return replace(response, policies=tuple(decisive))

    @cached_property
    def _unsettled(self) -> Plan:
        return self.plan_with(self.loaded.unread())

    @cached_property
    def _written_as(self) -> dict[Policy, Policy]:
        written = self.principal.slice(self.action).policies
        return dict(zip(self._settled[1].policies, written, strict=True))

    @cached_property
    def _settled(self) -> tuple[Entities, Slice]:
        """Every test is looked at, needed or not: Cedar must never meet an unloaded entity."""
        read, written = self.loaded.unread(), self.principal.slice(self.action)
        facts, policies = replace(self.facts, entities=read), []
        for policy in written.policies:
            left = {test: list(self._open_in([fold(test, facts)])) for test in policy.tests}
            unknown = frozenset(test for test, nodes in left.items() if nodes)
            growing = frozenset(test for test in unknown if _is_membership(test, left[test]))
            policies.append(without_tests(policy, unknown, growing) if unknown else policy)
        return read, written if tuple(policies) == written.policies else slice_of(tuple(policies))

    def _open_in(self, conditions: Iterable[Expr]) -> Iterator[Op]:
        for node in (node for condition in conditions for node in walk(condition)):
            if (
                isinstance(node, Op)
                and node.name in FOLLOWING
                and self._may_be_loadable(node.args[0])
            ):
                yield node

    def _may_be_loadable(self, expr: Expr) -> bool:
        values = list(constants(expr))
        for value in values:
            values += value.values() if isinstance(value, Mapping) else ()
        return any(map(self.loaded.is_loadable, values))

    @staticmethod
    def _deciding(plan: Plan) -> list[Expr]:
        permits, forbids = (
            [one.condition for one in part] for part in (plan.permits, plan.forbids)
        )
        if not permits or TRUE in forbids:
            return []
        return forbids if TRUE in permits else permits + forbids


def _is_membership(test: Expr, open_: list[Op]) -> bool:
    """Whether it is `a in b`, and all that is unknown is what else `a` is in."""
    if not (isinstance(test, Op) and test.name == "in"):
        return False
    inner = (node for arg in test.args for node in walk(arg))
    is_alone = not any(isinstance(node, Op) and node.name == "in" for node in inner)
    return is_alone and all(node.name == "in" for node in open_)
