"""A tool, resource or prompt, as far as policies are concerned."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from relayauth.config.model import Component
from relayauth.config.settings import Kind, Settings
from relayauth.policy.layout import Layout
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
    shared_name: str | None = None
    """Its name, if others have that too. `name` is then its URI, or an app tool's hashed name."""
    output: Layout = field(default=Layout(), compare=False)
    writes: bool = field(default=False, compare=False)
    """Whether it seems to change something. Only for warnings."""
    unused_name: str | None = field(default=None, compare=False)
    """The URI or hashed name that it would go by if its name were shared."""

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

    @property
    def under_shared_name(self) -> "Operation | None":
        """As forbids see it. A permit never counts under a name that several share."""
        return replace(self, name=self.shared_name, shared_name=None) if self.shared_name else None

    def config_key(self, settings: Settings) -> tuple[str, str]:
        """What is declared under a shared name holds for all that have no entry of their own."""
        declared = settings.declared(self.kind)
        is_shared = self.name not in declared and self.shared_name in declared
        return f"{self.kind}s", self.shared_name if is_shared and self.shared_name else self.name

    def declared_in(self, settings: Settings) -> Component:
        return settings.component(self.kind, self.config_key(settings)[1])
