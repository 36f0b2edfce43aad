"""Entities loaded for one decision, a level at a time; and a caller's nested groups and roles."""

import asyncio
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import groupby
from operator import attrgetter

from relayauth.access.offload import offload
from relayauth.caller import Caller
from relayauth.config.fields import closure
from relayauth.config.limits import LOADED_ENTITIES, LOADED_LEVELS, LOADED_VALUES
from relayauth.config.model import MEMBERSHIPS
from relayauth.config.settings import Settings
from relayauth.core.values import Entity
from relayauth.policy.plans.entities import (
    ABSENT_ROW,
    Entities,
    Fetch,
    Found,
    Lineage,
    Missing,
    weight_of,
)

Wanted = Callable[[], Iterable[Entity]]

FEW = 16
"""How many entities, or rows, can be gone through without holding up other requests."""

_TOO_MUCH = Missing(
    f"one decision loads at most {LOADED_ENTITIES:,} entities, with {LOADED_VALUES:,} values"
)


class Loader:
    """Loads the entities for one decision. Nothing outlives it: the next decision has another."""

    def __init__(self, settings: Settings, fetch: Fetch) -> None:
        self._fetch = fetch
        self.entities = Entities(settings)
        self.values = 0

    @property
    def is_large(self) -> bool:
        return self.values > 50 * FEW

    async def load(self, wanted: Wanted, *, slow: bool = False, fresh: bool = False) -> None:
        """Load the entities that are `wanted`, a level at a time, asking again after each level.

        Raises UnavailableError if a source is down.
        """
        for _ in range(LOADED_LEVELS):
            if not (level := await self.next_level(wanted, slow=slow)):
                return
            await self.load_level(level, fresh=fresh)

    async def next_level(self, wanted: Wanted, *, slow: bool) -> list[Entity]:
        """The entities to load next. Any for which there is no room are unknown from now on."""
        rows = self.entities.rows

        def not_loaded() -> list[Entity]:
            return sorted({entity for entity in wanted() if entity not in rows})

        level = await offload(not_loaded) if slow or self.is_large else not_loaded()
        room = max(LOADED_ENTITIES - len(rows), 0) if self.values <= LOADED_VALUES else 0
        if len(level) > room:
            rows.update(dict.fromkeys(level[room:], _TOO_MUCH))
        return level[:room]

    def as_written(self, entity: Entity) -> str:
        """The id for which an entity's source is asked first: the id as it was written."""
        return self.entities.written.get(entity, entity.id)

    async def load_level(self, level: list[Entity], *, fresh: bool = False) -> None:
        batches = {
            t: [entity.id for entity in same] for t, same in groupby(level, attrgetter("type"))
        }
        loads = [self._fetch_as_written(type_, ids, fresh) for type_, ids in batches.items()]
        found = [await loads[0]] if len(loads) == 1 else await asyncio.gather(*loads)
        for (type_, ids), by_id in zip(batches.items(), found, strict=True):
            for id_ in ids:
                self.values += weight_of(row := by_id[id_])
                is_within = self.values <= LOADED_VALUES
                self.entities.rows[Entity(type_, id_)] = row if is_within else _TOO_MUCH

    async def _fetch_as_written(self, type_: str, ids: list[str], fresh: bool) -> Found:
        """Fetch rows by their ids as written, and those that are absent by their canonical ids.

        A source may know an id only as the tool gets it, such as 7.50, or only as 7.5.
        """
        written = {id_: self.as_written(Entity(type_, id_)) for id_ in ids}
        rows = await self._fetch(type_, list(written.values()), fresh)
        found = {id_: rows[text] for id_, text in written.items()}
        again = [id_ for id_ in ids if found[id_] is ABSENT_ROW and written[id_] != id_]
        return found | await self._fetch(type_, again, fresh) if again else found


def nested_types(settings: Settings, tested: frozenset[str]) -> frozenset[str]:
    """The `tested` types of which a source can give a caller more than the token names."""
    if not (sourced := settings.loadable.intersection(MEMBERSHIPS)):
        return sourced
    return tested & frozenset[str]().union(*(settings.ancestor_types[type_] for type_ in sourced))


async def with_ancestors(
    settings: Settings, tested: frozenset[str], caller: Caller, loader: Loader
) -> tuple[Caller, list[str]]:
    """The caller with all that its groups and roles are in, and why that may not be all."""
    if not nested_types(settings, tested):
        return caller, []
    entities = loader.entities
    own = {Entity(t, id_) for t, part in MEMBERSHIPS.items() for id_ in getattr(caller, part)}

    def climb() -> Lineage:
        starts = own
        while True:
            lineage = entities.lineage(*sorted(starts), types=tested)
            roles = closure(
                (entity.id for entity in lineage.known if entity.type == "Role"),
                settings.principal.roles,
            )
            if (more := {Entity("Role", name) for name in roles}) <= lineage.known:
                return lineage
            starts = starts | more

    await loader.load(lambda: climb().open, slow=len(own) > 8 * FEW)
    lineage = await offload(climb, when=loader.is_large)
    doubts = [entities.why_unknown(entity) for entity in lineage.open] + [
        *filter(None, [lineage.cycle])
    ]
    # What the token may have left out could be in anything, too.
    partial = {entity.type for entity in (own if lineage.cycle else lineage.open)}
    partial |= {type_ for type_, part in MEMBERSHIPS.items() if part in caller.incomplete}
    partial |= set() if caller.groups_known else {"Group"}
    above = (settings.ancestor_types[type_] for type_ in partial & settings.loadable)
    incomplete = caller.incomplete.union(MEMBERSHIPS[type_] for types in above for type_ in types)
    groups = frozenset(entity.id for entity in lineage.known if entity.type == "Group")
    direct_groups = caller.groups if caller.direct_groups is None else caller.direct_groups
    nested = replace(
        caller,
        groups=groups,
        direct_groups=None if direct_groups == groups else direct_groups,
        roles=frozenset(entity.id for entity in lineage.known if entity.type == "Role"),
        groups_known=caller.groups_known and "groups" not in incomplete,
        incomplete=incomplete,
    )
    return nested, doubts
