"""The answer to one request."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from relayauth.core.values import Entity
from relayauth.policy.cedar.files import Policy

Outcome = Literal["allow", "deny", "challenge", "confirm", "hidden", "invalid", "rejected"]
"""Only the review commands say `invalid` (the arguments) and `rejected` (the token) in this way."""


@dataclass(frozen=True, slots=True)
class Decision:
    outcome: Outcome
    policies: tuple[Policy, ...] = ()
    """Those that decided."""
    scopes: tuple[str, ...] = ()
    """Of a challenge: all that the request needs, with those that the token has."""
    message: str = ""
    detail: str | None = None
    """`message` is for the caller, and `detail` for the operator alone."""
    resource: Entity | None = field(default=None, compare=False)
    inputs: Mapping[str, object] = field(default_factory=dict, compare=False)
    """The arguments that were judged: enough to ask again, and nothing else."""
    scopes_used: tuple[str, ...] = field(default=(), compare=False)
    """Of an allowed call, for their `session_limit`."""
    entities: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, compare=False)
    """The values that were read from loaded entities, by type and id."""
    doubts: tuple[str, ...] = field(default=(), compare=False)
    """For the operator: what went wrong in loading or evaluating, whatever the outcome."""

    @property
    def allowed(self) -> bool:
        return self.outcome == "allow"

    @property
    def reason(self) -> str:
        return f"{self.message} ({self.detail})" if self.detail else self.message

    def __str__(self) -> str:
        text = f"challenge for {' '.join(self.scopes)}" if self.scopes else self.outcome
        return f"{text}: {self.reason}" if self.reason else text

    def as_json(self) -> dict[str, Any]:
        return {
            "outcome": self.outcome,
            "scopes": list(self.scopes),
            "message": self.reason,
            "policies": [policy.as_json() for policy in self.policies],
        }


ALLOW, HIDDEN = Decision("allow"), Decision("hidden")
