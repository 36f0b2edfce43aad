"""The configured sources, opened for a command that reads them with no caller's token."""

import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from relayauth.config.document import Key
from relayauth.decisions.names import names_of
from relayauth.errors import UnavailableError
from relayauth.http_clients import HttpClients
from relayauth.identity.tenants import open_sources
from relayauth.policy.engine import Engine
from relayauth.policy.plans.entities import Found
from relayauth.sources.batches import Batches, Listable

_PAGE = 500
_UNSET = "://unset.invalid/"


class ConfiguredDirectory:
    """Reads entities and people from the config's sources, for `relayauth access`.

    It implements the `Directory` protocol of `review/access/directory.py`.
    """

    def __init__(self, engine: Engine, clients: HttpClients) -> None:
        self._engine = engine
        self._sources = open_sources(engine.settings, clients, time.time, None, engine.spellings)

    async def entities(self, tenant: str, type_: str, ids: list[str]) -> Found:
        if ("entities", type_) not in self._engine.settings.sources:
            return {id_: {} for id_ in ids}  # only an AuthZEN request describes it
        return await self._load(("entities", type_), tenant, ids)

    async def entity_ids(self, tenant: str, type_: str, most: int) -> list[str]:
        if ("entities", type_) not in self._engine.settings.sources:
            return []
        if not isinstance((source := self._open(("entities", type_))).rows, Listable):
            return []
        return list(map(str, await source.ids(tenant, None, None, most)))

    async def people(self, tenant: str, subjects: list[str]) -> Found:
        return await self._load(("tenants", tenant), tenant, subjects)

    def why_unlisted(self, tenant: str) -> str | None:
        if not isinstance(self._open(("tenants", tenant)).rows, Listable):
            return "only a file or sql source can be listed"
        if tenant in names_of(self._engine).sharing:
            return "another tenant has the same source"
        return None

    async def subjects(self, tenant: str) -> AsyncIterator[list[str]]:
        source = self._open(("tenants", tenant))
        after: str | int | None = None
        while page := await source.ids(tenant, None, after, _PAGE):
            yield list(map(str, page))
            after = page[-1]

    async def _load(self, key: Key, tenant: str, ids: list[str]) -> Found:
        source, found = self._open(key), Found()
        for start in range(0, len(ids), _PAGE):
            page = ids[start : start + _PAGE]
            found |= await source.load(page, tenant, None, seconds=source.source.timeout)
        return found

    def _open(self, key: Key) -> Batches:
        source = self._engine.settings.sources[key]
        title = f'tenant "{key[1]}"' if key[0] == "tenants" else key[1]
        if _UNSET in (source.sql.get_secret_value() if source.sql else source.url or ""):
            raise UnavailableError(f"the source of {title} names a variable that is not set")
        if source.credentials and source.credentials.needs_a_caller:
            raise UnavailableError(f"the source of {title} is asked only with a caller's token")
        return self._sources.at(key)


@asynccontextmanager
async def open_directory(engine: Engine) -> AsyncIterator[ConfiguredDirectory]:
    clients = HttpClients()
    try:
        yield ConfiguredDirectory(engine, clients)
    finally:
        await clients.close()
