"""Policies for a request of which something is unknown, which is not the same as absent."""

from dataclasses import replace

from cedarpy import pst

from relayauth.caller import Caller
from relayauth.config.settings import Settings
from relayauth.policy.cedar.files import Policy
from relayauth.policy.cedar.values import Entity, UnfitError, converter
from relayauth.policy.expression import Const, Expr, Has, Op, Read, condition_of, from_pst, walk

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
    tests, tree = _Tests(settings, unknowns), policy.tree
    if not tests.is_unknown(policy.condition):
        return policy
    clauses = tuple(
        replace(one, expr=tests.at_worst(one.expr, isinstance(one, pst.When) != policy.permits))
        for one in tree.clauses
    )
    tree = replace(tree, clauses=clauses)
    if not policy.permits:
        if policy.principal is not None and policy.principal.type in unknowns:
            tree = replace(tree, principal=_without_in(tree.principal))
        if "resource" in unknowns:
            tree = replace(tree, resource=_without_in(tree.resource))
    return replace(policy, tree=tree, condition=condition_of(tree))


def _without_in(scope: pst.PrincipalOrResourceConstraint) -> pst.PrincipalOrResourceConstraint:
    if isinstance(scope, pst.ScopeIsIn):
        return pst.ScopeIs(scope.entity_type)
    return pst.ScopeAny() if isinstance(scope, pst.ScopeIn) else scope


class _Tests:
    def __init__(self, settings: Settings, unknowns: Unknowns) -> None:
        self._unknowns = unknowns
        self._entitlements = settings.principal.entitlements
        self._holders = {
            name
            for entity in settings.entities.values()
            for name, declared in entity.attributes.items()
            if declared.name in unknowns
        }
        self._may_be_the_resource = any(
            one.resource and one.resource.entity in unknowns for one in settings.components
        )

    def at_worst(self, node: pst.Expr, worse: bool) -> pst.Expr:
        if not self.is_unknown(expr := from_pst(node)):
            return node
        match node:
            case pst.UnaryOp("not", inner):
                return replace(node, arg=self.at_worst(inner, not worse))
            case pst.BinaryOp("and" | "or", left, right):
                left, right = self.at_worst(left, worse), self.at_worst(right, worse)
                return replace(node, left=left, right=right)
            case pst.IfThenElse(test, then, otherwise) if not self.is_unknown(from_pst(test)):
                branches = (self.at_worst(one, worse) for one in (then, otherwise))
                return pst.IfThenElse(test, *branches)
        return node if not worse and self._stays_true(expr) else pst.BoolLit(worse)

    def is_unknown(self, expr: Expr) -> bool:
        for node in walk(expr):
            match node:
                case Read(path) | Has(path) if path[1:] and ".".join(path[:2]) in self._unknowns:
                    return True
                case Op("get" | "has", (_, Const(name))) if self._unknowns.intersection(
                    (f"principal.{name}", f"resource.{name}")
                ):
                    return True
                case Op("in", (member, target)) if self._may_be_in_more(member, target):
                    return True
        return False

    def _may_be_in_more(self, member: Expr, target: Expr) -> bool:
        if "resource" in self._unknowns and Read(("resource",)) in walk(member):
            return True
        for node in walk(target):
            match node:
                case Const(Entity(type_, _)) if type_ in self._unknowns:
                    return True
                case Read(("resource", name)) | Op("get", (_, Const(name))) if (
                    name in self._holders
                ):
                    return True
                case Read(("resource",)) if self._may_be_the_resource:
                    return True
        return False

    def _stays_true(self, expr: Expr) -> bool:
        """Whether it tests membership, so that what is known may already be enough."""
        match expr:
            case Op("and", parts):  # `is ... in ...`
                return all(self._stays_true(one) or not self.is_unknown(one) for one in parts)
            case Op("in", (fixed, growing)) | Op("contains" | "contains_all", (growing, fixed)):
                return not self.is_unknown(fixed) and self._can_only_grow(growing)
            case Op("contains_any", sets):
                return all(map(self._can_only_grow, sets))
            case Has(("principal", name, *_)):
                return name in self._entitlements
        return False

    def _can_only_grow(self, expr: Expr) -> bool:
        match expr:
            case Read(("principal", name, _)) if name in self._entitlements:
                return True
        return not self.is_unknown(expr)
