"""The entities that a call's arguments name: its resources, and any others."""

import re
from collections.abc import Container, Iterator, Mapping
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from itertools import zip_longest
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


def respelt(principal: Principal, action: Action, arguments: Mapping[str, Any]) -> str | None:
    """Why a call is refused: 7.0 is the same number as 7, and would escape a forbid on "7"."""
    memory = principal.memory(action)
    if (spellings := memory.get(key := (action, "spellings"))) is None:
        spellings = {}
        for entity in principal.entities_against(action):
            for argument, text in _arguments_naming(action, entity):
                spellings.setdefault((argument, _as_a_number(text)), set()).add(text)
        remember(memory, key, spellings)
    for argument in action.numeric_ids if spellings else ():
        for text in ids_named(action, argument, arguments, required=False):
            if others := spellings.get((argument, _as_a_number(text)), set()) - {text}:
                return f'the argument "{argument}" is another spelling of {quote(min(others))}'
    return None


def _arguments_naming(action: Action, entity: Entity) -> Iterator[tuple[str, str]]:
    """Each that can name it, with the text that it would have."""
    named = action.declared.resource
    yield from (
        (one, entity.id) for one, its in action.declared.entities.items() if its == entity.type
    )
    if named and named.entity == entity.type:
        rest = entity.id.removeprefix(named.pieces[0]).removesuffix(named.pieces[-1])
        for argument, separator in zip_longest(named.arguments, named.pieces[2:-1:2]):
            part, _, rest = rest.partition(separator) if separator else (rest, "", "")
            yield argument, part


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
