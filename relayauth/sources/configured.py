"""Opens the sources that one version of the settings declares."""

import time
from collections.abc import Callable, Collection, Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import httpx

from relayauth.config.document import Key
from relayauth.config.model import EntityType
from relayauth.config.services import Source
from relayauth.config.settings import Settings
from relayauth.errors import ConfigError, Finding, MissingExtraError, require_extra
from relayauth.policy.cedar.schema import row_shape, shape_of
from relayauth.policy.cedar.shapes import Record, Scalar, SetOf, Shape
from relayauth.policy.plans.entities import Fetch, Found
from relayauth.policy.spelling.spellings import AS_WRITTEN, Spellings
from relayauth.sources.batches import Batches, RowFinder
from relayauth.sources.file import FileRows
from relayauth.sources.function import FunctionRows
from relayauth.sources.url import Headers, UrlRows

Connect = Callable[[str, Source], tuple[Callable[[], httpx.AsyncClient], Headers]]
"""Takes the name and settings of a URL source, and returns its pooled client and its headers."""


class Sources:
    """All the sources of one version of the settings.

    Each source is opened on its first use. A source that has not changed is kept across a reload.
    """

    def __init__(
        self,
        settings: Settings,
        connect: Connect,
        clock: Callable[[], float],
        previous: "Sources | None" = None,
        spellings: Spellings = AS_WRITTEN,
        unread: Collection[str] = (),
    ) -> None:
        """Take over the unchanged sources of `previous`, and open no other yet.

        The tenants in `unread` keep the rows that were read from their files before.
        """
        self.settings = settings
        self._unread = {("tenants", name) for name in unread}
        self._spellings = spellings
        self._connect = connect
        self._clock = clock
        self._open: dict[Key, Batches] = {}
        self._earlier = {
            key: batches
            for key, batches in (list(previous._open.items()) if previous else ())
            if previous and previous._basis(key) == self._basis(key)
        }

    def open_all(self, *, offline: bool = False) -> list[Finding]:
        """Open every source, and return all faults and warnings.

        This reads files and imports functions, but contacts no service.
        """
        findings: list[Finding] = []
        for key, source in self.settings.sources.items():
            if offline and source.sql and "://unset.invalid/" in source.sql.get_secret_value():
                continue
            try:
                if isinstance(rows := self.at(key).rows, FileRows):
                    findings += rows.warnings
                for text in getattr(rows, "unknown_columns", ()):
                    findings.append(self.settings.finding((*key, "source"), text, warning=True))
            except ConfigError as error:
                tenant = str(key[1]) if key[0] == "tenants" else None
                findings += [replace(finding, tenant=tenant) for finding in error.findings]
        return findings

    def at(self, key: Key) -> Batches:
        """Return the source of the entity or tenant with this config key, opening it if need be.

        Raises ConfigError if the source cannot be opened.
        """
        if (batches := self._open.get(key)) is None:
            batches = self._earlier.pop(key, None)
            # Cached tokens hold a tenant's rows, and stay only as long as its Batches does.
            if batches is None or self._has_changed(key, batches.rows):
                batches = self._new(key)
            self._open[key] = batches
        return batches

    def _has_changed(self, key: Key, rows: RowFinder) -> bool:
        return isinstance(rows, FileRows) and key not in self._unread and rows.has_changed()

    def fetch_for(self, tenant: str, subject: Callable[[], Any]) -> Fetch:
        """Return the function that loads rows for one decision.

        Over all its calls, that function may spend each source's `timeout` once.
        """
        spent: dict[str, float] = {}

        async def fetch(entity: str, ids: list[str], fresh: bool) -> Found:
            if ("entities", entity) not in self.settings.sources:
                return {id_: {} for id_ in ids}  # only a request's properties describe it
            batches, began = self.at(("entities", entity)), time.monotonic()
            seconds = batches.source.timeout - spent.setdefault(entity, 0)
            found = await batches.load(ids, tenant, subject(), seconds=seconds, fresh=fresh)
            spent[entity] += time.monotonic() - began
            return found

        return fetch

    def _new(self, key: Key) -> Batches:
        settings, name = self.settings, str(key[1])
        source, entity = settings.sources[key], _entity(settings, key)
        title, folder = name if entity else f'tenant "{name}"', settings.folder_of(key)
        holder: Callable[[Any], Hashable] = _no_holder
        spell = partial(self._spellings.id, name) if entity else str
        rows: RowFinder
        try:
            if source.file:
                shape = row_shape(settings, name) if entity else _claims_shape(settings, name)
                rows = FileRows(source.file, entity, shape, spell)
            elif source.function:
                rows = FunctionRows(source.function, folder, entity, spell)
            elif source.url:
                client, headers = self._connect(name, source)
                rows = UrlRows(source, entity, client, headers, spell, self._clock)
                holder = headers.holder
            else:
                require_extra("sql", "sqlalchemy", "a source with sql")
                from relayauth.sources.sql.rows import SqlRows

                rows = SqlRows(source, folder, entity, name, self._spellings)
        except (ValueError, OSError, MissingExtraError) as error:
            message = f"the source of {title}: {error}"
            raise ConfigError([settings.finding((*key, "source"), message)]) from None
        return Batches(title, source, rows, holder, self._clock)

    def _basis(self, key: Key) -> object:
        """Return all the settings that a source's rows depend on, to compare across a reload."""
        forms = self._spellings.ids.get(str(key[1]))
        settings, is_a_tenants = self.settings, key[0] == "tenants" and key in self.settings.sources
        shape = _claims_shape(settings, str(key[1])) if is_a_tenants else None
        return settings.sources.get(key), _entity(settings, key), forms, shape


def _no_holder(_subject: Any) -> None:
    return None


def _entity(settings: Settings, key: Key) -> EntityType | None:
    return settings.entities.get(str(key[1])) if key[0] == "entities" else None


def _claims_shape(settings: Settings, tenant: str) -> Record:
    """Return the types of the claims that the tenant maps by their plain names."""
    own, names = settings.tenants[tenant], SetOf(Scalar("String"))
    claims, declared = own.claims, settings.principal.attributes
    lists = [claims.roles or "roles", claims.groups or "groups"]
    lists += [entitlement.claim for entitlement in claims.entitlements.values()]
    fields: dict[str, Shape] = dict.fromkeys(lists, names)
    fields |= {
        claim: shape_of(declared[name])
        for name, claim in claims.attributes.items()
        if name in declared
    }
    return Record({**fields, "id": Scalar("String")})
