"""An action for each tenant, so that one tenant's policies change nothing for another.

Fitting policies to an operation settles how its arguments are spelt, and can deny every call. For
each tenant, only the shared policies and its own take part in that.
"""

from collections.abc import Callable, Collection
from functools import cached_property

from relayauth.policy.action import Action


class ByTenant:
    """The Action for each tenant, made when it is first needed."""

    def __init__(
        self,
        owners: Collection[str],
        fit: Callable[[Collection[str]], Action],
        on_fault: Callable[[str | None, Action], None] = lambda _tenant, _action: None,
    ) -> None:
        """`owners` have policies of their own for the action.

        `fit` takes the tenants whose policies go with the shared ones.
        """
        self._owners, self._fit, self._on_fault = owners, fit, on_fault
        self._made: dict[str | None, Action] = {}

    def of(self, tenant: str | None) -> Action:
        """The Action that decides for a tenant.

        None stands for any tenant that has no policies of its own.
        """
        owner = tenant if tenant in self._owners else None
        if (action := self._made.get(owner)) is None:
            action = self._made.setdefault(owner, self._fit([] if owner is None else [owner]))
            if action.fault:
                self._on_fault(owner, action)
        return action

    @cached_property
    def described(self) -> Action:
        """The Action with every tenant's policies, for checks and reports.

        No call is judged by it.
        """
        return self._fit(self._owners) if self._owners else self.of(None)

    @cached_property
    def apart(self) -> list[str]:
        """The tenants that a proof must take one by one; empty if `described` is true of all."""
        tenants = (None, *self._owners)
        if all(
            _fit_of(self.of(tenant), tenant) == _fit_of(self.described, tenant)
            for tenant in tenants
        ):
            return []
        return sorted(self._owners)

    def for_a_proof(self, tenant: str | None) -> Action:
        return self.of(tenant) if self.apart else self.described

    @property
    def faults(self) -> dict[str | None, str]:
        """Why every call is denied, by tenant, for warnings.

        The reason that holds for all is under None. A tenant is listed only if its reason is
        another.
        """
        shared = self.of(None).fault
        tenants = sorted(self._owners) if self.described.fault or self.described.kinds else []
        own = {name: fault for name in tenants if (fault := self.of(name).fault) != shared}
        return {name: fault for name, fault in [(None, shared), *own.items()] if fault}


def _fit_of(action: Action, tenant: str | None) -> list[object]:
    """All that fitting takes from the policies, as far as that tenant's callers meet it."""
    return [
        (
            reading.fault,
            reading.kinds,
            reading.spellings,
            {name: literals for name, literals in reading.spellings.denying.items() if literals},
            [
                policy.condition
                for owner in {None, tenant}
                for policy in reading.policies.get(owner, ())
            ],
        )
        for reading in action.readings
    ]
