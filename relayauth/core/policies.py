"""A policy, and a slice: the policies that can apply to one caller's use of one action."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import cedarpy
from cedarpy import pst

from relayauth.cache import memoized
from relayauth.config.fields import is_scope
from relayauth.core.expression import (
    SCOPES,
    Attribute,
    Binary,
    Const,
    Expr,
    Has,
    HasAttribute,
    If,
    In,
    Read,
    SetLiteral,
    Unary,
    constants,
    operands_of,
    single_tests,
    tests_that_matter_if,
    walk,
)
from relayauth.core.parsing import condition_of, entity_of
from relayauth.core.values import Entity
from relayauth.errors import Finding

CONTEXT_KEYS = frozenset(
    {"input", "scopes", "confirmed", "field", "hosts", "history", "approvals", "requester"}
    | {"token", "now", "local"}
)


@dataclass(frozen=True, eq=False)
class Policy:
    """One Cedar policy: where it is written, its text, and its parsed forms."""

    id: str
    """The policy's `@id`, or else its file and line within the policy folder."""
    file: str
    line: int
    tenant: str | None
    text: str
    tree: pst.Template
    condition: Expr
    origin: "Policy | None" = None
    """The policy as its file has it, if this one was rewritten for an action."""
    is_served: bool = True
    """Whether the policy judges requests. An invariant does not: it is only held against the other
    policies."""

    @property
    def as_written(self) -> "Policy":
        return self.origin or self

    @cached_property
    def permits(self) -> bool:
        return self.tree.effect == "permit"

    @property
    def reason(self) -> str | None:
        return self.tree.annotations.get("reason") or None

    @cached_property
    def actions(self) -> frozenset[str] | None:
        """The actions and tags in the policy's scope; None if it is for every action."""
        match self.tree.action:
            case pst.ActionEq(uid):
                return frozenset({uid.id})
            case pst.ActionIn(uids):
                return frozenset(uid.id for uid in uids)
        return None

    @property
    def covers_unnamed_actions(self) -> bool:
        """Whether the policy can cover an action that it does not name."""
        return self.actions is None or any(action.startswith("tag:") for action in self.actions)

    @cached_property
    def entities(self) -> frozenset[Entity]:
        """The entities that the policy names, outside its action scope."""
        return frozenset(v for v in constants(self.condition) if isinstance(v, Entity))

    @cached_property
    def principal(self) -> Entity | None:
        """The entity that the policy's scope asks the principal to be, or to be in."""
        scope = self.tree.principal
        return None if isinstance(scope, pst.ScopeAny | pst.ScopeIs) else entity_of(scope.entity)

    @cached_property
    def tested_with_has(self) -> frozenset[tuple[str, ...]]:
        return frozenset(node.path for node in walk(self.condition) if isinstance(node, Has))

    @cached_property
    def tests(self) -> frozenset[Expr]:
        return frozenset(single_tests(self.condition))

    @cached_property
    def denying_tests(self) -> frozenset[Expr]:
        """The policy's tests that stand against the caller when they are true.

        If such a test can never be true, it opens a hole.
        """
        return frozenset(tests_that_matter_if(self.condition, true=not self.permits))

    def __str__(self) -> str:
        return f"{self.tree.effect} {self.id} ({self.file}:{self.line})"

    def as_json(self) -> dict[str, object]:
        return {"id": self.id, "effect": self.tree.effect, "file": self.file, "line": self.line}

    def finding(self, message: str, *, warning: bool = False, near: str = "") -> Finding:
        """A finding at the line where the text `near` stands, else at the policy's first line."""
        position = max(0, self.text.find(near))
        line = self.line + self.text.count("\n", 0, position)
        return Finding(self.file, line, message, warning, self.tenant)


@memoized("rewritten_policies", 8192)
def with_tree(policy: Policy, tree: pst.Template) -> Policy:
    """A copy of the policy with a rewritten syntax tree.

    All that need the same rewriting get one object, and so share a Slice.
    """
    return replace(policy, tree=tree, condition=condition_of(tree), origin=policy.as_written)


