"""The entities of one reading of a call: which are still wanted, and which do not exist."""

from collections.abc import Iterator
from typing import Any

from relayauth.access.principal import Principal
from relayauth.access.reading import ReadArguments
from relayauth.access.related import CallerFacts, Related
from relayauth.core.expression import RESOURCE, Path
from relayauth.core.unknowns import NO_OPEN_TESTS, OpenTests
from relayauth.core.values import Entity, Value
from relayauth.policy.action import Action
from relayauth.policy.needs import Needs
from relayauth.policy.plans.entities import ABSENT_ROW, Entities
from relayauth.policy.plans.fold import Facts
from relayauth.policy.plans.plan import Plan

MOST_DOUBTS = 10


class LoadedCall:
    """The entities that are loaded for one reading of a call, and what the policies make of them.

    While entities are being loaded, call only `wanted`. The rest describes the outcome.
    """

    def __init__(
        self,
        principal: Principal,
        action: Action,
        needs: Needs,
        arguments: ReadArguments,
        entities: Entities,
    ) -> None:
        self.principal = principal
        self.action = action
        self.others = arguments.others
        self.entities = entities = entities.spelt(action.spellings, principal.bare_subjects)
        for entity, written in arguments.written.items():
            entities.note_written(*entity, written)
        self._named = list(filter(entities.is_loadable, (*arguments.resources, *arguments.others)))
        self._needs = needs
        self._context: dict[Path, Value] = {
            ("context", key): value for key, value in arguments.context.items()
        }
        self._caller = CallerFacts(principal, action)
        self.related = {resource: self.related_to(resource) for resource in arguments.resources}
        self._lacking: frozenset[Entity] | None = None
        self._lacking_others: list[Entity] | None = None
        self._read: Entities | None = None

    def related_to(self, resource: Entity) -> Related:
        values = {**self._context, RESOURCE.path: resource}
        return Related(self._caller, self._needs, values, self.entities)

    def wanted(self) -> Iterator[Entity]:
        """The entities to load next.

        An entity that the call names is always loaded: it must exist, and be the caller's tenant's.
        """
        entities = self.entities
        if unloaded := [entity for entity in self._named if entity not in entities.rows]:
            yield from unloaded
        elif not any(map(self._lacks, self.others)):
            for resource, related in self.related.items():
                if not self._lacks(resource):
                    yield from related.wanted()

    @property
    def lacking(self) -> frozenset[Entity]:
        if self._lacking is None:
            self._lacking = frozenset(filter(self._lacks, self._named))
        return self._lacking

    def lacking_for(self, resource: Entity) -> list[Entity]:
        """The entities whose lack refuses the call for this resource.

        They are the resource itself if it is lacking, and the first few lacking ones among the
        other entities that the call names.
        """
        if not (lacking := self.lacking):
            return []
        if self._lacking_others is None:
            self._lacking_others = [other for other in self.others if other in lacking][
                :MOST_DOUBTS
            ]
        return [resource, *self._lacking_others] if resource in lacking else self._lacking_others

    def open_tests(self, resource: Entity) -> OpenTests:
        """The tests that are still open for a resource.

        There are none if an entity is lacking for it, since the policies are then not asked.
        """
        return NO_OPEN_TESTS if self.lacking_for(resource) else self.related[resource].open_tests

    @property
    def read(self) -> Entities:
        """The entities, with a record of all that the policies can read for any resource."""
        if self._read is None:
            records = [
                related.read
                for resource, related in self.related.items()
                if not self.lacking_for(resource)
            ]
            self._read = records[0] if len(records) == 1 else self.entities.with_reads_of(records)
        return self._read

    def plan(self, resource: Entity) -> Plan:
        if self.lacking_for(resource):
            return Plan((), resource.type)
        scopes = Facts(held=self.principal.caller.scopes, ceiling=self.principal.ceiling)
        return self.related[resource].plan.given(scopes)

    def absent(self, resource: Entity) -> list[str]:
        absent = filter(self._is_absent, self.lacking_for(resource))
        return [self.entities.why_unknown(entity) for entity in absent][:MOST_DOUBTS]

    def doubts(self) -> list[str]:
        """Why facts that the call may depend on are unknown, for the operator.

        A resource that does not exist is the caller's mistake, and is not among these.
        """
        found = []
        for entity in sorted(self.lacking):
            if not self._is_absent(entity):
                found.append(self.entities.why_unknown(entity))
        for resource, related in self.related.items():
            if not self.lacking_for(resource):
                found += related.doubts
        return list(dict.fromkeys(found))[:MOST_DOUBTS] if found else found

    def values_read(self) -> dict[str, dict[str, Any]]:
        return self.read.as_read(also=self._named)

    def _lacks(self, entity: Entity) -> bool:
        return not self.entities.exists(entity) and self.entities.is_loadable(entity)

    def _is_absent(self, entity: Entity) -> bool:
        return self.entities.rows.get(entity) is ABSENT_ROW
