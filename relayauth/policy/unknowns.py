"""Policies for a caller of whom something is unknown, which is not the same as absent."""

import re
from dataclasses import replace

from cedarpy import pst

from relayauth.caller import Caller
from relayauth.config.settings import Settings
from relayauth.policy.expression import Const, Expr, Has, Op, Read, condition_of, from_pst, walk
from relayauth.policy.sources import Policy
from relayauth.policy.values import Entity, UnfitError, converter

Unknowns = frozenset[str]
"""Entity types whose membership is unknown, and `principal.NAME` for an unknown attribute."""


def unknowns_of(settings: Settings, caller: Caller) -> Unknowns:
    """Attributes that could not be read; and left-out groups, with all that is mapped from them."""
    found = set()
    for name, declared in settings.principal.attributes.items():
        try:
            if name in caller.attributes:
                converter(declared.name, many=declared.many)(caller.attributes[name])
        except UnfitError:
            found.add(f"principal.{name}")
    if not caller.groups_known:
        claims = settings.tenants[caller.tenant].claims
        sources = {"Group": "groups", "Role": claims.roles or ""}
        sources |= {f"principal.{name}": source for name, source in claims.attributes.items()}
        sources |= {f"principal.{name}": one.claim for name, one in claims.entitlements.items()}
        found |= {name for name, source in sources.items() if re.search(r"\bgroups\b", source)}
    return frozenset(found)


def assuming_the_worst(settings: Settings, policy: Policy, unknowns: Unknowns) -> Policy | None:
    """A permit that tests an unknown is dropped; in a forbid, the test goes against the caller."""
    holders = {
        name
        for entity in settings.entities.values()
        for name, declared in entity.attributes.items()
        if declared.name in unknowns
    }
    may_be_the_resource = any(
        one.resource and one.resource.entity in unknowns for one in settings.components
    )

    def is_unknown(expr: Expr) -> bool:
        for node in walk(expr):
            match node:
                case Const(Entity(type_, _)) if type_ in unknowns:
                    return True
                case Read(path) | Has(path) if ".".join(path[:2]) in unknowns:
                    return True
                case Read(("resource", name)) if name in holders:
                    return True
                case Op("in", (Read(("principal",)), Read(("resource",)))) if may_be_the_resource:
                    return True
        return False

    def worst(node: pst.Expr, wanted: bool) -> pst.Expr:
        if not is_unknown(from_pst(node)):
            return node
        match node:
            case pst.UnaryOp("not", inner):
                return replace(node, arg=worst(inner, not wanted))
            case pst.BinaryOp("and" | "or", left, right):
                return replace(node, left=worst(left, wanted), right=worst(right, wanted))
        return pst.BoolLit(wanted)

    if not is_unknown(policy.condition):
        return policy
    if policy.permits:
        return None
    clauses = tuple(
        replace(clause, expr=worst(clause.expr, isinstance(clause, pst.When)))
        for clause in policy.tree.clauses
    )
    in_unknown = policy.principal is not None and policy.principal.type in unknowns
    scope = pst.ScopeAny() if in_unknown else policy.tree.principal
    tree = replace(policy.tree, principal=scope, clauses=clauses)
    return replace(policy, tree=tree, condition=condition_of(tree))
