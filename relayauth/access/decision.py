"""The answer to one request."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from cedarpy.pst import FrozenMap

from relayauth.core.authorize import Permit
from relayauth.core.checks import Check
from relayauth.core.policies import Policy
from relayauth.core.values import Entity

Outcome = Literal[
    "allow", "deny", "challenge", "confirm", "approval", "hidden", "invalid", "rejected"
]
"""How a request is answered. Only the review commands give `invalid` (the arguments) and `rejected`
(the token) as outcomes."""


class Evidence(NamedTuple):
    """What a decision on a call rested on: enough to ask again, and nothing else."""

    resource: Entity | None
    inputs: Mapping[str, object]
    """The arguments that were judged."""
    entities: Mapping[str, Mapping[str, Any]]
    """The values that were read from loaded entities, by type and id."""
    doubts: tuple[str, ...]
    """What went wrong in loading or evaluating, whatever the outcome. This is for the operator."""
    history: Mapping[str, object] = FrozenMap()
    """The values of the histories that policies read, as JSON. None stands for an unknown value."""


NO_EVIDENCE = Evidence(None, FrozenMap(), FrozenMap(), ())


class Decision(NamedTuple):
    """The answer to one request, with its reasons and what it rested on."""

    outcome: Outcome
    policies: tuple[Policy, ...] = ()
    """The policies that decided."""
    scopes: tuple[str, ...] = ()
    """In a challenge, all the scopes that the request needs, with those that the token has."""
    message: str = ""
    detail: str | None = None
    """`message` is for the caller, and `detail` for the operator alone."""
    evidence: Evidence = NO_EVIDENCE
    refused_by: Check | None = None
    """In a denial, the first check that the call failed."""
    permit: Permit | None = None
    """The core's Permit. A call runs on this, and never on the outcome."""
    limit_reached: str | None = None
    """Why a call that the policies allow has no Permit, in words for the caller."""
    approvals: int = 0
    """The fewest approvals that would allow the call, if the outcome is `approval` or `confirm`."""

    @property
    def allowed(self) -> bool:
        return self.outcome == "allow"

    @property
    def without_evidence(self) -> "Decision":
        """This decision without what ties it to one request, for comparing it with others."""
        return self._replace(evidence=NO_EVIDENCE, refused_by=None, permit=None)

    @property
    def reason(self) -> str:
        return f"{self.message} ({self.detail})" if self.detail else self.message

    def __str__(self) -> str:
        text = f"challenge for {' '.join(self.scopes)}" if self.scopes else self.outcome
        if self.approvals:
            text = f"{text}, and then approval" if self.outcome == "confirm" else text
            text += f" by {self.approvals} {'person' if self.approvals == 1 else 'people'}"
        return f"{text}: {self.reason}" if self.reason else text

    def as_json(self) -> dict[str, Any]:
        return {
            "outcome": self.outcome,
            "scopes": list(self.scopes),
            **({"approvals": self.approvals} if self.approvals else {}),
            "message": self.reason,
            "policies": [policy.as_json() for policy in self.policies],
        }


ALLOW, HIDDEN = Decision("allow"), Decision("hidden")
