"""An action: its policies, its entry in the config, and the checks that a call of it must pass."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from relayauth.cache import memoized
from relayauth.config.model import Component
from relayauth.config.settings import Settings
from relayauth.core.cedar import Stored
from relayauth.core.checks import (
    ActionPolicies,
    Check,
    PoliciesAllow,
    checks_of,
    checks_of_an_answer,
)
from relayauth.core.expression import PRINCIPAL, Expr, In, Is, Path, Read, walk
from relayauth.core.policies import Policy, Slice
from relayauth.core.scopes import ScopeGroups
from relayauth.core.user import User
from relayauth.core.values import Entity
from relayauth.policy.cedar.files import parse_policies
from relayauth.policy.cedar.shapes import Record
from relayauth.policy.compiled.rows import RowPolicy
from relayauth.policy.history.effects import NO_EFFECTS, Effects
from relayauth.policy.needs import Needs
from relayauth.policy.operation import Operation
from relayauth.policy.spelling.arguments import ArgumentKinds
from relayauth.policy.spelling.spellings import AS_WRITTEN, Spellings

_MOST_REWRITTEN = 1024


@dataclass(frozen=True, eq=False)
class Action:
    """An action on one type of resource, with its policies, its config entry and its checks."""

    settings: Settings = field(repr=False)
    named_actions: Mapping[str, tuple[str, ...]] = field(repr=False)
    """The tags of each action that some policy names in a condition."""
    name: str
    resource_type: str
    policies: Mapping[str | None, Sequence[Policy]]
    """The action's policies by tenant. The policies for every tenant are under None."""
    present: Mapping[Path, bool]
    """The attributes that the action's requests always have (True) or never have (False)."""
    tags: tuple[str, ...] = ()
    operation: Operation | None = None
    declared: Component = field(default_factory=Component)
    input: Record = field(default=Record({}))
    """The type of the operation's arguments, with the entity types that are declared for them."""
    gate: ScopeGroups = ((),)
    """The scopes that the config asks of a call: those of the MCP method, and the action's own."""
    fault: str | None = None
    """Why every call is denied: the operation does not fit its policies or its declaration."""
    spellings: Spellings = AS_WRITTEN
    """How the values that the policies compare are spelt. The literals of `policies` are in these
    spellings already."""
    kinds: ArgumentKinds = field(default_factory=ArgumentKinds)
    further_readings: tuple["Action", ...] = ()
    """The same action with its values spelt in other ways. Where it is not sure how a value is
    meant, a call must be allowed by these readings too."""
    ceilings: tuple["Action", ...] = ()
    """Readings of the shared forbids alone, without the guesses that a tenant's policies cause."""
    effects: Effects = NO_EFFECTS

    @cached_property
    def checks(self) -> tuple[Check, ...]:
        """The checks that a call must pass, in order."""
        fault = self.fault if self.operation else f"{self.name} cannot be called"
        if self.is_approval:
            return checks_of_an_answer(self.declared, fault, self.policies_allow)
        return checks_of(self.settings, self.declared, self.gate, fault, self.policies_allow)

    @property
    def is_approval(self) -> bool:
        """Whether this is the action of answering a request for approval."""
        return self.operation is not None and self.operation.is_approval

    @cached_property
    def policies_allow(self) -> PoliciesAllow:
        return PoliciesAllow(tuple(reading.covering for reading in self.readings))

    @cached_property
    def covering(self) -> ActionPolicies:
        """The policies of this reading, as the core takes them."""
        actions = {
            Entity("Action", name): Stored({}, [Entity("Action", tag) for tag in tags])
            for name, tags in {**self.named_actions, self.name: self.tags}.items()
        }
        return ActionPolicies(self.settings, Entity("Action", self.name), self.policies, actions)

    @property
    def readings(self) -> tuple["Action", ...]:
        return self, *self.further_readings, *self.ceilings

    @cached_property
    def lineage(self) -> frozenset[Entity]:
        return frozenset(Entity("Action", name) for name in (self.name, *self.tags))

    @cached_property
    def present_as_key(self) -> Hashable:
        return frozenset(self.present.items())

    def needs_of(self, user: User) -> Needs:
        """What must be read and loaded before this user's policies can be asked."""
        return self._needs(self.covering.slice_for(user))

    @cached_property
    def _needs(self) -> Callable[[Slice], Needs]:
        of_this_action = partial(Needs, self.settings, self.declared, self.input, self.kinds)
        return memoized("needs", 1024)(of_this_action)

    @cached_property
    def compiled_for_rows(self) -> Callable[[Policy], RowPolicy]:
        """A caching function that compiles a policy of `row:view` or `field:view`.

        The function raises OnlyCedarError for a policy that only Cedar can evaluate.
        """
        size = len(self.all_policies) + _MOST_REWRITTEN
        return memoized("row_policies", size)(partial(RowPolicy, self.settings, self.resource_type))

    @cached_property
    def named_types(self) -> frozenset[str]:
        """The types of the entities that a call's arguments name."""
        return frozenset({self.resource_type, *self.declared.entities.values()})

    @cached_property
    def is_personal(self) -> bool:
        """Whether two callers with the same roles and entitlements could get different Plans."""
        every = Slice(tuple(self.all_policies))
        if any(entity.type == "User" for entity in every.entities):
            return True
        nodes = list(every.nodes())
        memberships = sum(map(_is_plain_membership, nodes))
        return Read(("principal", "subject")) in nodes or nodes.count(PRINCIPAL) > memberships

    @cached_property
    def names_only_its_resource(self) -> bool:
        """Whether the resource is the one entity that a call names and that may not exist."""
        loadable = self.settings.loadable
        return self.resource_type in loadable and loadable.isdisjoint(
            self.declared.entities.values()
        )

    @cached_property
    def with_forbids_only(self) -> "Action":
        """This action with only its forbids, so that all which they do not forbid is allowed.

        It judges the values that the server's own code has made from those of a permitted call.
        """
        policies = {
            tenant: [policy for policy in own if not policy.permits]
            for tenant, own in self.policies.items()
        }
        permit = parse_policies("permit (principal, action, resource);", "", "forwarded")
        return replace(
            self,
            policies=policies | {None: [*policies.get(None, ()), *permit]},
            declared=self.declared.model_copy(update={"bind": ()}),
            further_readings=tuple(reading.with_forbids_only for reading in self.further_readings),
        )

    @property
    def all_policies(self) -> list[Policy]:
        return [policy for own in self.policies.values() for policy in own]

    def policies_of(self, tenant: str) -> Iterable[Policy]:
        return (*self.policies.get(None, ()), *self.policies.get(tenant, ()))


def _is_plain_membership(node: Expr) -> bool:
    """Whether the node is `principal in` or `principal is` with something that is written out.

    Such a test does not depend on who the caller is.
    """
    match node:
        case Is(Read(("principal",))):
            return True
        case In(Read(("principal",)), target):
            return not any(isinstance(inner, Read) for inner in walk(target))
    return False
