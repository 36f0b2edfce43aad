"""The entities that a call's arguments name: its resources, and any others.

Each has its id as it was given. `Spellings.entity` gives the spelling that policies see.
"""

from collections.abc import Container, Mapping
from typing import Any

from relayauth.config.limits import NAMED_ENTITIES
from relayauth.config.model import ResourceArgument
from relayauth.core.values import Entity, UnfitError, quote, to_id
from relayauth.policy.action import Action
from relayauth.policy.cedar.shapes import argument_path, values_at


def resources_named(action: Action, arguments: Mapping[str, Any]) -> list[Entity]:
    """The resources that a call's arguments name.

    There is at least one if the action declares a `resource`. Raises UnfitError.
    """
    if (named := action.declared.resource) is None:
        return []
    if named.argument is None:
        return [Entity(named.entity, _built_id(action, named, arguments))]
    ids = ids_named(action, named.argument, arguments, required=True)
    return [Entity(named.entity, id_) for id_ in dict.fromkeys(ids)]


def others_named(
    action: Action, arguments: Mapping[str, Any], loadable: Container[str] = ()
) -> list[Entity]:
    named: list[Entity] = []
    for argument, type_ in action.declared.entities.items():
        ids = ids_named(action, argument, arguments, required=False)
        if type_ in loadable and "" in ids:
            raise UnfitError(f'the argument "{argument}" is empty; only null names no {type_}')
        named += (Entity(type_, id_) for id_ in ids)
    return named


def _built_id(action: Action, named: ResourceArgument, arguments: Mapping[str, Any]) -> str:
    """Build a resource's id from several arguments, by the id's template.

    No two sets of arguments may give one id, or a permit for one would open the other.
    """
    parts = []
    for index, argument in enumerate(named.arguments):
        (part,) = ids_named(action, argument, arguments, required=True, single=True)
        if separator := named.template.separator_in(index, part):
            raise UnfitError(f'the argument "{argument}" holds the separator {quote(separator)}')
        if part in (".", ".."):
            raise UnfitError(f'the argument "{argument}" is "{part}", which is not a name')
        parts.append(part)
    return named.template.join(parts)


def ids_named(
    action: Action,
    argument: str,
    arguments: Mapping[str, Any],
    *,
    required: bool,
    single: bool = False,
) -> list[str]:
    try:
        values = values_at(
            arguments, argument_path(action.input, argument), enters_lists=not single
        )
        if required and (not values or None in values or "" in values):
            raise UnfitError("is empty or missing")
        if len(values) > NAMED_ENTITIES:
            raise UnfitError(f"is over the limit of {NAMED_ENTITIES} ids")
        return [to_id(value) for value in values if value is not None]
    except UnfitError as error:
        raise UnfitError(f'the argument "{argument}" {error}') from None
