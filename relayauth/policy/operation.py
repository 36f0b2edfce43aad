"""A tool, resource or prompt, as far as policies are concerned."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from relayauth.config.settings import Kind
from relayauth.policy.shapes import Record, input_shape

ROW_VIEW, FIELD_VIEW = "row:view", "field:view"

ScopeGroups = tuple[tuple[str, ...], ...]


@dataclass(frozen=True, slots=True)
class Operation:
    kind: Kind
    name: str
    tags: frozenset[str] = field(default=frozenset(), hash=False)
    """Those that it has in code; the config may add more."""
    input: Record = field(default=Record({}), hash=False)
    scopes: ScopeGroups = field(default=(), hash=False)
    """Scopes that it needs beside those in the config, such as a GraphQL operation's."""

    @classmethod
    def of(
        cls,
        kind: Kind,
        name: str,
        schema: Mapping[str, Any],
        tags: Iterable[str] = (),
        scopes: ScopeGroups = (),
    ) -> "Operation":
        return cls(kind, name, frozenset(tags), input_shape(schema), scopes)

    @property
    def action(self) -> str:
        return self.name if self.kind == "tool" else f"{self.kind}:{self.name}"
