"""What a configuration would serve."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from relayauth.config.settings import Settings
from relayauth.errors import RelayAuthError
from relayauth.policy.action import Action
from relayauth.policy.engine import Engine
from relayauth.policy.operation import Operation, ScopeGroups


class InvalidArgumentsError(RelayAuthError):
    """The tool would refuse these arguments before any policy is asked."""


@dataclass(frozen=True, slots=True)
class Prepared:
    """A call's arguments as policies get them: validated, and with their defaults."""

    values: Mapping[str, Any]
    more_scopes: ScopeGroups = ()


@dataclass(frozen=True, eq=False)
class Served:
    engine: Engine
    operations: Mapping[str, Operation]
    """By action. Of several versions, the highest."""
    schemas: Mapping[str, Mapping[str, Any]]
    """Each action's JSON Schema, which has the ranges and choices that Cedar's types lack."""
    prepare: Callable[[str, Mapping[str, Any]], Prepared]
    """Runs the tool's own validation, never the tool. Raises InvalidArgumentsError."""

    @property
    def settings(self) -> Settings:
        return self.engine.settings

    @cached_property
    def actions(self) -> dict[str, Action]:
        return {name: self.engine.action(self.operations[name]) for name in sorted(self.operations)}
