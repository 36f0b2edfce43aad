"""What AuthZEN's types, actions and users' ids mean under one version of the settings."""

from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple
from weakref import WeakKeyDictionary

from relayauth.config.model import BUILT_IN_ENTITIES
from relayauth.config.services import Source
from relayauth.policy.engine import Engine
from relayauth.policy.operation import Operation


class Names(NamedTuple):
    """The entity types and declared actions that an AuthZEN request can name, under one Engine."""

    exact_types: dict[str, str]
    folded_types: dict[str, str | None]
    """The entity type for each case-folded name, or None where two types differ only in case."""
    declared: dict[str, Operation]
    sharing: frozenset[str]
    """The tenants whose source of users may hold another tenant's users too."""

    def entity(self, type_: str) -> str | None:
        return self.exact_types.get(type_) or self.folded_types.get(type_.casefold())


_known: WeakKeyDictionary[Engine, Names] = WeakKeyDictionary()


def names_of(engine: Engine) -> Names:
    return _known.get(engine) or _known.setdefault(engine, _names_of(engine))


def _names_of(engine: Engine) -> Names:
    settings = engine.settings
    exact = {name: name for name in (*BUILT_IN_ENTITIES, *settings.entities)}
    renamed = settings.decisions.types if settings.decisions else {}
    folded: dict[str, str | None] = {}
    for name, entity in (exact | renamed).items():
        folded[name.casefold()] = entity if folded.get(name.casefold(), entity) == entity else None
    declared = {
        operation.name: operation for operation in engine.operations if operation.kind == "action"
    }
    places = {
        name: _place(tenant.source) for name, tenant in settings.tenants.items() if tenant.source
    }
    counts = Counter(filter(None, places.values()))
    if settings.one_left_out_may_set("source"):
        counts += counts  # a tenant that was left out may have any of these sources
    sharing = frozenset(name for name, place in places.items() if counts[place] > 1)
    return Names(exact | renamed, folded, declared, sharing)


def _place(source: Source) -> Hashable:
    """Return a value that is equal for two sources that read the same table, URL or file.

    Return None for a service that is told which tenant is meant. A table in the default schema is
    the same whether or not the schema is spelt out.
    """
    if source.sql:
        schema, _, table = str(source.table).casefold().rpartition(".")
        return source.sql, "" if schema in ("main", "public") else schema, table
    if source.url:
        return None if "{tenant}" in source.url or source.credentials else source.url
    return source.file and source.file.resolve()
