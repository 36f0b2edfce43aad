"""The checks of a call, as data.

Serving, the solver, AuthZEN search and `explain` each match on `Check` and end with `assert_never`.
So a new check does not pass mypy until all of them know it.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

from relayauth.cache import Cache
from relayauth.config.model import Bind, Component
from relayauth.config.settings import Settings
from relayauth.core.cedar import Query, Stored
from relayauth.core.policies import Policy, Slice, slice_of
from relayauth.core.request import Reading
from relayauth.core.scopes import ScopeGroups
from relayauth.core.unknowns import Unknowns, assuming_the_worst, without_open_tests
from relayauth.core.user import User
from relayauth.core.values import Entity, Value

_MOST_SLICES = 1024


class ActionPolicies:
    """The policies that cover one action, in one spelling."""

    def __init__(
        self,
        settings: Settings,
        action: Entity,
        by_tenant: Mapping[str | None, Sequence[Policy]],
        actions: Mapping[Entity, Stored],
    ) -> None:
        """Take the action's policies, and the action entities that they may name.

        `by_tenant` has the shared policies under None. `actions` have their tags as parents.
        """
        self.settings = settings
        self._action = action
        self._by_tenant = by_tenant
        self._actions = actions
        policies = (policy for own in by_tenant.values() for policy in own)
        self._principals = frozenset(policy.principal for policy in policies if policy.principal)
        self._slices: Cache[Hashable, Slice] = Cache("user_slices", _MOST_SLICES, by_age=True)

    def slice_for(self, user: User) -> Slice:
        """The policies that can apply to the user, with the worst assumed of what is unknown."""
        tenant = user.tenant if user.tenant in self._by_tenant else None
        key = (tenant, user.unknowns, user.lineage & self._principals)
        return self._slices.get(key) or self._slices.put(key, self._new_slice(*key))

    def _new_slice(
        self, tenant: str | None, unknowns: Unknowns, lineage: frozenset[Entity]
    ) -> Slice:
        written = [*self._by_tenant.get(None, ()), *(self._by_tenant[tenant] if tenant else ())]
        policies = (assuming_the_worst(self.settings, policy, unknowns) for policy in written)
        # Cedar tests the principal first, so a policy for others can neither apply nor fail.
        kept = (
            policy for policy in policies if not policy.principal or policy.principal in lineage
        )
        return slice_of(tuple(kept))

    def query(self, reading: Reading, more_context: dict[str, Value]) -> Query:
        """The Query for one reading, with only the context that the user's policies read."""
        sliced = self.slice_for(reading.user)
        resources = [
            (resource, without_open_tests(sliced, open_tests))
            for resource, open_tests in reading.resources.items()
        ]
        known = reading.context | more_context
        context = {key: known[key] for key in sliced.context_keys if key in known}
        entities = (
            {**reading.entities, **self._actions} if sliced.names_actions else reading.entities
        )
        return Query(reading.user, self._action, sliced, resources, context, entities)


@dataclass(frozen=True, slots=True)
class HoldsConnectScopes:
    """The token has all of `scopes.connect`."""

    scopes: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class NeverAllowed:
    """No call passes, because the tool does not fit its policies or its declaration."""

    fault: str


@dataclass(frozen=True, slots=True)
class ArgumentsAreRead:
    """Each argument that names an entity, or that a policy reads, has a value in Cedar."""


@dataclass(frozen=True, slots=True)
class WithinBounds:
    """The argument lies inside what the token and its client are bound to."""

    bind: Bind


@dataclass(frozen=True, slots=True)
class HoldsScopes:
    """The token has one group of these scopes, and one of the request's `derived_scopes`."""

    groups: ScopeGroups


@dataclass(frozen=True, slots=True)
class EntitiesExist:
    """Each entity that the arguments name is the tenant's own, if its type has a source."""


@dataclass(frozen=True, slots=True)
class PoliciesAllow:
    """For each reading and each resource, a permit applies, no forbid does, and none fails."""

    by_reading: tuple[ActionPolicies, ...]


@dataclass(frozen=True, slots=True)
class IsConfirmed:
    """The person has said yes, if the config asks that of every call or of a scope in use."""

    always: bool
    scopes: frozenset[str]


@dataclass(frozen=True, slots=True)
class IsSomeoneElse:
    """Whoever answers a request for approval is not the subject whose call it is about."""


Check = (
    HoldsConnectScopes | NeverAllowed | ArgumentsAreRead | WithinBounds
    | HoldsScopes | EntitiesExist | PoliciesAllow | IsConfirmed | IsSomeoneElse
)  # fmt: skip


def checks_of(
    settings: Settings,
    declared: Component,
    gate: ScopeGroups,
    fault: str | None,
    policies: PoliciesAllow,
) -> tuple[Check, ...]:
    """The checks of one action, in the order in which they are made."""
    checks: list[Check] = []
    if settings.scopes.connect:
        checks.append(HoldsConnectScopes(settings.scopes.connect))
    if fault:
        checks.append(NeverAllowed(fault))
    checks.append(ArgumentsAreRead())
    checks += map(WithinBounds, declared.bind)
    checks += [HoldsScopes(gate), EntitiesExist(), policies]
    confirming = frozenset(name for name, scope in settings.scopes.catalog.items() if scope.confirm)
    if declared.confirm or confirming:
        checks.append(IsConfirmed(declared.confirm, confirming))
    return tuple(checks)


def checks_of_an_answer(
    declared: Component, fault: str | None, policies: PoliciesAllow
) -> tuple[Check, ...]:
    """The checks of an `approve:` action, in the order in which they are made.

    Whoever answers a request for approval makes no call, and so needs none of a call's scopes.
    """
    never = (NeverAllowed(fault),) if fault else ()
    bounds = map(WithinBounds, declared.bind)
    return *never, IsSomeoneElse(), ArgumentsAreRead(), *bounds, EntitiesExist(), policies
