"""The four answers to a call."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from relayauth.policy.sources import Policy
from relayauth.policy.values import Entity


@dataclass(frozen=True, slots=True, kw_only=True)
class _Answer:
    policies: tuple[Policy, ...] = ()
    """Those that decided."""
    resource: Entity | None = None
    inputs: Mapping[str, object] = field(default_factory=dict)
    """The arguments that were judged: enough to ask again, and nothing else."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Allow(_Answer):
    scopes: tuple[str, ...] = ()
    """The scopes that the call uses, for their `session_limit`."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Deny(_Answer):
    message: str
    """For the caller."""
    detail: str | None = None
    """For the operator alone."""


@dataclass(frozen=True, slots=True, kw_only=True)
class NeedsScopes(_Answer):
    scopes: tuple[str, ...]
    """All that the call needs, with those that the token has."""


@dataclass(frozen=True, slots=True, kw_only=True)
class NeedsConfirmation(_Answer):
    pass


Decision = Allow | Deny | NeedsScopes | NeedsConfirmation

OUTCOMES = {Allow: "allow", Deny: "deny", NeedsScopes: "challenge", NeedsConfirmation: "confirm"}
