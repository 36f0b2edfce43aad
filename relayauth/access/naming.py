"""The entities that a call's arguments name: its resources, and any others."""

import re
from collections.abc import Container, Iterable, Mapping
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from typing import Any

from relayauth.access.principal import Principal
from relayauth.config.limits import NAMED_ENTITIES
from relayauth.config.model import ResourceArgument
from relayauth.policy.action import Action, remember
from relayauth.policy.cedar.shapes import Unknown, argument_path
from relayauth.policy.cedar.values import Entity, UnfitError, quote, to_id


def resources_named(action: Action, arguments: Mapping[str, Any]) -> list[Entity]:
    """At least one, if the action declares a `resource`. Raises UnfitError."""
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


def check_spelling(principal: Principal, action: Action, named: Iterable[Entity]) -> None:
    """7.0 is the same number as 7, and would escape a forbid on Invoice::"7". Raises UnfitError."""
    memory, key = principal.memory(action), (action, "spellings")
    if (spellings := memory.get(key)) is None:
        spellings = {}
        for one in principal.known_entities(action):
            if one.type in action.named_by_numbers:
                spellings.setdefault(_by_value(action, one), set()).add(one.id)
        remember(memory, key, spellings)
    for one in named:
        if (known := spellings.get(_by_value(action, one))) and one.id not in known:
            raise UnfitError(f"write the {one.type} {quote(one.id[:200])} as {quote(min(known))}")


def _by_value(action: Action, entity: Entity) -> tuple[object, ...]:
    """Its type and the parts of its id, each as a number if it is one."""
    built, parts = action.declared.resource, [entity.id]
    if built and built.id and entity.type == built.entity:
        first, *separators, last = built.pieces[::2]
        if entity.id.startswith(first) and entity.id.endswith(last):
            parts = [first, entity.id.removeprefix(first).removesuffix(last)]
            for separator in separators:
                parts += parts.pop().split(separator, 1)
    return entity.type, *map(_as_a_number, parts)


def _as_a_number(text: str) -> Decimal | str:
    with suppress(InvalidOperation):
        if (number := Decimal(text)).is_finite():
            return number
    return text


def _built_id(action: Action, named: ResourceArgument, arguments: Mapping[str, Any]) -> str:
    """No two sets of arguments may give one id, or a permit for one would open the other."""
    pieces = list(named.pieces)
    for index in range(1, len(pieces), 2):
        argument, separators = named.pieces[index], named.pieces[2:-1:2]
        (part,) = ids_named(action, argument, arguments, required=True, single=True)
        # With its neighbours, as "a:" before "::" would move where that begins.
        around = [named.pieces[index - 1], named.pieces[index + 1]]
        for separator in separators:
            if _count(separator, part.join(around)) > _count(separator, "\0".join(around)):
                raise UnfitError(
                    f'the argument "{argument}" holds the separator {quote(separator)}'
                )
        if part in (".", ".."):
            raise UnfitError(f'the argument "{argument}" is "{part}", which is not a name')
        pieces[index] = part
    return "".join(pieces)


def _count(separator: str, text: str) -> int:
    return len(re.findall(f"(?={re.escape(separator)})", text))


def ids_named(
    action: Action,
    argument: str,
    arguments: Mapping[str, Any],
    *,
    required: bool,
    single: bool = False,
) -> list[str]:
    try:
        values = _at(arguments, argument_path(action.input, argument), single)
        if required and (not values or None in values or "" in values):
            raise UnfitError("is empty or missing")
        if len(values) > NAMED_ENTITIES:
            raise UnfitError(f"is over the limit of {NAMED_ENTITIES} ids")
        return [to_id(value) for value in values if value is not None]
    except UnfitError as error:
        raise UnfitError(f'the argument "{argument}" {error}') from None


def _at(value: Any, path: tuple[str, ...], single: bool) -> list[Any]:
    if isinstance(value, Unknown):
        raise UnfitError(value.why)
    if isinstance(value, list) and not single:
        return [found for item in value for found in _at(item, path, single)]
    if not path or value is None:
        return [value]
    if isinstance(value, Mapping):
        return _at(value.get(path[0]), path[1:], single)
    raise UnfitError("is not inside an object")
