"""Which `@reason` a caller may hear, when it could show that a loaded entity exists."""

from collections.abc import Mapping

from relayauth.access.loaded_call import LoadedCall
from relayauth.config.limits import APPROVERS
from relayauth.core.expression import (
    APPROVALS,
    CONFIRMED,
    HISTORY,
    SCOPES,
    TRUE,
    And,
    Expr,
    Following,
    Has,
    If,
    Not,
    Or,
    Path,
    Read,
    constants,
    subject_of,
    walk,
)
from relayauth.core.policies import Policy
from relayauth.core.values import Entity, Value
from relayauth.policy.cedar.shapes import argument_path
from relayauth.policy.plans.entities import Entities
from relayauth.policy.plans.fold import Facts

_UNHEARD_OF = "\ud800"  # no valid id holds a lone surrogate


def forbids_to_tell(
    call: LoadedCall,
    resource: Entity,
    forbids: list[Policy],
    scopes: frozenset[str],
    history: Mapping[str, Value],
) -> list[Policy]:
    """Choose, from the forbids that apply, those whose reason the caller may hear.

    A forbid that rests on loaded values shows that the resource exists. So it is only for a caller
    whom a permit covers that is about this resource. Others hear what holds for any id.
    """
    related, action = call.related[resource], call.action
    if not call.lacking_for(resource) and _is_covered(call, resource):
        return [forbid for forbid in forbids if not related.is_assumed(forbid)]
    policies = call.principal.slice(action).policies
    with_reason = [policy for policy in policies if policy.reason and not policy.permits]
    blind = related.plan_with(Entities(action.settings, action.spellings), with_reason)
    at_best: dict[Path, Value] = {SCOPES.path: scopes, CONFIRMED.path: True}
    at_best[APPROVALS.path] = APPROVERS
    at_best |= {(*HISTORY.path, name): value for name, value in history.items()}
    holding = blind.given(Facts(values=at_best)).forbids
    return [forbid.policy for forbid in holding if forbid.condition == TRUE]


def _is_covered(call: LoadedCall, resource: Entity) -> bool:
    """Whether each entity that may not exist is tested by a permit that can hold."""
    action, related = call.action, call.related[resource]
    plan, loadable = related.plan, action.settings.loadable
    possible = {
        permit.policy.as_written
        for permit in plan.permits
        if plan.satisfiable(permit.condition) and not related.is_assumed(permit.policy)
    }
    # The permits have the caller's facts folded in, and nothing of this call.
    permits = {
        permit.policy: permit.condition
        for permit in call.principal.plan(action).permits
        if permit.policy.as_written in possible
    }
    named_types = loadable.intersection(other.type for other in call.others)
    for argument, type_ in action.declared.entities.items():
        path = ("context", "input", *argument_path(action.input, argument))
        if type_ in named_types and not any(_rests_on(left, path) for left in permits.values()):
            return False
    if action.resource_type not in loadable:
        return bool(permits)
    about_it = {
        permit for permit, left in permits.items() if any(map(_reads_the_resource, walk(left)))
    }
    # A permit that is settled for an id which nobody knows is not about this one.
    anything = Entity(action.resource_type, _UNHEARD_OF)
    blind = call.related_to(anything).plan_with(call.entities.unread(), about_it)
    settled = {
        permit.policy for permit in blind.permits if anything not in constants(permit.condition)
    }
    return bool(about_it - settled)


def _reads_the_resource(node: Expr) -> bool:
    return isinstance(node, Read | Has) and node.path[0] == "resource"


def _rests_on(condition: Expr, entity: Path) -> bool:
    """Whether each way to meet the condition looks into the entity, if the call names one."""
    match condition:
        case And(parts):
            return any(_rests_on(part, entity) for part in parts)
        case Or(parts):
            return all(part == Not(Has(entity)) or _rests_on(part, entity) for part in parts)
        case If(test, then, otherwise):
            ways = (then,) if test == Has(entity) else (then, otherwise)
            return _rests_on(test, entity) or all(_rests_on(way, entity) for way in ways)
    return any(_looks_into(node, entity) for node in walk(condition))


def _looks_into(node: Expr, entity: Path) -> bool:
    """Whether the node tests an attribute or an ancestor, where a comparison of ids would not."""
    if isinstance(node, Read | Has):
        return len(node.path) > len(entity) and node.path[: len(entity)] == entity
    return isinstance(node, Following) and subject_of(node) == Read(entity)
