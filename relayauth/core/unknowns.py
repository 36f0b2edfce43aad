"""Policies for a request of which something is unknown, which is not the same as absent."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from cedarpy import pst

from relayauth.cache import memoized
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
from relayauth.core.parsing import from_pst, scope_tests
from relayauth.core.policies import Policy, Slice, slice_of, with_tree
from relayauth.core.values import Entity

Unknowns = frozenset[str]
"""The names of what is unknown about a caller or a row: `Group` or `Role` if the principal may be
in more of them; `principal.NAME` or `resource.NAME` for an attribute or entitlement;
`context.token.NAME`; and `resource` if a row may have more parents."""


class OpenTests(NamedTuple):
    """The tests that rest on an entity which could not be loaded, or on a tag that is not sure."""

    tests: frozenset[Expr] = frozenset()
    growing: frozenset[Expr] = frozenset()
    """The membership tests among `tests`, for which the known ancestors may be enough."""

    def is_unknown(self, expr: Expr) -> bool:
        return not self.tests.isdisjoint(single_tests(expr))

    def can_choose(self, test: Expr) -> bool:
        """Whether this test of an `if` has a known answer, and so can choose a branch."""
        return test not in self.tests

    def stays_true(self, expr: Expr) -> bool:
        return expr in self.growing


NO_OPEN_TESTS = OpenTests()


def assuming_the_worst(settings: Settings, policy: Policy, unknowns: Unknowns) -> Policy:
    """The policy with each test of an unknown replaced by the answer that is worse for the caller.

    So the new policy allows only what would be allowed whatever the unknowns are.
    """
    return _rewritten(policy, _UnknownFacts(settings, unknowns)) if unknowns else policy


@memoized("policies_without_tests", 4096)
def without_tests(policy: Policy, open_tests: OpenTests) -> Policy:
    """The policy with each open test replaced by the answer that is worse for the caller."""
    return _rewritten(policy, open_tests)


def without_open_tests(sliced: Slice, open_tests: OpenTests) -> Slice:
    if not open_tests.tests:
        return sliced
    return slice_of(tuple(without_tests(policy, open_tests) for policy in sliced.policies))


def _rewritten(policy: Policy, tests: "_UnknownFacts | OpenTests") -> Policy:
    def at_worst(node: pst.Expr, worse: bool) -> pst.Expr:
        """The node with each unknown test in it given its worse answer.

        `worse` is the value of this node that stands against the caller.
        """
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
            return all(stays_true(part) or not tests.is_unknown(part) for part in expr.operands)
        return tests.stays_true(expr)

    if not tests.is_unknown(policy.condition):
        return policy
    tree = policy.tree
    clauses = tuple(
        replace(clause, expr=at_worst(clause.expr, isinstance(clause, pst.When) != policy.permits))
        for clause in tree.clauses
    )
    tree = replace(tree, clauses=clauses)
    if not policy.permits:
        if any(map(tests.is_unknown, scope_tests("principal", tree.principal))):
            tree = replace(tree, principal=_without_in(tree.principal))
        if any(map(tests.is_unknown, scope_tests("resource", tree.resource))):
            tree = replace(tree, resource=_without_in(tree.resource))
    return with_tree(policy, tree)


def _without_in(scope: pst.PrincipalOrResourceConstraint) -> pst.PrincipalOrResourceConstraint:
    if isinstance(scope, pst.ScopeIsIn):
        return pst.ScopeIs(scope.entity_type)
    return pst.ScopeAny() if isinstance(scope, pst.ScopeIn) else scope


class _UnknownFacts:
    """Tells which tests rest on something that is unknown about a caller or a row."""

    def __init__(self, settings: Settings, unknowns: Unknowns) -> None:
        self._has_built_in_groups = settings.principal.has_built_in_groups
        if "Group" in unknowns and self._has_built_in_groups:
            unknowns |= {"principal.groups"}
        if "context.token.actors" in unknowns:
            unknowns |= {"context.token.actor"}
        self._unknowns = unknowns
        self._is_token_in_doubt = any(name.startswith("context.token.") for name in unknowns)
        self._entitlements = settings.principal.entitlements
        self._holders = frozenset(_names_that_hold(unknowns, settings))
        resources = (component.resource for component in settings.components)
        resource_types = {*settings.entities, *(named.entity for named in resources if named)}
        self._may_be_the_resource = not unknowns.isdisjoint(resource_types)

    def is_unknown(self, expr: Expr) -> bool:
        for node in walk(expr):
            match node:
                case Read(path) | Has(path) if path[1:] and ".".join(path[:2]) in self._unknowns:
                    return True
                case Read(path) | Has(path) if ".".join(path[:3]) in self._unknowns:
                    return True
                case Read(("context",) | ("context", "token")) if self._is_token_in_doubt:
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
        """Whether the test asks for membership, so that what is known may already be enough."""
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
            case Read(("principal", "groups")) if self._has_built_in_groups:
                return True
        return not self.is_unknown(expr)


def _names_that_hold(types: frozenset[str], settings: Settings) -> Iterator[str]:
    """The attributes, arguments and entitlements whose values are entities of these types."""
    for entity in settings.entities.values():
        yield from (name for name, declared in entity.attributes.items() if declared.name in types)
    for component in settings.components:
        for argument, type_ in component.entities.items():
            if type_ in types:
                yield from (argument, *argument.replace("[]", "").split("."))
    for name, entitlement in settings.principal.entitlements.items():
        if entitlement.entity in types:
            yield name
