"""Telling a `Decimal` argument from `float | str`, which pydantic 2.14 describes alike."""

from collections.abc import Callable, Iterator
from copy import deepcopy
from typing import Any

from fastmcp.server.dependencies import without_injected_parameters

from relayauth.components.pydantic_types import Type, type_of
from relayauth.hooks.tools import as_fastmcp_sees
from relayauth.policy.json_schema import Place


def with_decimals_marked(
    schema: dict[str, Any], function: Callable[..., Any], parameters: dict[str, str]
) -> dict[str, Any]:
    """The schema with a `pattern` on the text form of each `Decimal`, as earlier pydantic gave.

    `parameters` has the function's own name for each argument, if wrappers have renamed any.
    """
    if "'number'" not in (text := repr(schema)) or "'anyOf'" not in text:
        return schema
    marked = deepcopy(schema)
    try:
        signature = type_of(without_injected_parameters(as_fastmcp_sees(function)))
        as_the_function_has_it = marked
        if parameters:
            own = {parameters[name]: marked["properties"][name] for name in parameters}
            as_the_function_has_it = {"properties": own}
        parts = list(_decimals(Place.of(as_the_function_has_it, marked), {signature}, set()))
    except Exception:  # a type that pydantic does not take; no policy can then read a Decimal
        return schema
    for part in parts:
        if part.get("type") == "string":
            part.setdefault("pattern", "")
    return marked


def _decimals(place: Place, types: set[Type], seen: set[object]) -> Iterator[Any]:
    """The parts of the schema, at this place or below it, that describe a `Decimal`.

    `types` are all the types that the place may have, since the members of a union can share a
    name.
    """
    visit = (frozenset(map(id, place.parts)), frozenset(types))
    if not (types and place.parts) or visit in seen:
        return
    seen.add(visit)
    if all(type_.is_decimal for type_ in types):
        yield from place.parts
    fields = [field for type_ in types for kind in type_.objects for field in kind.fields]
    for name in place.names:
        own = {field.type for field in fields if name in field.input_names}
        yield from _decimals(place.any_member(name), own, seen)
    yield from _decimals(place.items, {type_.items for type_ in types}, seen)
