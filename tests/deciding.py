"""One decision, with no server and with nothing loaded."""

from relayauth.access.decide import CedarRequest, loads_entities
from relayauth.policy.plans.entities import Entities


def decide(principal, action, arguments, *, now, confirmed=False):
    entities = Entities(principal.engine.settings) if loads_entities(principal, action) else None
    return CedarRequest(principal, action, arguments, now, entities).decide(confirmed, ())
