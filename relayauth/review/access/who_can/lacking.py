"""For a person to whom no permit applies: the single grants that might change that."""

from collections.abc import AsyncIterator, Iterable, Iterator
from dataclasses import replace

from relayauth.caller import Caller
from relayauth.config.fields import closure
from relayauth.config.settings import Settings
from relayauth.core.values import Entity
from relayauth.policy.plans.row_fields import entities_in
from relayauth.review.access.abilities import Target
from relayauth.review.access.directory import Memberships

_MOST_TRIED = 20
_UNNAMED = "any other id"
"""Stands for a group, or another entity, that no policy names."""


def entities_around(settings: Settings, target: Target) -> Iterator[Entity]:
    """Yield the target, and the entities that it and the rows loaded for it refer to."""
    yield target.entity
    for entity, row in target.loader.entities.rows.items():
        if isinstance(row, dict):
            attributes = settings.entities[entity.type].attributes.items()
            yield from entities_in(row, [(name, own) for name, own in attributes if own.is_entity])


async def with_one_more_grant(
    settings: Settings,
    memberships: Memberships,
    caller: Caller,
    entities: Iterable[Entity],
    *,
    for_any_resource: bool,
) -> AsyncIterator[tuple[str, Caller]]:
    """Yield each grant to try, in words, with a copy of the caller who has it.

    The grants are the roles and groups among `entities`, and the entitlements on them. With
    `for_any_resource`, a group and entitlements that no policy names are tried too.
    """
    own_groups = caller.groups if caller.direct_groups is None else caller.direct_groups
    claimed = replace(caller, groups=own_groups, direct_groups=None)
    tried = sorted(set(entities))[:_MOST_TRIED]
    for type_, id_ in tried:
        if type_ == "Role" and id_ not in caller.roles:
            roles = closure({*caller.roles, id_}, settings.principal.roles)
            yield f"role {id_}", await memberships.with_ancestors(replace(claimed, roles=roles))
        elif type_ == "Group" and id_ not in own_groups:
            member = replace(claimed, groups=own_groups | {id_})
            yield f"group {id_}", await memberships.with_ancestors(member)
    if for_any_resource and not caller.groups:
        yield "a group (they have none)", replace(claimed, groups=frozenset([_UNNAMED]))
    for name, entitlement in settings.principal.entitlements.items():
        held = caller.entitlements.get(name, {})
        places = {id_: id_ for type_, id_ in tried if type_ == entitlement.entity}
        if for_any_resource:
            places[_UNNAMED] = f"some {entitlement.entity}"
        for id_, place in places.items():
            for permission in entitlement.permissions:
                more = {**held, id_: held.get(id_, frozenset()) | {permission}}
                entitled = replace(caller, entitlements={**caller.entitlements, name: more})
                yield f"{permission} on {place} (in {name})", entitled