class Slice:
    """Some policies, parsed for Cedar, and what they read. Cedar's cost grows with their number."""

    def __init__(self, policies: tuple[Policy, ...]) -> None:
        self.policies = policies

    @cached_property
    def for_cedar(self) -> cedarpy.PolicySet:
        """The policies as Cedar takes them, each with its index as its id.

        Their action scopes are left out, as those have been matched already.
        """
        trees = {
            str(index): replace(policy.tree, id=str(index), action=pst.ScopeAny())
            for index, policy in enumerate(self.policies)
        }
        return cedarpy.PolicySet.from_pst(pst.PolicySet(pst.FrozenMap(), pst.FrozenMap(trees), ()))

    def nodes(self) -> Iterator[Expr]:
        return (node for policy in self.policies for node in walk(policy.condition))

    @cached_property
    def reads(self) -> frozenset[Read | Has]:
        return frozenset(node for node in self.nodes() if isinstance(node, Read | Has))

    @cached_property
    def context_keys(self) -> frozenset[str]:
        """The parts of the context that the policies read."""
        paths = [node.path for node in self.reads if node.path[0] == "context"]
        return CONTEXT_KEYS if ("context",) in paths else frozenset(path[1] for path in paths)

    @cached_property
    def attribute_names(self) -> frozenset[str]:
        """Every name that the policies might read from an entity or a record."""
        return attribute_names_in(policy.condition for policy in self.policies)

    @cached_property
    def entities(self) -> frozenset[Entity]:
        """The entities that the policies name."""
        return frozenset(entity for policy in self.policies for entity in policy.entities)

    @cached_property
    def names_actions(self) -> bool:
        return any(entity.type == "Action" for entity in self.entities)

    @cached_property
    def scopes(self) -> tuple[str, ...]:
        """The scopes that the policies name."""
        named = (scope for policy in self.policies for scope in scopes_in(policy))
        return tuple(dict.fromkeys(named))

    @cached_property
    def computes_scopes(self) -> bool:
        """Whether a policy does more with `context.scopes` than look for scopes that it names."""
        return any(map(computes_scopes, self.policies))

    @cached_property
    def asks_if_empty(self) -> bool:
        return any(isinstance(node, Unary) and node.operator == "is_empty" for node in self.nodes())

    @cached_property
    def read_whole(self) -> frozenset[str]:
        """Attributes that Cedar needs in full, as a policy does more than search them for members.

        `resource in principal.apps.read` searches `apps`. `principal.apps.read == []` needs it all.
        """
        names: set[str] = set()
        for node in self.nodes():
            if isinstance(node, Attribute):
                names.add(node.name)
            for position, operand in enumerate(operands_of(node)):
                if isinstance(operand, Read) and position != _searched_operand(node):
                    # In `context.input.apps`, that name is an argument's and no entity's attribute.
                    is_an_argument = operand.path[:2] == ("context", "input")
                    names.update(operand.path[3 if is_an_argument else 1 :])
        return frozenset(names)


slice_of = memoized("slices", 4096)(Slice)


def attribute_names_in(expressions: Iterable[Expr]) -> frozenset[str]:
    names: set[str] = set()
    for node in (node for expr in expressions for node in walk(expr)):
        if isinstance(node, Read | Has):
            names.update(node.path[1:])
        elif isinstance(node, Attribute | HasAttribute):
            names.add(node.name)
    return frozenset(names)


def _searched_operand(node: Expr) -> int | None:
    """The position of the operand that the node only searches, if there is one.

    To search a set is to ask whether it has given members, or has any.
    """
    match node:
        case In() | Binary("contains_any", _, Read(("principal", *_))):
            return 1
        case Binary("contains" | "contains_all" | "contains_any") | Unary("is_empty"):
            return 0
    return None


def scopes_in(policy: Policy) -> list[str]:
    """The literals that a policy holds against `context.scopes`. An argument is never one."""
    return [value for value in strings_compared_with(policy, SCOPES) if is_scope(value)]


def computes_scopes(policy: Policy) -> bool:
    """Whether the policy uses `context.scopes` otherwise than to look for scopes that it names."""
    for node in walk(policy.condition):
        operands = operands_of(node)
        if Read(("context",)) in operands:
            return True
        if SCOPES in operands:
            others = (part for operand in operands if operand != SCOPES for part in walk(operand))
            is_written_out = all(isinstance(part, Const | SetLiteral) for part in others)
            if not (isinstance(node, Binary) and is_written_out):
                return True
    return False


def strings_compared_with(policy: Policy, *operands: Expr) -> list[str]:
    """The strings that the policy writes out in the same test as one of the operands."""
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
