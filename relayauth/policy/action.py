"""An action, and the slice of its policies that can apply to one caller."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import cedarpy
from cedarpy import pst

from relayauth.cache import memoized
from relayauth.config.fields import is_scope
from relayauth.config.model import Component
from relayauth.core.expression import (
    PRINCIPAL,
    SCOPES,
    Attribute,
    Const,
    Expr,
    Following,
    Has,
    HasAttribute,
    If,
    In,
    Is,
    Path,
    Read,
    SetLiteral,
    constants,
    operands_of,
    subject_of,
    walk,
)
from relayauth.core.values import Entity
from relayauth.policy.cedar.files import Policy, parse_policies
from relayauth.policy.cedar.shapes import Reads, Record, add_read
from relayauth.policy.operation import Operation, ScopeGroups
from relayauth.policy.spelling.arguments import ArgumentKinds
from relayauth.policy.spelling.spellings import AS_WRITTEN, Spellings

CONTEXT_KEYS = frozenset({"input", "scopes", "confirmed", "now", "field", "hosts"})
T = TypeVar("T")


class Slice:
    """Some policies, parsed for Cedar, and what they read. Cedar's cost grows with the set."""

    def __init__(self, policies: tuple[Policy, ...]) -> None:
        self.policies = policies
        self.avoidable: dict[Hashable, bool] = {}
        """Whether some call escapes all of `parts[1]`, by the scopes and the arguments at hand."""

    @cached_property
    def parts(self) -> tuple["Slice", "Slice"]:
        """The rest, and the forbids that read only parts of the context that the rest do not.

        Whether a call can escape those is much the same question for every caller.
        """
        paths = {one: {node.path[:3] for node in Slice((one,)).reads} for one in self.policies}
        free = {
            policy
            for policy, read in paths.items()
            if not policy.permits and all(path[0] == "context" for path in read)
        }
        while True:
            others = [path for policy in paths.keys() - free for path in paths[policy]]
            tied = {
                policy
                for policy in free
                if any(a[: len(b)] == b[: len(a)] for a in paths[policy] for b in set(others))
            }
            if not tied:
                rest = tuple(policy for policy in self.policies if policy not in free)
                return Slice(rest), Slice(tuple(one for one in self.policies if one in free))
            free -= tied

    @cached_property
    def cedar(self) -> cedarpy.PolicySet:
        # The action scopes have been matched already, so Cedar needs no action hierarchy for them.
        trees = {
            str(index): replace(policy.tree, id=str(index), action=pst.ScopeAny())
            for index, policy in enumerate(self.policies)
        }
        return cedarpy.PolicySet.from_pst(pst.PolicySet(pst.FrozenMap(), pst.FrozenMap(trees), ()))

    @cached_property
    def reads(self) -> frozenset[Read | Has]:
        nodes = (node for policy in self.policies for node in walk(policy.condition))
        return frozenset(node for node in nodes if isinstance(node, Read | Has))

    @cached_property
    def context(self) -> frozenset[str]:
        """The parts of the context that are read."""
        paths = [node.path for node in self.reads if node.path[0] == "context"]
        if ("context",) in paths:
            return CONTEXT_KEYS
        return frozenset(path[1] for path in paths)

    @cached_property
    def attribute_names(self) -> frozenset[str]:
        return attribute_names(self.policies)

    @cached_property
    def inputs(self) -> Reads | None:
        """The arguments that are read; None for all of them."""
        reads: Reads = {}
        for node in self.reads:
            if node in (Read(("context",)), Read(("context", "input"))):
                return None
            if node.path[:2] == ("context", "input") and node.path[2:]:
                add_read(reads, node.path[2:], presence_only=isinstance(node, Has))
        return reads

    @cached_property
    def followed(self) -> frozenset[Path | Entity]:
        """Variables and literals of which more may be read than their own value."""
        found: set[Path | Entity] = set()
        for node in (node for policy in self.policies for node in walk(policy.condition)):
            if isinstance(node, Read | Has) and node.path[2:]:
                found.add(node.path[:2])
            elif isinstance(node, Following):
                subject = subject_of(node)
                found.update(part.path[:2] for part in walk(subject) if isinstance(part, Read))
                found.update(value for value in constants(subject) if isinstance(value, Entity))
        return frozenset(found)

    @cached_property
    def followed_types(self) -> frozenset[str]:
        return frozenset(one.type for one in self.followed if isinstance(one, Entity))

    @cached_property
    def scopes(self) -> tuple[str, ...]:
        """The scopes that the policies name."""
        return tuple(dict.fromkeys(s for policy in self.policies for s in scopes_in(policy)))

    @cached_property
    def names_actions(self) -> bool:
        return any(one.type == "Action" for policy in self.policies for one in policy.entities)

    @cached_property
    def personal(self) -> bool:
        """Whether two callers with the same roles and entitlements could get different Plans."""
        if any(one.type == "User" for policy in self.policies for one in policy.entities):
            return True
        nodes = [node for policy in self.policies for node in walk(policy.condition)]
        memberships = sum(map(_is_plain_membership, nodes))
        return Read(("principal", "subject")) in self.reads or nodes.count(PRINCIPAL) > memberships


