"""Scope gates, and which scopes are in force for a token."""

from collections.abc import Iterable
from functools import cached_property
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from relayauth.config.fields import Many, Scope, Section, as_list, closure
from relayauth.config.tenant import Client


def _groups(value: Any) -> Any:
    items = as_list(value)
    if items and all(isinstance(item, str) for item in items):
        return [items]
    groups = [as_list(item) for item in items]
    if [] in groups:
        raise ValueError("an empty group would let every token through; leave `scopes` out instead")
    return groups


ScopeGroups = Annotated[
    tuple[tuple[Scope, ...], ...],
    BeforeValidator(_groups, json_schema_input_type=str | list[str] | list[list[str]]),
]
"""Alternative groups of scopes. A token needs all the scopes of any one group."""


class ScopeEntry(Section):
    """What one scope means."""

    description: str = Field(default="", description="What the consent page says of the scope.")
    implies: Many[Scope] = Field(default=(), description="Scopes that this one includes.")
    high_risk: bool = Field(
        default=False, description="Whether the consent page marks the scope as risky."
    )
    confirm: bool = Field(
        default=False,
        description="Whether the person is asked to confirm each call that uses the scope.",
    )
    resource_required: bool = Field(
        default=False,
        description="Whether the scope counts only in a token that has a `resource` claim.",
    )
    session_limit: int | None = Field(
        default=None, ge=1, description="How many calls may use the scope, for each sign-in."
    )


class Scopes(Section):
    """Gates that add up: a call passes `connect`, `call`, its tool's scopes and the policies."""

    connect: Many[Scope] = Field(default=(), description="The scopes that every request needs.")
    list: Many[Scope] = Field(default=(), description="The scopes that `tools/list` needs.")
    call: Many[Scope] = Field(default=(), description="The scopes that every `tools/call` needs.")
    include_granted: bool = Field(
        default=False,
        description="Whether a challenge also names the scopes that the token already has.",
    )
    hide_unscoped: bool = Field(
        default=False,
        description="Whether to hide the tools for which the token lacks a scope. It suits "
        "runtimes that cannot step up.",
    )
    step_up: bool = Field(
        default=True,
        description="If false, a call that lacks scopes gets a tool error that names them, not a "
        "403.",
    )
    catalog: dict[Scope, ScopeEntry] = Field(default={}, description="What each scope means.")

    @cached_property
    def _implies(self) -> dict[str, tuple[str, ...]]:
        return {name: entry.implies for name, entry in self.catalog.items()}

    @cached_property
    def resource_required(self) -> frozenset[str]:
        return frozenset(name for name, entry in self.catalog.items() if entry.resource_required)

    @cached_property
    def confirmed_or_limited(self) -> frozenset[str]:
        """The scopes whose use needs a confirmation, or counts against a limit."""
        entries = self.catalog.items()
        return frozenset(name for name, entry in entries if entry.confirm or entry.session_limit)

    def ceiling(self, client: Client | None) -> frozenset[str] | None:
        """The scopes that a client may hold; None for no ceiling."""
        if client is None or client.max_scopes is None:
            return None
        return closure(client.max_scopes, self._implies)

    def steps_up(self, client: Client | None) -> bool:
        return self.step_up if client is None or client.step_up is None else client.step_up

    def in_force(
        self, claimed: Iterable[str], client: Client | None, *, bound: bool
    ) -> frozenset[str]:
        """The claimed and implied scopes, less those that are void or above the ceiling."""
        void = frozenset() if bound else self.resource_required
        implies = {name: more for name, more in self._implies.items() if name not in void}
        scopes = closure(claimed, implies) - void
        ceiling = self.ceiling(client)
        return scopes if ceiling is None else scopes & ceiling
