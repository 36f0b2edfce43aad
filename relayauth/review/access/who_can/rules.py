"""The policies and the gates of one action in words, for no caller in particular."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from relayauth.config.model import MEMBERSHIPS
from relayauth.core.expression import (
    PRINCIPAL,
    TRUE,
    And,
    Expr,
    Has,
    Is,
    Not,
    Path,
    Read,
    operands_of,
    walk,
)
from relayauth.core.policies import Policy
from relayauth.core.values import Entity, Value
from relayauth.errors import UnavailableError
from relayauth.policy.action import Action
from relayauth.policy.engine import Engine
from relayauth.policy.plans.fold import Facts, junction
from relayauth.policy.plans.plan import Plan, Residual
from relayauth.policy.plans.words import Wording, listed
from relayauth.review.access.abilities import Target
from relayauth.review.access.directory import Directory, Memberships
from relayauth.review.access.who_can.wording import history_in_words

_MOST_GROUPS = 5000


class RuleInWords(NamedTuple):
    policy: Policy
    words: str
    histories: list[str]
    """A sentence on each history that the policy reads."""

    def as_json(self) -> dict[str, object]:
        told = {"words": self.words, "histories": self.histories, "reason": self.policy.reason}
        return {**self.policy.as_json(), **told}


async def rules_of(
    engine: Engine,
    tenant: str,
    action: Action,
    wording: Wording,
    target: Target | None,
    field: str | None = None,
) -> list[RuleInWords]:
    """Return each policy of an action with its condition in words.

    Permits come first. A policy that cannot apply to the target is left out.
    """
    own = Entity("Action", action.name)
    values: dict[Path, Value] = {
        ("action",): own,
        ("principal", "tenant"): Entity("Tenant", tenant),
    }
    if field is not None:
        values["context", "field"] = field
    if action.resource_type == "Server":
        values["resource",] = engine.server
    has_parents = bool(engine.settings.parent_types.get(action.resource_type))
    facts = Facts(
        values=values,
        present=action.present,
        lineages={own: action.lineage},
        resource_type=action.resource_type,
        unknown_parents=action.resource_type if has_parents else None,
    )
    residuals = [Residual(policy, policy.condition) for policy in action.policies_of(tenant)]
    if target:
        plan = await target.plan(residuals, target.filled_into(facts, action, frozenset()))
    else:
        plan = Plan.of(residuals, facts)
    return [
        RuleInWords(residual.policy, _in_words(residual, wording), _histories(engine, residual))
        for residual in (*plan.permits, *plan.forbids)
    ]


def _histories(engine: Engine, residual: Residual) -> list[str]:
    """Return a sentence on each history that the condition reads."""
    paths = {node.path[:3] for node in walk(residual.condition) if isinstance(node, Read | Has)}
    return [
        history_in_words(name, history)
        for name, history in engine.settings.history.items()
        if ("context", "history", name) in paths
    ]


def _in_words(residual: Residual, wording: Wording) -> str:
    condition = residual.condition
    parts = operands_of(condition) if isinstance(condition, And) else (condition,)
    parts = tuple(part for part in parts if part not in (TRUE, Is(PRINCIPAL, "User")))
    if not parts:
        return "for every caller"
    exceptions: list[Expr] = []
    if not residual.policy.permits:
        exceptions = [part.operand for part in parts if isinstance(part, Not)]
        parts = tuple(part for part in parts if not isinstance(part, Not))
    clauses = [f"if {wording.phrase(junction(And, parts))}"] if parts else []
    clauses += [f"unless {wording.phrase(exception)}" for exception in exceptions]
    return ", ".join(clauses)


def gates_of(action: Action) -> Iterator[str]:
    """Yield a sentence on each scope, bound, confirmation and rate limit that the config adds."""
    scopes, declared = action.settings.scopes, action.declared
    if action.is_approval:
        yield "Nobody approves their own call."
        return
    connect = scopes.connect if action.operation and action.operation.kind != "action" else ()
    groups = [tuple(dict.fromkeys((*connect, *group))) for group in action.gate]
    if all(groups):
        ways = (" and ".join(_with_implying(action, scope) for scope in group) for group in groups)
        yield f"The token needs scope {', or else '.join(ways)}."
    for bind in declared.bind:
        yield f"The argument {bind.argument} must be inside what the token is bound to."
    if declared.confirm:
        yield "The person must confirm each call."
    for scope in sorted({scope for group in groups for scope in group} & scopes.catalog.keys()):
        if scopes.catalog[scope].confirm and not declared.confirm:
            yield f"The person must confirm a call that uses scope {scope}."
    if limit := declared.rate_limit:
        yield f"Each caller has at most {limit.calls} calls in {limit.per:g} s."


def _with_implying(action: Action, scope: str) -> str:
    scopes = action.settings.scopes
    broader = [
        other
        for other in sorted(scopes.catalog.keys() - {scope})
        if scope in scopes.in_force([other], None, bound=True)
    ]
    return f"{scope} (which comes with {listed(broader)})" if broader else scope


async def members_below(
    tenant: str, actions: list[Action], directory: Directory, memberships: Memberships
) -> dict[Entity, list[Entity]]:
    """Map each group or role that the policies name to the groups and roles inside it."""
    policies = (policy for action in actions for policy in action.policies_of(tenant))
    named = {entity for policy in policies for entity in policy.entities}
    below: dict[Entity, list[Entity]] = {}
    if not memberships.are_nested or MEMBERSHIPS.keys().isdisjoint(own.type for own in named):
        return below
    for type_ in MEMBERSHIPS:
        with suppress(UnavailableError):  # the roster's notes report an outage
            ids = await directory.entity_ids(tenant, type_, _MOST_GROUPS)
            await memberships.load(tenant, type_, ids)
            for id_ in ids:
                member = Entity(type_, id_)
                for above in (await memberships.lineage(tenant, member) & named) - {member}:
                    below.setdefault(above, []).append(member)
    return below
