"""A call whose entities are loaded: whether they exist, and what a denial may give away."""

from collections.abc import Iterator, Mapping
from typing import Any

from relayauth.access.principal import Principal, Response, Store
from relayauth.access.related import Related
from relayauth.core.expression import (
    RESOURCE,
    TRUE,
    And,
    Expr,
    Following,
    Has,
    If,
    Not,
    Or,
    Path,
    Read,
    constants,
    subject_of,
    walk,
)
from relayauth.core.values import Entity, Value
from relayauth.policy.action import Action
from relayauth.policy.cedar.files import Policy
from relayauth.policy.cedar.shapes import argument_path
from relayauth.policy.plans.entities import ABSENT_ROW, Entities
from relayauth.policy.plans.fold import Facts
from relayauth.policy.plans.plan import Plan

MOST_DOUBTS = 10


class LoadedCall:
    """It can serve from the first level to the answer. Until loading ends, ask only `wanted`."""

    def __init__(
        self,
        principal: Principal,
        action: Action,
        resources: list[Entity],
        others: list[Entity],
        context: Mapping[Path, Value],
        entities: Entities,
    ) -> None:
        self._principal = principal
        self._action = action
        self._others = others
        self._entities = entities
        self._named = [one for one in (*resources, *others) if entities.is_loadable(one)]
        facts = principal.facts(action, context, step_up=True)
        self._related = {
            one: Related(principal, action, _about(one, facts), entities) for one in resources
        }
        self._lacking_others: list[Entity] | None = None
        self._reads: Entities | None = None
        self._store: Store | None = None

    @property
    def is_about_the_resource(self) -> bool:
        """Whether the resource is the one entity that the call names and that may not exist."""
        loadable = self._principal.engine.settings.loadable
        is_alone = loadable.isdisjoint(self._action.declared.entities.values())
        return is_alone and self._action.resource_type in loadable

    def wanted(self) -> Iterator[Entity]:
        """What is named is always loaded: it must exist, and be the caller's tenant's."""
        entities = self._entities
        if unloaded := [one for one in self._named if one not in entities.rows]:
            yield from unloaded
        elif not self._lacking(self._others):
            for resource, related in self._related.items():
                if not self._lacks(resource):
                    yield from related.wanted()

    def ask(self, resource: Entity, context: Mapping[str, Any]) -> Response:
        if self._lacking_for(resource):
            return Response(False, ())
        if self._store is None:  # one for all of its resources, which may share a large parent
            read = self._read()
            named = [*self._related, *self._others, *read.named()]
            self._store = self._principal.store(self._action, named, read.for_cedar())
        return self._related[resource].ask(resource, context, self._store)

    def plan(self, resource: Entity) -> Plan:
        if self._lacking_for(resource):
            return Plan((), resource.type)
        caller = self._principal
        return self._related[resource].plan.given(
            Facts(held=caller.caller.scopes, ceiling=caller.ceiling)
        )

    def may_be_told(
        self, resource: Entity, forbids: list[Policy], scopes: frozenset[str]
    ) -> list[Policy]:
        """The forbids whose `@reason` the caller may hear.

        One that rests on loaded values shows that the resource exists. So it is only for a caller
        whom a permit covers that is about this resource. Others hear what holds for any id.
        """
        related, policies = self._related[resource], self._principal.slice(self._action).policies
        if not (with_reason := [one for one in policies if one.reason and not one.permits]):
            return []
        if not self._lacking_for(resource) and self._is_covered(related):
            return [one for one in forbids if not related.is_assumed(one)]
        at_best: dict[Path, Value] = {("context", "scopes"): scopes, ("context", "confirmed"): True}
        settings = self._principal.engine.settings
        blind = related.plan_with(Entities(settings, self._action.spellings), with_reason)
        return [
            one.policy
            for one in blind.given(Facts(values=at_best)).forbids
            if one.condition == TRUE
        ]

    def absent(self, resource: Entity) -> list[str]:
        lacking = (one for one in self._lacking_for(resource) if self._is_absent(one))
        return [self._entities.why_unknown(one) for one in lacking][:MOST_DOUBTS]

    def doubts(self) -> list[str]:
        """A resource that does not exist is the caller's mistake, and is not among these."""
        broken = (one for one in self._lacking(self._named) if not self._is_absent(one))
        found = [self._entities.why_unknown(one) for one in broken]
        for resource, related in self._related.items():
            found += [] if self._lacking_for(resource) else related.doubts
        return list(dict.fromkeys(found))[:MOST_DOUBTS]

    def values_read(self) -> dict[str, dict[str, Any]]:
        return self._read().as_read(also=self._named)

    def _read(self) -> Entities:
        if self._reads is None:
            reads = self._entities.unread()
            for resource, related in self._related.items():
                if not self._lacking_for(resource):
                    reads.note_reads_of(related.read)
            self._reads = reads
        return self._reads

    def _is_covered(self, related: Related) -> bool:
        """Whether each entity that may not exist is tested by a permit that can hold."""
        action, loadable = self._action, self._principal.engine.settings.loadable
        plan = related.plan
        permits = {
            related.as_written(one.policy)
            for one in plan.permits
            if plan.satisfiable(one.condition)
        }
        # With the caller's facts folded in, and nothing of this call.
        left = {one.policy: one.condition for one in self._principal.plan(action).permits}
        permits &= left.keys()
        named_types = loadable.intersection(one.type for one in self._others)
        for argument, type_ in action.declared.entities.items():
            path = ("context", "input", *argument_path(action.input, argument))
            if type_ in named_types and not any(_rests_on(left[one], path) for one in permits):
                return False
        if action.resource_type not in loadable:
            return bool(permits)
        permits = {one for one in permits if any(map(_reads_the_resource, walk(left[one])))}
        # A permit that is settled for an id which nobody knows is not about this one.
        anything = Entity(action.resource_type, "\ud800")
        other = Related(self._principal, action, _about(anything, related.facts), self._entities)
        blind = other.plan_with(self._entities.unread(), permits)
        return bool(
            permits
            - {one.policy for one in blind.permits if anything not in constants(one.condition)}
        )

    def _lacking_for(self, resource: Entity) -> list[Entity]:
        if self._lacking_others is None:
            self._lacking_others = self._lacking(self._others)[:MOST_DOUBTS]
        return [resource, *self._lacking_others] if self._lacks(resource) else self._lacking_others

    def _lacking(self, named: list[Entity]) -> list[Entity]:
        return list(filter(self._lacks, named))

    def _lacks(self, entity: Entity) -> bool:
        return not self._entities.exists(entity) and self._entities.is_loadable(entity)

    def _is_absent(self, entity: Entity) -> bool:
        return self._entities.rows.get(entity) is ABSENT_ROW


