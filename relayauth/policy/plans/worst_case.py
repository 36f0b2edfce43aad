"""Policies for a request of which something is unknown, which is not the same as absent."""

from dataclasses import dataclass, replace

from cedarpy import pst

from relayauth.cache import memoized
from relayauth.caller import Caller
from relayauth.config.settings import Settings
from relayauth.core.expression import (
    And,
    Attribute,
    Binary,
    Const,
    Expr,
    Has,
    HasAttribute,
    In,
    Read,
    single_tests,
    walk,
)
from relayauth.core.parsing import condition_of, from_pst, scope_tests
from relayauth.core.values import Entity, UnfitError, converter
from relayauth.policy.cedar.files import Policy

Unknowns = frozenset[str]
"""`Group` or `Role` if the principal may be in more of them; `principal.NAME` or `resource.NAME`
for an attribute or entitlement; and `resource` if a row may have more parents."""

_MEMBERSHIPS = {"groups": "Group", "roles": "Role"}


def unknowns_of(settings: Settings, caller: Caller) -> Unknowns:
    found = set() if caller.groups_known else {"Group"}
    for name in caller.incomplete - ({"client"} if caller.client else set()):
        found.add(_MEMBERSHIPS.get(name) or f"principal.{name.partition('.')[2] or name}")
    for name, declared in settings.principal.attributes.items():
        try:
            if name in caller.attributes:
                converter(declared.name, many=declared.many)(caller.attributes[name])
        except UnfitError:
            found.add(f"principal.{name}")
    return frozenset(found)


def assuming_the_worst(settings: Settings, policy: Policy, unknowns: Unknowns) -> Policy:
    """The policy with each test of an unknown replaced by the answer that is worse for the caller.

    So it allows only what would be allowed whatever the unknowns are.
    """
    return _rewritten(policy, _UnknownFacts(settings, unknowns))


@memoized("without_tests", 4096)
def without_tests(policy: Policy, unknown: frozenset[Expr], growing: frozenset[Expr]) -> Policy:
    """The same for tests of entities that could not be loaded.

    `growing` are the memberships among them for which the ancestors that are known may be enough.
    """
    return _rewritten(policy, _UnknownTests(unknown, growing))


def _rewritten(policy: Policy, tests: "_UnknownFacts | _UnknownTests") -> Policy:
    def at_worst(node: pst.Expr, worse: bool) -> pst.Expr:
        if not tests.is_unknown(expr := from_pst(node)):
            return node
        match node:
            case pst.UnaryOp("not", inner):
                return replace(node, arg=at_worst(inner, not worse))
            case pst.BinaryOp("and" | "or", left, right):
                return replace(node, left=at_worst(left, worse), right=at_worst(right, worse))
            case pst.IfThenElse(test, then, otherwise) if tests.can_choose(from_pst(test)):
                return pst.IfThenElse(test, at_worst(then, worse), at_worst(otherwise, worse))
        return node if not worse and stays_true(expr) else pst.BoolLit(worse)

    def stays_true(expr: Expr) -> bool:
        if isinstance(expr, And):  # `is ... in ...`
            return all(stays_true(one) or not tests.is_unknown(one) for one in expr.operands)
        return tests.stays_true(expr)

    if not tests.is_unknown(policy.condition):
        return policy
    tree = policy.tree
    clauses = tuple(
        replace(one, expr=at_worst(one.expr, isinstance(one, pst.When) != policy.permits))
        for one in tree.clauses
    )
    tree = replace(tree, clauses=clauses)
    if not policy.permits:
        if any(map(tests.is_unknown, scope_tests("principal", tree.principal))):
            tree = replace(tree, principal=_without_in(tree.principal))
        if any(map(tests.is_unknown, scope_tests("resource", tree.resource))):
            tree = replace(tree, resource=_without_in(tree.resource))
    return replace(policy, tree=tree, condition=condition_of(tree), origin=policy.as_written)


def _without_in(scope: pst.PrincipalOrResourceConstraint) -> pst.PrincipalOrResourceConstraint:
    if isinstance(scope, pst.ScopeIsIn):
        return pst.ScopeIs(scope.entity_type)
    return pst.ScopeAny() if isinstance(scope, pst.ScopeIn) else scope


@dataclass(frozen=True, slots=True)
class _UnknownTests:
    unknown: frozenset[Expr]
    growing: frozenset[Expr]

    def is_unknown(self, expr: Expr) -> bool:
        return not self.unknown.isdisjoint(single_tests(expr))

    def can_choose(self, test: Expr) -> bool:
        return test not in self.unknown

    def stays_true(self, expr: Expr) -> bool:
        return expr in self.growing


class _UnknownFacts:
    def __init__(self, settings: Settings, unknowns: Unknowns) -> None:
        self._unknowns = unknowns
        self._entitlements = settings.principal.entitlements
        self._holders = {
            name
            for entity in settings.entities.values()
            for name, declared in entity.attributes.items()
            if declared.name in unknowns
        }
        self._holders |= {
            step
            for one in settings.components
            for argument, entity in one.entities.items()
            if entity in unknowns
            for step in (argument, *argument.replace("[]", "").split("."))
        }
        self._holders |= {n for n, one in self._entitlements.items() if one.entity in unknowns}
        self._may_be_the_resource = any(
            one.resource and one.resource.entity in unknowns for one in settings.components
        ) or not unknowns.isdisjoint(settings.entities)

    def is_unknown(self, expr: Expr) -> bool:
        for node in walk(expr):
            match node:
                case Read(path) | Has(path) if path[1:] and ".".join(path[:2]) in self._unknowns:
                    return True
                case Attribute(_, name) | HasAttribute(_, name) if self._unknowns.intersection(
                    (f"principal.{name}", f"resource.{name}")
                ):
                    return True
                case In(member, target) if self._may_be_in_more(member, target):
                    return True
        return False

    def can_choose(self, test: Expr) -> bool:
        return not self.is_unknown(test)

    def _may_be_in_more(self, member: Expr, target: Expr) -> bool:
        if "resource" in self._unknowns and Read(("resource",)) in walk(member):
            return True
        for node in walk(target):
            match node:
                case Const(Entity(type_, _)) if type_ in self._unknowns:
                    return True
                case Read((_, *names)) if not self._holders.isdisjoint(names):
                    return True
                case Attribute(_, name) if name in self._holders:
                    return True
                case Read(("resource",)) if self._may_be_the_resource:
                    return True
        return False

    def stays_true(self, expr: Expr) -> bool:
        """Whether it tests membership, so that what is known may already be enough."""
        match expr:
            case In(fixed, growing) | Binary("contains" | "contains_all", growing, fixed):
                return not self.is_unknown(fixed) and self._can_only_grow(growing)
            case Binary("contains_any", left, right):
                return self._can_only_grow(left) and self._can_only_grow(right)
            case Has(("principal", name, *_)):
                return name in self._entitlements
        return False

    def _can_only_grow(self, expr: Expr) -> bool:
        match expr:
            case Read(("principal", name, _)) if name in self._entitlements:
                return True
        return not self.is_unknown(expr)
