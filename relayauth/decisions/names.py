"""What AuthZEN's types and action names mean under one version of the settings."""

from functools import lru_cache
from typing import NamedTuple

from relayauth.config.model import BUILT_IN_ENTITIES
from relayauth.policy.engine import Engine
from relayauth.policy.operation import Operation


class Names(NamedTuple):
    exact_types: dict[str, str]
    folded_types: dict[str, str | None]
    """None where two types differ in nothing but case."""
    declared: dict[str, Operation]

    def entity(self, type_: str) -> str | None:
        return self.exact_types.get(type_) or self.folded_types.get(type_.casefold())


@lru_cache(maxsize=2)
def names_of(engine: Engine) -> Names:
    settings = engine.settings
    exact = {name: name for name in (*BUILT_IN_ENTITIES, *settings.entities)}
    renamed = settings.decisions.types if settings.decisions else {}
    folded: dict[str, str | None] = {}
    for name, entity in (exact | renamed).items():
        folded[name.casefold()] = entity if folded.get(name.casefold(), entity) == entity else None
    declared = {one.name: one for one in engine.operations if one.kind == "action"}
    return Names(exact | renamed, folded, declared)