def _about(resource: Entity, facts: Facts) -> Facts:
    """Nothing is assumed of the scopes, as Cedar is asked with more of them and with fewer."""
    values = {**facts.values, RESOURCE.path: resource}
    return facts._replace(values=values, held=frozenset(), ceiling=None)


def _reads_the_resource(node: Expr) -> bool:
    return isinstance(node, Read | Has) and node.path[0] == "resource"


def _rests_on(condition: Expr, entity: Path) -> bool:
    """Whether each way to meet it looks into the entity, given that the call names one."""
    match condition:
        case And(parts):
            return any(_rests_on(one, entity) for one in parts)
        case Or(parts):
            return all(one == Not(Has(entity)) or _rests_on(one, entity) for one in parts)
        case If(test, then, otherwise):
            ways = (then,) if test == Has(entity) else (then, otherwise)
            return _rests_on(test, entity) or all(_rests_on(one, entity) for one in ways)
    return any(_looks_into(node, entity) for node in walk(condition))


def _looks_into(node: Expr, entity: Path) -> bool:
    """Whether it tests an attribute or an ancestor, where a comparison of ids would not."""
    if isinstance(node, Read | Has):
        return len(node.path) > len(entity) and node.path[: len(entity)] == entity
    return isinstance(node, Following) and subject_of(node) == Read(entity)
