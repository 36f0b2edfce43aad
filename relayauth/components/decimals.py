"""Telling a `Decimal` argument from `float | str`, which pydantic 2.14 describes alike."""

from collections.abc import Callable, Iterator
from copy import deepcopy
from typing import Any

from fastmcp.server.dependencies import without_injected_parameters

from relayauth.components.pydantic_types import Type, type_of
from relayauth.hooks.tools import as_fastmcp_sees
from relayauth.policy.cedar.shapes import alternatives


def with_decimals_marked(
    schema: dict[str, Any], function: Callable[..., Any], parameters: dict[str, str]
) -> dict[str, Any]:
    """A copy that has a pattern on the text form of each, as earlier versions of pydantic gave.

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
        parts = list(_decimals(as_the_function_has_it, marked, {signature}, set()))
    except Exception:  # a type that pydantic does not take; no policy can then read a Decimal
        return schema
    for part in parts:
        if part.get("type") == "string":
            part.setdefault("pattern", "")
    return marked


def _decimals(schema: Any, root: Any, types: set[Type], seen: set[object]) -> Iterator[Any]:
    """`types` are all that the place may have: the members of a union can share a name."""
    if not types or (visit := (id(schema), frozenset(types))) in seen:
        return
    seen.add(visit)
    parts = [part for way in alternatives(schema, root) for part in way]
    if all(one.is_decimal for one in types):
        yield from parts
    fields = [field for one in types for kind in one.objects for field in kind.fields]
    for part in parts:
        for name, inner in part.get("properties", {}).items():
            own = {field.type for field in fields if name in field.input_names}
            yield from _decimals(inner, root, own, seen)
        for inner in filter(None, (*part.get("prefixItems", ()), part.get("items"))):
            yield from _decimals(inner, root, {one.items for one in types}, seen)
