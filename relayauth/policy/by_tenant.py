"""An action for each tenant, so that one tenant's policies change nothing for another.

Fitting policies to an operation settles how its arguments are spelt, and can deny every call. For
each tenant, only the shared policies and its own take part in that.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

from relayauth.policy.action import Action


@dataclass(frozen=True, slots=True)
class ByTenant:
    together: Action
    """With every tenant's policies. It describes the action, and `of` says what decides."""
    common: Action
    """For the tenants that are not apart."""
    apart: Mapping[str, Action]

    def of(self, tenant: str | None) -> Action:
        """None stands for any tenant that is not apart."""
        return self.common if tenant is None else self.apart.get(tenant, self.common)

    @property
    def deciding(self) -> dict[str | None, Action]:
        return {tenant: self.of(tenant) for tenant in (None, *self.apart)}

    @property
    def faults(self) -> dict[str | None, str]:
        """Why every call is denied: to a tenant that is apart or, under None, to the others."""
        return {tenant: one.fault for tenant, one in self.deciding.items() if one.fault}


def by_tenant(owners: Collection[str], fit: Callable[[Collection[str]], Action]) -> ByTenant:
    """`fit` takes the tenants whose policies go with the shared ones; `owners` have some.

    Most policies leave the fit as the shared ones have it. One action then serves all tenants.
    """
    together = fit(owners)
    if not owners or _fit_of(shared := fit(())) == _fit_of(together):
        return ByTenant(together, together, {})
    if len(owners) == 1:
        return ByTenant(together, shared, dict.fromkeys(owners, together))
    return ByTenant(together, shared, {tenant: fit([tenant]) for tenant in sorted(owners)})


def _fit_of(action: Action) -> list[object]:
    """All that fitting takes from the policies, and that a tenant without its own would meet."""
    return [
        (
            reading.fault,
            reading.kinds,
            reading.spellings,
            {name: literals for name, literals in reading.spellings.denying.items() if literals},
            [policy.condition for policy in reading.policies.get(None, ())],
        )
        for reading in action.readings
    ]
