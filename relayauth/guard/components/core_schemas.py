"""What pydantic does to a function's arguments, where their JSON Schema does not show it."""

import inspect
from collections.abc import Iterator
from enum import Flag
from functools import partial
from typing import Any

from fastmcp.utilities.types import get_cached_typeadapter

from relayauth.guard.arguments.authorized import ungated
from relayauth.guard.components.kinds import Component

Node = dict[str, Any]

_NOT_RUN = ("metadata", "serialization", "return_schema", "default")
_SETTINGS = ("to_lower", "to_upper", "strip_whitespace", "coerce_numbers_to_str", "strict")
_LIMITS = {"expected", "members", "ge", "gt", "le", "lt"}
LIMITING_KEYWORDS = {"enum", "const", "minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum"}
_MAKING_NOTHING = (list, set, frozenset, tuple, dict)


def validators_of(component: Component) -> list[object]:
    """The functions and settings by which arguments are changed before policies see them."""
    found: list[object] = []
    for node in _nodes_in(_schema_of(component)):
        for key, value in node.items():
            is_code = inspect.isroutine(value) or isinstance(value, partial)
            if key == "default_factory" or (is_code and node.get("type") != "call"):
                found.append(value)
            elif value is True and str(key).endswith(_SETTINGS):
                found.append(key)
    return found


def parameters_past_their_limits(component: Component) -> set[str]:
    """The parameters that can have a value outside the choices and ranges that they advertise."""
    nodes = list(_nodes_in(_schema_of(component)))
    named = {node["ref"]: node for node in nodes if isinstance(node.get("ref"), str)}
    found = set()
    for parameter in (p for node in nodes for p in _parameters_in(node)):
        if any(_is_not_enforced(node, named) for node in _nodes_in(parameter, named)):
            alias = parameter.get("alias")
            found |= {parameter["name"], *([alias] if isinstance(alias, str) else ())}
    return found


def _parameters_in(node: Node) -> list[Node]:
    return node["arguments_schema"] if node.get("type") == "arguments" else []


def _is_not_enforced(node: Node, named: dict[str, Node]) -> bool:
    """Flags combine, a factory's value is not validated, and `json_schema_extra` is only words."""
    if isinstance(kind := node.get("cls"), type) and issubclass(kind, Flag):
        return True
    if node.get("type") == "default" and node.get("default_factory", list) not in _MAKING_NOTHING:
        return any(_LIMITS & inner.keys() for inner in _nodes_in(node, named))
    extra = node.get("metadata", {}).get("pydantic_js_extra") if "type" in node else None
    return callable(extra) or (isinstance(extra, dict) and bool(LIMITING_KEYWORDS & extra.keys()))


def _schema_of(component: Component) -> Any:
    if (function := getattr(component, "fn", None)) is None:
        return {}
    try:
        function = ungated(getattr(function, "raw_function", function))
        return get_cached_typeadapter(function).core_schema
    except Exception:  # pydantic cannot describe it, and so does nothing to its arguments
        return {}


def _nodes_in(schema: Any, named: dict[str, Node] | None = None) -> Iterator[Node]:
    """With `named`, references are followed."""
    waiting, seen = [schema], set[int]()
    for node in waiting:
        if isinstance(node, list | tuple):
            waiting += node
        elif isinstance(node, dict) and id(node) not in seen:
            seen.add(id(node))
            yield node
            for key, inner in node.items():
                if key == "fields" and isinstance(inner, dict):  # its keys are the user's names
                    waiting += inner.values()
                elif key not in _NOT_RUN:
                    waiting.append(inner)
            waiting.append((named or {}).get(node.get("schema_ref", "")))
