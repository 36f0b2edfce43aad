"""What is left of an action's policies once the Caller is filled in."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

from relayauth.core.expression import (
    ERROR,
    FALSE,
    RESOURCE,
    TRUE,
    And,
    Binary,
    Connective,
    Const,
    Expr,
    If,
    In,
    Not,
    Or,
    Read,
    Within,
    constants,
    operands_of,
    walk,
)
from relayauth.core.policies import Policy
from relayauth.core.values import Entity
from relayauth.policy.plans.entities import Entities
from relayauth.policy.plans.fold import Facts, fold, junction, may_fail, negation

_SEARCH_STEPS = 200


@dataclass(frozen=True, slots=True)
class Residual:
    """A policy, with what partial evaluation has left of its condition."""

    policy: Policy
    condition: Expr


@dataclass(frozen=True)
class Plan:
    """What is left of an action's policies once the known facts are filled in.

    A Plan allows where some permit holds, no forbid does, and none of either fails.
    """

    residuals: tuple[Residual, ...]
    resource_type: str
    has_parents: bool = False
    entities: Entities | None = None

    @classmethod
    def of(cls, residuals: Iterable[Residual], facts: Facts) -> "Plan":
        folded = (
            Residual(residual.policy, fold(residual.condition, facts)) for residual in residuals
        )
        return cls.of_folded(folded, facts)

    @classmethod
    def of_folded(cls, residuals: Iterable[Residual], facts: Facts) -> "Plan":
        live = tuple([residual for residual in residuals if residual.condition != FALSE])
        return cls(
            live, facts.resource_type or "", facts.unknown_parents is not None, facts.entities
        )

    def given(self, facts: Facts) -> "Plan":
        """The Plan with more facts filled in. What is known of the resource's type still holds."""
        parents = self.resource_type if self.has_parents else None
        known = facts._replace(
            resource_type=self.resource_type, unknown_parents=parents, entities=self.entities
        )
        return Plan.of(self.residuals, known)

    @property
    def permits(self) -> list[Residual]:
        return [residual for residual in self.residuals if residual.policy.permits]

    @property
    def forbids(self) -> list[Residual]:
        return [residual for residual in self.residuals if not residual.policy.permits]

    @cached_property
    def may_fail(self) -> bool:
        return any(may_fail(residual.condition) for residual in self.residuals)

    @cached_property
    def permitted(self) -> Expr:
        return junction(Or, (permit.condition for permit in self.permits))

    @property
    def unforbidden(self) -> Expr:
        if any(forbid.condition is ERROR for forbid in self.forbids):
            return FALSE
        return negation(junction(Or, (forbid.condition for forbid in self.forbids)))

    @cached_property
    def condition(self) -> Expr:
        """One expression that is true for all that the Plan allows.

        Unless the Plan `may_fail`, it is true for nothing else.
        """
        if any(residual.condition is ERROR for residual in self.residuals):
            return FALSE
        return junction(And, (self.permitted, self.unforbidden))

    def possible(self) -> bool:
        """Whether some request may be allowed. The answer is False only if surely none can be."""
        return self.satisfiable(self.condition)

    def satisfiable(self, condition: Expr) -> bool:
        match condition:
            case Const(value):
                return bool(value)
            case In(Read(("resource",)), Const()):
                return True  # the commonest; it would have been folded if it named nothing
        if self.has_parents or not _only_looks_up_the_resource(condition):
            return _satisfiable(condition, [_SEARCH_STEPS])
        # Then the resource is one of those that the condition names, or as good as any other.
        unnamed = Entity(self.resource_type, "\ud800")  # no valid id holds a lone surrogate
        for steps, resource in enumerate(chain(constants(condition), [unnamed])):
            if steps > _SEARCH_STEPS:
                return True
            if isinstance(resource, Entity) and resource.type == self.resource_type:
                known = fold(
                    condition, Facts(values={RESOURCE.path: resource}, entities=self.entities)
                )
                if _satisfiable(known, [_SEARCH_STEPS]):
                    return True
        return False


def _only_looks_up_the_resource(condition: Expr) -> bool:
    uses = [node for node in walk(condition) if RESOURCE in operands_of(node)]
    return bool(uses) and all(map(_is_a_look_up, uses))


def _is_a_look_up(node: Expr) -> bool:
    """Whether the node compares one operand with a value that is known."""
    match node:
        case In() | Within() | Binary("eq" | "contains"):
            return any(isinstance(operand, Const) for operand in operands_of(node))
    return False


def _satisfiable(condition: Expr, steps: list[int]) -> bool:
    """Whether the condition can be true, found by trying each test as true and as false.

    Once `steps` are used up, the answer is that it can.
    """
    if isinstance(condition, Const):
        return bool(condition.value)
    steps[0] -= 1
    test: Expr = condition
    while isinstance(test, Connective):
        test = operands_of(test)[0]
    if steps[0] < 0:
        return True
    return any(_satisfiable(_assume(condition, test, truth), steps) for truth in (TRUE, FALSE))


def _assume(condition: Expr, test: Expr, truth: Const) -> Expr:
    if condition == test:
        return truth
    match condition:
        case Not(operand):
            return negation(_assume(operand, test, truth))
        case If():
            choice, then, otherwise = (
                _assume(part, test, truth) for part in operands_of(condition)
            )
            if isinstance(choice, Const):
                return then if choice.value else otherwise
            return If(choice, then, otherwise)
        case And(operands) | Or(operands):
            parts = [_assume(operand, test, truth) for operand in operands]
            # An operand that fails allows nothing either, so here errors need not be kept.
            decisive = TRUE if isinstance(condition, Or) else FALSE
            return decisive if decisive in parts else junction(type(condition), parts)
    return condition