def attribute_names(policies: Iterable[Policy]) -> frozenset[str]:
    """Every name that might be read from an entity."""
    names: set[str] = set()
    for node in (node for policy in policies for node in walk(policy.condition)):
        if isinstance(node, Read | Has):
            names.update(node.path)
        elif isinstance(node, Attribute | HasAttribute):
            names.add(node.name)
    return frozenset(names)


def scopes_in(policy: Policy) -> list[str]:
    """The literals that a policy holds against `context.scopes`. An argument is never one."""
    return [value for value in held_against(policy, SCOPES) if is_scope(value)]


def held_against(policy: Policy, *operands: Expr) -> list[str]:
    """The strings that are written out in the same test as one of these."""
    found = []
    for node in walk(policy.condition):
        if any(operand in operands_of(node) for operand in operands):
            for other in operands_of(node):
                found += _possible_values(other)
    return [value for value in found if isinstance(value, str)]


def _possible_values(expr: Expr) -> list[object]:
    match expr:
        case Const(value):
            return [value]
        case SetLiteral(items):
            return [value for item in items for value in _possible_values(item)]
        case If(_, then, otherwise):
            return _possible_values(then) + _possible_values(otherwise)
    return []


def _is_plain_membership(node: Expr) -> bool:
    """`principal in` or `is` something written out, which does not depend on who they are."""
    match node:
        case Is(Read(("principal",))):
            return True
        case In(Read(("principal",)), target):
            return not any(isinstance(inner, Read) for inner in walk(target))
    return False


slice_of = memoized("slices", 4096)(Slice)


@dataclass(frozen=True, eq=False)
class Action:
    """An action on one type of resource."""

    name: str
    resource_type: str
    policies: Mapping[str | None, Sequence[Policy]]
    """By tenant; under None, those for every tenant."""
    present: Mapping[Path, bool]
    """Attributes that its requests always or never have."""
    tags: tuple[str, ...] = ()
    operation: Operation | None = None
    declared: Component = field(default_factory=Component)
    input: Record = field(default=Record({}))
    """The operation's, with the entity types that are declared for its arguments."""
    gate: ScopeGroups = ((),)
    """The scopes that the config asks of a call: those of its method and its own."""
    fault: str | None = None
    """Why every call is denied: the operation does not fit its policies or its declaration."""
    spellings: Spellings = AS_WRITTEN
    """The literals of `policies` are in these spellings already."""
    kinds: ArgumentKinds = field(default_factory=ArgumentKinds)
    second_reading: "Action | None" = None
    """Where it is not sure how a value is meant, a call must be allowed by this reading too."""

    @cached_property
    def lineage(self) -> frozenset[Entity]:
        return frozenset(Entity("Action", name) for name in (self.name, *self.tags))

    @cached_property
    def present_as_key(self) -> Hashable:
        return frozenset(self.present.items())

    @cached_property
    def named_types(self) -> frozenset[str]:
        """Those of the entities that a call's arguments name."""
        return frozenset({self.resource_type, *self.declared.entities.values()})

    @cached_property
    def with_forbids_only(self) -> "Action":
        """This action for values that the server's own code has made of a permitted call's."""
        policies = {
            tenant: [policy for policy in own if not policy.permits]
            for tenant, own in self.policies.items()
        }
        permit = parse_policies("permit (principal, action, resource);", "", "forwarded")
        return replace(
            self,
            policies=policies | {None: [*policies.get(None, ()), *permit]},
            declared=self.declared.model_copy(update={"bind": ()}),
            second_reading=self.second_reading and self.second_reading.with_forbids_only,
        )

    @property
    def all_policies(self) -> list[Policy]:
        return [policy for own in self.policies.values() for policy in own]

    def policies_of(self, tenant: str) -> Iterable[Policy]:
        return (*self.policies.get(None, ()), *self.policies.get(tenant, ()))


def remember(memory: dict[Any, Any], key: Hashable, value: T, most: int = 4096) -> T:
    """A plain dict, emptied when full: a hit costs one look-up, and threads may share it."""
    if len(memory) >= most:
        memory.clear()
    memory[key] = value
    return value
