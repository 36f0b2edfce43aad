"""The core's outcome for a call, as a Decision."""

from relayauth.access.decision import Decision
from relayauth.access.gathering import GatheredCall
from relayauth.access.refusals import explain
from relayauth.core.authorize import Passed, Permit, Refusal, authorize, run_checks
from relayauth.policy.compiled.expressions import evaluator_for


def decide(call: GatheredCall) -> Decision:
    """Have Cedar decide on a call that is to run. A Decision that allows it holds the Permit."""
    request = call.request()
    if isinstance(outcome := authorize(call.action.checks, request), Refusal):
        return explain(call, request, outcome)
    return _allowed(call, outcome.passed, outcome)


def predict(call: GatheredCall) -> Decision:
    """What `decide` would say, by the compiled policies. Nothing can run on this answer."""
    request, evaluate = call.request(), evaluator_for(call.action.settings)
    if isinstance(outcome := run_checks(call.action.checks, request, evaluate), Refusal):
        return explain(call, request, outcome)
    return _allowed(call, outcome, None)


def _allowed(call: GatheredCall, passed: Passed, permit: Permit | None) -> Decision:
    return Decision("allow", passed.permits, permit=permit, evidence=call.evidence())
