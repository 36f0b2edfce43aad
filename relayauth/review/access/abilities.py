"""What the policies leave one person, whichever token they come with."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from relayauth.access.loader import Loader
from relayauth.access.principal import Principal
from relayauth.core.expression import (
    RESOURCE,
    Attribute,
    Const,
    Expr,
    HasAttribute,
    In,
    Path,
    walk,
)
from relayauth.core.policies import Policy, with_tree
from relayauth.core.unknowns import assuming_the_worst
from relayauth.core.user import User
from relayauth.core.values import Entity, Value
from relayauth.policy.action import Action
from relayauth.policy.plans.entities import Entities
from relayauth.policy.plans.fold import Facts, lineage_for
from relayauth.policy.plans.plan import Plan, Residual

Verdict = Literal["yes", "no", "cannot tell"]

NO_PERMIT = "no permit applies"

_OF_A_TOKEN = (("context", "token"), ("principal", "client"))
_AS_CLAIMS = {"Group": "groups", "Role": "roles"}


@dataclass(frozen=True, slots=True)
class Target:
    """One resource, with the loader that holds it and the entities that it leads to."""

    entity: Entity
    loader: Loader

    def filled_into(self, facts: Facts, action: Action, subjects: frozenset[str]) -> Facts:
        resource = action.spellings.entity(self.entity)
        entities = self.loader.entities.spelt(action.spellings, subjects)
        entities.note_written(*resource, self.entity.id)
        return facts._replace(values={**facts.values, RESOURCE.path: resource}, entities=entities)

    async def plan(self, residuals: list[Residual], facts: Facts) -> Plan:
        """Load the entities that the conditions read, and return the Plan for this resource.

        Raises UnavailableError.
        """

        def wanted() -> Iterator[Entity]:
            if facts.entities and facts.entities.is_loadable(facts.values[RESOURCE.path]):
                yield facts.values[RESOURCE.path]
            yield from open_entities(Plan.of(residuals, facts))

        await self.loader.load(wanted)
        return Plan.of(residuals, facts)


@dataclass(frozen=True, slots=True)
class Ability:
    verdict: Verdict
    plans: tuple[Plan, ...] = ()
    """For "yes": what is left to be met, in each reading of the action."""
    why: str = ""


async def ability_of(
    principal: Principal, action: Action, target: Target | None = None, field: str | None = None
) -> Ability:
    """Work out whether a person can perform an action, with any token.

    The verdict is "cannot tell" if it depends on a claim or an entity that is unknown.
    """
    if action.fault:
        return Ability("no", why=action.fault)
    plans, doubts = list[Plan](), list[str]()
    for reading in action.readings:
        user = principal.user_for(reading)
        facts = _facts(principal, reading, target, field)
        at_worst = [
            Residual(policy, policy.condition) for policy in principal.slice(reading).policies
        ]
        plan = await _plan(at_worst, facts, target)
        if plan.possible():
            plans.append(plan)
            doubts += _unloaded(plan) if target else ()
        elif user.unknowns and (await _plan(_at_best(reading, user), facts, target)).possible():
            doubts.append(f"their {_tested_unknowns(reading, user)} are not known")
        else:
            return Ability("no", why=_why_not(plan))
    if doubts:
        return Ability("cannot tell", why="; ".join(dict.fromkeys(doubts)))
    return Ability("yes", tuple(plans))


def open_entities(plan: Plan) -> Iterator[Entity]:
    """Yield the entities that a Plan's conditions read and that are not loaded yet."""
    for residual in plan.residuals:
        for node in walk(residual.condition):
            yield from _open_in(node, plan.entities) if plan.entities else ()


def _open_in(node: Expr, entities: Entities) -> Iterator[Entity]:
    match node:
        case In(Const(entity), target) if entities.is_loadable(entity):
            yield from lineage_for(entity, target, entities).open
        case Attribute(Const(entity)) | HasAttribute(Const(entity)) if entities.is_loadable(entity):
            yield entity


def _unloaded(plan: Plan) -> list[str]:
    """Return the reason why each entity that the verdict depends on could not be loaded."""
    settled = tuple(
        residual
        for residual in plan.residuals
        if not residual.policy.permits
        or not any(open_entities(replace(plan, residuals=(residual,))))
    )
    without_open_permits = replace(plan, residuals=settled)
    deciding = without_open_permits if without_open_permits.possible() else plan
    return [
        plan.entities.why_unknown(entity) for entity in open_entities(deciding) if plan.entities
    ]


def _facts(principal: Principal, action: Action, target: Target | None, field: str | None) -> Facts:
    given: Mapping[Path, Value] = {} if field is None else {("context", "field"): field}
    facts = principal.facts(action, given, step_up=True)
    values = {path: value for path, value in facts.values.items() if path not in _OF_A_TOKEN}
    facts = facts._replace(values=values)
    return target.filled_into(facts, action, principal.bare_subjects) if target else facts


async def _plan(residuals: list[Residual], facts: Facts, target: Target | None) -> Plan:
    return await target.plan(residuals, facts) if target else Plan.of(residuals, facts)


def _at_best(action: Action, user: User) -> list[Residual]:
    """Return the action's conditions, with each unknown claim taken in the caller's favour.

    This swaps permit and forbid and then assumes the worst, which comes to the same thing.
    """
    residuals = []
    for policy in action.policies_of(user.tenant):
        opposite = replace(policy.tree, effect="forbid" if policy.permits else "permit")
        at_best = assuming_the_worst(action.settings, with_tree(policy, opposite), user.unknowns)
        residuals.append(Residual(policy, at_best.condition))
    return residuals


def _tested_unknowns(action: Action, user: User) -> str:
    def tests(policy: Policy, unknown: str) -> bool:
        return assuming_the_worst(action.settings, policy, frozenset([unknown])) is not policy

    policies = list(action.policies_of(user.tenant))
    tested = [name for name in user.unknowns if any(tests(policy, name) for policy in policies)]
    names = (_AS_CLAIMS.get(name, f"{name.removeprefix('principal.')} claims") for name in tested)
    return " and ".join(sorted(names))


def _why_not(plan: Plan) -> str:
    if not plan.satisfiable(plan.permitted):
        return NO_PERMIT
    hiding = [
        forbid.policy.id
        for forbid in plan.forbids
        if not replace(plan, residuals=(*plan.permits, forbid)).possible()
    ]
    names = hiding or [forbid.policy.id for forbid in plan.forbids]
    return f"forbidden by {', '.join(names)}" if names else "a policy fails, which denies"
