"""What a caller would need for a call to be allowed, found by deciding it again with more."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

from relayauth.access.decision import Decision
from relayauth.access.naming import others_named, resources_named
from relayauth.caller import Caller
from relayauth.config.fields import closure
from relayauth.core.values import Entity, UnfitError
from relayauth.policy.action import Action
from relayauth.policy.plans.row_fields import entities_in
from relayauth.policy.plans.words import counted
from relayauth.review.project import Project

AnswerTo = Callable[[Caller, bool], Decision]
"""A function that gives the answer to one call, for a caller, confirmed or not."""


def ways_to_be_allowed(
    project: Project,
    caller: Caller,
    name: str,
    arguments: Mapping[str, Any],
    answer: Decision,
    answer_to: AnswerTo,
    *,
    confirmed: bool,
    otherwise: Iterable[tuple[str, Caller]] = (),
) -> list[str]:
    """Return, in words, each way in which a refused call could come to be allowed.

    One more role, group or entitlement is tried only if nothing less will do. So is each caller in
    `otherwise`, which comes with the words for how it differs.
    """
    if own := _steps(project, caller, answer_to, confirmed):
        return [" and ".join(own)]
    ways = []
    for gain, other in (*otherwise, *_with_more(project, caller, name, arguments, answer)):
        if (steps := _steps(project, other, answer_to, confirmed)) is not None:
            ways.append(" and ".join([gain, *steps]))
    return ways


def _steps(
    project: Project, caller: Caller, answer_to: AnswerTo, confirmed: bool
) -> list[str] | None:
    """Return the scopes, confirmation and approvals that the caller needs for the call.

    The list is empty if the call is allowed as it is. Returns None if none of those would help.
    """
    steps, client = list[str](), project.settings.client(caller.tenant, caller.client)
    scopes = project.settings.scopes
    for _ in range(4):  # the connect gate, the call's scopes, a confirmation, the answer
        if (got := answer_to(caller, confirmed)).outcome == "challenge":
            steps += [f"scope {scope}" for scope in got.scopes if scope not in caller.scopes]
            more = scopes.in_force(got.scopes, client, bound=bool(caller.resources))
            caller = replace(caller, scopes=caller.scopes | more)
        elif got.outcome == "confirm":
            steps, confirmed = [*steps, "confirmation"], True
        elif got.outcome == "approval":
            return [*steps, counted(got.approvals, "approval")]
        else:
            return steps if got.allowed else None
    return None


def _with_more(
    project: Project, caller: Caller, name: str, arguments: Mapping[str, Any], answer: Decision
) -> Iterator[tuple[str, Caller]]:
    """Yield copies of the caller that each have one extra role, group or entitlement.

    Each comes with the words for that grant, such as `role billing`. Only grants that the policies
    name or that the call involves are tried.
    """
    principal, action = project.settings.principal, project.action_for(caller.tenant, name)
    policies = action.policies_of(caller.tenant)
    named = {entity for policy in policies for entity in policy.entities}
    involved = set(_involved(project, action, arguments, answer))
    for entity in sorted(named | involved):
        if entity.type == "Role" and entity.id not in caller.roles:
            roles = caller.roles | closure([entity.id], principal.roles)
            yield f"role {entity.id}", replace(caller, roles=roles)
        elif entity.type == "Group" and entity.id not in (caller.direct_groups or caller.groups):
            direct = caller.direct_groups and caller.direct_groups | {entity.id}
            groups = caller.groups | {entity.id}
            yield f"group {entity.id}", replace(caller, groups=groups, direct_groups=direct)
    kinds = principal.entitlements.items()
    for (kind, entitlement), (type_, id_) in product(kinds, sorted(involved)):
        held = caller.entitlements.get(kind, {})
        for permission in entitlement.permissions if entitlement.entity == type_ else ():
            more = {**held, id_: held.get(id_, frozenset()) | {permission}}
            entitlements = {**caller.entitlements, kind: more}
            yield f"{permission} on {id_}", replace(caller, entitlements=entitlements)


def _involved(
    project: Project, action: Action, arguments: Mapping[str, Any], answer: Decision
) -> Iterator[Entity]:
    """Yield the entities that the call names, and those that their attributes refer to."""
    with suppress(UnfitError):
        yield from resources_named(action, arguments)
        yield from others_named(action, arguments)
    for type_, rows in answer.evidence.entities.items():
        attributes = project.settings.entities[type_].attributes.items()
        naming = [(name, declared) for name, declared in attributes if declared.is_entity]
        for row in filter(None, rows.values()):
            yield from entities_in(row, naming)
