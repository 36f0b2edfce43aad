"""Policies for a caller whose groups are unknown."""

from dataclasses import replace

from cedarpy import pst

from relayauth.config.settings import Settings
from relayauth.policy.expression import Const, Expr, Op, Read, condition_of, from_pst, walk
from relayauth.policy.sources import Policy
from relayauth.policy.values import Entity


def assuming_the_worst(settings: Settings, policy: Policy) -> Policy | None:
    """A permit that names a group is dropped; in a forbid, group tests go against the caller."""
    holders = {
        name
        for entity in settings.entities.values()
        for name, declared in entity.attributes.items()
        if declared.name == "Group"
    }
    sections = (settings.tools, settings.resources, settings.prompts)
    named = {
        one.resource.entity for section in sections for one in section.values() if one.resource
    }

    def names_a_group(expr: Expr) -> bool:
        for node in walk(expr):
            match node:
                case Const(Entity("Group", _)):
                    return True
                case Read(path) if holders.intersection(path[1:]):
                    return True
                case Op("in", (Read(("principal",)), Read(("resource",)))) if "Group" in named:
                    return True
        return False

    def worst(node: pst.Expr, wanted: bool) -> pst.Expr:
        if not names_a_group(from_pst(node)):
            return node
        match node:
            case pst.UnaryOp("not", inner):
                return replace(node, arg=worst(inner, not wanted))
            case pst.BinaryOp("and" | "or", left, right):
                return replace(node, left=worst(left, wanted), right=worst(right, wanted))
        return pst.BoolLit(wanted)

    if not names_a_group(policy.condition):
        return policy
    if policy.permits:
        return None
    clauses = tuple(
        replace(clause, expr=worst(clause.expr, isinstance(clause, pst.When)))
        for clause in policy.tree.clauses
    )
    in_group = policy.principal is not None and policy.principal.type == "Group"
    scope = pst.ScopeAny() if in_group else policy.tree.principal
    tree = replace(policy.tree, principal=scope, clauses=clauses)
    return replace(policy, tree=tree, condition=condition_of(tree))
