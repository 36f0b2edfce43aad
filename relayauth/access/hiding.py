"""Why an action is hidden from a caller. It is for the operator alone."""

from dataclasses import replace
from typing import NamedTuple

from relayauth.access.principal import Principal
from relayauth.core.expression import TRUE
from relayauth.core.policies import Policy
from relayauth.policy.action import Action
from relayauth.policy.plans.plan import Plan
from relayauth.policy.plans.words import listed


class WhyHidden(NamedTuple):
    words: str
    forbids: tuple[Policy, ...] = ()

    def as_fields(self) -> dict[str, object]:
        """Return the `policies` and `detail` of the audit line, with each forbid's own reason."""
        reasons = "; ".join(forbid.reason for forbid in self.forbids if forbid.reason)
        detail = f"{self.words}: {reasons}" if reasons else self.words
        return {"policies": [forbid.id for forbid in self.forbids], "detail": detail}


def why_hidden(principal: Principal, action: Action) -> WhyHidden:
    """Find the cause that hides an action from a caller. The action must be hidden."""
    if action.fault and not action.policies:
        return WhyHidden(action.fault)
    plan = principal.plan(action)
    if not plan.satisfiable(plan.permitted):
        return WhyHidden("no permit applies")
    if not plan.possible():
        forbids = tuple(_forbids_that_hide(plan))
        return WhyHidden(
            f"forbidden by {listed((forbid.id for forbid in forbids), 'and')}", forbids
        )
    if not principal.reachable(action.gate):
        return WhyHidden("its scopes are above the client's ceiling")
    return WhyHidden("it needs a scope that the token lacks, and hide_unscoped is set")


def _forbids_that_hide(plan: Plan) -> list[Policy]:
    """Return a set of forbids that together rule out every call, with none to spare."""
    if always := [forbid.policy for forbid in plan.forbids if forbid.condition == TRUE]:
        return always
    for forbid in plan.forbids:
        without = replace(
            plan, residuals=tuple(left for left in plan.residuals if left is not forbid)
        )
        if not without.possible():
            plan = without
    return [forbid.policy for forbid in plan.forbids]
