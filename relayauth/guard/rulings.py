"""Decisions with their audit fields, remembered for a call that is repeated."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from relayauth.audit.log import members
from relayauth.guard.offload import is_large, offload
from relayauth.policy.action import Action
from relayauth.policy.decision import OUTCOMES, Decision, Deny, NeedsScopes
from relayauth.policy.judge import decide
from relayauth.policy.memory import remember
from relayauth.policy.operation import ScopeGroups
from relayauth.policy.standing import Standing

_LONGEST_KEY = 1024


@dataclass(frozen=True, slots=True)
class Ruling:
    decision: Decision
    outcome: str
    policies: list[str]
    encoded: str
    """The audit line's fields, but for the outcome."""


class Rulings:
    """Cedar gives the same answer to the same token, policies and judged arguments.

    Revocation, limits and confirmation are no part of a decision, and are checked every time.
    """

    def __init__(self) -> None:
        self._known: dict[Hashable, Ruling] = {}

    async def on(
        self,
        standing: Standing,
        action: Action,
        arguments: Mapping[str, Any],
        *,
        confirmed: bool,
        now: float,
        more_scopes: ScopeGroups,
    ) -> Ruling:

        def rule() -> Ruling:
            decision = decide(
                standing, action, arguments, confirmed=confirmed, now=now, more_scopes=more_scopes
            )
            return _ruling(action, decision, confirmed, more_scopes)

        if is_large(arguments):
            return await offload(rule)
        text = repr(arguments)  # which tells 1 from 1.0 and True, as equality does not
        key = (standing.identity, action, text, confirmed, more_scopes)
        if ruling := self._known.get(key):
            return ruling
        ruling = await offload(rule, when=standing.is_slow_to_ask(action))
        # The clock moves, and a bound path's symbolic links can change.
        may_change = action.declared.bind or "now" in standing.slice(action).context
        return (
            ruling if may_change or len(text) > _LONGEST_KEY else remember(self._known, key, ruling)
        )


def _ruling(
    action: Action, decision: Decision, confirmed: bool, more_scopes: ScopeGroups
) -> Ruling:
    policies = [policy.id for policy in decision.policies]
    fields: dict[str, object] = {"tool": action.name}
    match decision:
        case Deny():
            fields |= {"reason": decision.message, "detail": decision.detail}
        case NeedsScopes():
            fields["needs"] = decision.scopes
    if more_scopes:
        fields["derived_scopes"] = more_scopes
    fields |= {
        "resource": str(decision.resource),
        "policies": policies,
        "input": decision.inputs,
        "confirmed": confirmed,
    }
    return Ruling(decision, OUTCOMES[type(decision)], policies, members(fields))
