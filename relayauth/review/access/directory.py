"""What a review asks of the configured sources. `loading/directory.py` opens them."""

from collections.abc import AsyncIterator
from dataclasses import replace
from typing import Protocol

from relayauth.access.loader import Loader, nested_types, with_ancestors
from relayauth.cache import Cache
from relayauth.caller import Caller
from relayauth.config.fields import closure
from relayauth.core.values import Entity
from relayauth.errors import UnavailableError
from relayauth.policy.engine import Engine
from relayauth.policy.plans.entities import Found, Missing, Row

_KEPT_ROWS = 100_000


class Directory(Protocol):
    """Reads entities and people from the configured sources.

    Each method that reads a source raises UnavailableError if that cannot be asked.
    """

    async def entities(self, tenant: str, type_: str, ids: list[str]) -> Found: ...

    async def entity_ids(self, tenant: str, type_: str, most: int) -> list[str]:
        """Return up to `most` ids of a type, or none if its source cannot be listed."""

    async def people(self, tenant: str, subjects: list[str]) -> Found:
        """Return the rows that the tenant's own source has for these subjects."""

    def why_unlisted(self, tenant: str) -> str | None:
        """Say why the tenant's source cannot list its people, or return None if it can."""

    def subjects(self, tenant: str) -> AsyncIterator[list[str]]:
        """Yield every subject in the tenant's own source, a page at a time."""


class Memberships:
    """Looks up which groups and roles contain which others, as their sources have it today."""

    def __init__(self, engine: Engine, directory: Directory) -> None:
        self._engine = engine
        self._directory = directory
        self._rows: Cache[tuple[str, str, str], Row | Missing] = Cache("memberships", _KEPT_ROWS)
        self.are_nested = bool(nested_types(engine.settings, engine.tested_memberships))
        self.outages: dict[str, str] = {}
        """By tenant, why a source could not be asked. It is not asked a second time."""

    async def with_ancestors(self, caller: Caller) -> Caller:
        """Return the caller with the groups and roles that their own are nested in.

        If a source is down, the caller's groups or roles are marked as incomplete.
        """

        async def fetch(type_: str, ids: list[str], fresh: bool) -> Found:
            return await self.load(caller.tenant, type_, ids)

        settings, tested = self._engine.settings, self._engine.tested_memberships
        nested, _ = await with_ancestors(settings, tested, caller, Loader(settings, fetch))
        return nested

    async def lineage(self, tenant: str, member: Entity) -> frozenset[Entity]:
        """Return a group or role together with all the groups and roles that come with it."""
        own = frozenset([member.id])
        caller = Caller(tenant=tenant, subject="")
        if member.type == "Group":
            caller = replace(caller, groups=own)
        else:
            caller = replace(caller, roles=closure(own, self._engine.settings.principal.roles))
        nested = await self.with_ancestors(caller)
        groups = {Entity("Group", name) for name in nested.groups}
        return frozenset(groups | {Entity("Role", name) for name in nested.roles})

    async def load(self, tenant: str, type_: str, ids: list[str]) -> Found:
        found = Found()
        for id_ in ids:
            if (row := self._rows.get((tenant, type_, id_))) is not None:
                found[id_] = row
        wanted = [id_ for id_ in ids if id_ not in found]
        if wanted and tenant not in self.outages:
            try:
                for id_, row in (await self._directory.entities(tenant, type_, wanted)).items():
                    found[id_] = self._rows.put((tenant, type_, id_), row)
            except UnavailableError as error:
                self.outages[tenant] = str(error)
        return {id_: found.get(id_, Missing("its source cannot be asked")) for id_ in ids}
