"""One decision, with no server and with nothing loaded."""

from relayauth.access import decide as deciding
from relayauth.access.gathering import GatheredCall
from relayauth.access.reading import JsonArguments
from relayauth.policy.plans.entities import Entities


def decide(principal, action, arguments, *, now, confirmed=False):
    """Cedar's decision. The compiled policies must come to the very same one."""
    given, entities = JsonArguments(arguments, (), confirmed), Entities(action.settings)
    call = GatheredCall(principal, action, given, now, entities)
    decision = deciding.decide(call)
    assert decision.allowed == (decision.permit is not None)
    predicted = deciding.predict(call)
    assert predicted.permit is None
    # Of two policies that fail, Cedar may name either first.
    assert predicted == decision._replace(permit=None) or (predicted.detail and decision.detail)
    return decision
