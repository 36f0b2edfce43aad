"""Telling a `Decimal` argument from `float | str`, which pydantic 2.14 describes alike."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

from relayauth.guard.components.pydantic_types import Type, described
from relayauth.policy.cedar.shapes import alternatives


def with_decimals_marked(schema: dict[str, Any], function: Any) -> dict[str, Any]:
    """A copy that has a pattern on the text form of each, as earlier versions of pydantic gave."""
    if "'number'" not in (text := repr(schema)) or "'anyOf'" not in text:
        return schema
    marked = deepcopy(schema)
    for part in _decimals(marked, marked, [described(function)], set()):
        if part.get("type") == "string":
            part.setdefault("pattern", "")
    return marked


def _decimals(schema: Any, root: Any, types: list[Type], seen: set[int]) -> Iterator[Any]:
    """`types` are all that the place may have: the members of a union can share a name."""
    parts = [part for way in alternatives(schema, root) for part in way if id(part) not in seen]
    seen.update(map(id, parts))
    if types and all(one.is_decimal for one in types):
        yield from parts
    fields = [field for one in types for kind in one.objects for field in kind.fields]
    for part in parts:
        for name, inner in part.get("properties", {}).items():
            own = [field.type for field in fields if name in field.input_names]
            yield from _decimals(inner, root, own, seen)
        for inner in (*part.get("prefixItems", ()), part.get("items")):
            yield from _decimals(inner, root, [one.items for one in types], seen)
