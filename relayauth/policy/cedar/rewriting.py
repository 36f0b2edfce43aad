"""A policy with parts of its tree replaced, for one action."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from cedarpy import pst

from relayauth.core.expression import Read
from relayauth.core.parsing import from_pst
from relayauth.core.policies import Policy, with_tree

Scope = pst.PrincipalOrResourceConstraint

_BY_ARGUMENT = (("context", "input"), ("context", "hosts"))


def rewritten(
    policy: Policy,
    change: Callable[[pst.Expr], pst.Expr],
    change_uid: Callable[[pst.EntityUid], pst.EntityUid] | None = None,
) -> Policy:
    """The policy with its tree changed, or the same object if nothing changes.

    `change` is given each node, innermost first, and `change_uid` the scope's entities.
    """

    def visit(node: pst.Expr) -> pst.Expr:
        match node:
            case pst.UnaryOp(_, inner):
                node = replace(node, arg=visit(inner))
            case pst.BinaryOp(_, left, right):
                node = replace(node, left=visit(left), right=visit(right))
            case pst.GetAttr() | pst.HasAttr() | pst.Like():
                node = replace(node, base=visit(node.base))
            case pst.Is(base, type_, inside):
                node = pst.Is(visit(base), type_, visit(inside) if inside else None)
            case pst.IfThenElse(test, then, otherwise):
                node = pst.IfThenElse(visit(test), visit(then), visit(otherwise))
            case pst.Set(elements):
                node = pst.Set(tuple(map(visit, elements)))
            case pst.Record(fields):
                node = pst.Record(
                    pst.FrozenMap((key, visit(value)) for key, value in fields.items())
                )
        return change(node)

    def in_scope(scope: Scope) -> Scope:
        if change_uid and isinstance(scope, pst.ScopeEq | pst.ScopeIn | pst.ScopeIsIn):
            assert isinstance(scope.entity, pst.EntityUid)  # templates do not get this far
            return replace(scope, entity=change_uid(scope.entity))
        return scope

    tree = policy.tree
    clauses = tuple(replace(clause, expr=visit(clause.expr)) for clause in tree.clauses)
    principal, resource = in_scope(tree.principal), in_scope(tree.resource)
    changed = replace(tree, clauses=clauses, principal=principal, resource=resource)
    return policy if changed == tree else with_tree(policy, changed)


def with_exposed_names(policy: Policy, aliases: Mapping[str, str]) -> Policy:
    """The policy with each renamed argument under its outermost name.

    A policy may call such an argument by an inner name, but a request has only the outermost.
    """
    records = [Read(path) for path in _BY_ARGUMENT]

    def rename(node: pst.Expr) -> pst.Expr:
        match node:
            case pst.GetAttr(base, name) if name in aliases and from_pst(base) in records:
                return pst.GetAttr(base, aliases[name])
            case pst.HasAttr(base, names) if isinstance(owner := from_pst(base), Read):
                path, start = [*owner.path, *names], len(owner.path)
                if tuple(path[:2]) in _BY_ARGUMENT and start <= 2 < len(path):
                    path[2] = aliases.get(path[2], path[2])
                return pst.HasAttr(base, tuple(path[start:]))
        return node

    return rewritten(policy, rename) if aliases else policy
