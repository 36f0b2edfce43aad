"""The tenants, clients and kinds of token that can get different answers."""

from collections.abc import Iterator

from relayauth.review.conditions import Origin
from relayauth.review.rules import BOUND_TO
from relayauth.review.served import Served

_OTHER_CLIENT = "another-client"


def origins(*sides: Served) -> Iterator[Origin]:
    """Of tenants that neither a policy nor their clients tell apart, only the first."""
    policies = [policy for side in sides for policy in side.engine.policies.policies]
    named = {policy.tenant for policy in policies}
    for entity in (entity for policy in policies for entity in policy.entities):
        if entity.type in ("Tenant", "User"):
            named.add(entity.id.partition("/")[0])
    seen = set()
    for name in dict.fromkeys(name for side in sides for name in side.settings.tenants):
        tenants = [side.settings.tenants.get(name) for side in sides]
        clients = [tenant.clients for tenant in tenants if tenant and tenant.clients is not None]
        kind = (
            name if name in named or None in tenants else repr([t and t.clients for t in tenants])
        )
        if kind in seen:
            continue
        seen.add(kind)
        known = list(dict.fromkeys(client for one in clients for client in one))
        for client in [*known, _OTHER_CLIENT] if clients else [None]:
            yield Origin(name, client)
            if any(map(_binding_matters, sides)):
                yield Origin(name, client, (BOUND_TO,))


def _binding_matters(served: Served) -> bool:
    bound = (action.declared.bind for action in served.actions.values())
    return bool(served.settings.scopes.resource_required) or any(bound)
