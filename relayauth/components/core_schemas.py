"""What pydantic does to a function's arguments, where their JSON Schema does not show it."""

from collections.abc import Iterator
from enum import Flag
from itertools import product
from typing import Any

from fastmcp.utilities.types import get_cached_typeadapter

from relayauth.components.kinds import Component, ungated

Node = dict[str, Any]
Place = tuple[str, ...]

_NOT_RUN = ("metadata", "serialization", "return_schema", "default")
_NAMES = {"type", "name", "ref", "schema_ref", "title", "model_name", "dataclass_name", "cls_name"}
_IN_JSON_SCHEMA = {
    *product(("int", "float"), ("ge", "gt", "le", "lt", "multiple_of")),
    *product(("str", "list", "set", "frozenset"), ("min_length", "max_length")),
    ("literal", "expected"),
    ("enum", "members"),
    (None, "mode"),  # that of a parameter
    (None, "alias"),
}
_LIMITS = {"expected", "members", "ge", "gt", "le", "lt"}
LIMITING_KEYWORDS = {"enum", "const", "minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum"}
_MAKING_NOTHING = (list, set, frozenset, tuple, dict)


def validators_of(component: Component) -> list[object]:
    """The code and settings by which arguments are changed or refused before policies see them.

    A setting counts unless it is known to be a name, or to be shown by the JSON Schema.
    """
    found: list[object] = []
    for place, node in _places_in(_schema_of(component)):
        own: list[object] = []
        for key, value in node.items():
            is_code = callable(value) and key != "cls"
            if key == "default_factory" or (is_code and node.get("type") != "call"):
                own.append(value)
            elif not is_code and _is_a_setting(node, key):
                own.append((key, repr(value)))
        if "cls" in node:  # any of its methods may run as the value is made
            own.append(node["cls"])
        found += [(place, own)] if own else []
    return found


def _is_a_setting(node: Node, key: str) -> bool:
    if key in (*_NOT_RUN, *_NAMES, "cls") or (node.get("type"), key) in _IN_JSON_SCHEMA:
        return False
    parts = node[key] if isinstance(node[key], list | tuple) else [node[key]]
    return not any(isinstance(part, dict | list | tuple) or callable(part) for part in parts)


def classes_in_the_result_of(component: Component) -> list[object]:
    """The classes that pydantic finds in the component's return type.

    Their validators and serializers make the values that row policies see.
    """
    try:
        schema = get_cached_typeadapter(vars(component)["return_type"]).core_schema
    except Exception:  # it has no function, or pydantic cannot describe its result
        return []
    return [node["cls"] for node in _nodes_in(schema) if "cls" in node]


def parameters_past_their_limits(component: Component) -> set[str]:
    """The parameters that can have a value outside the choices and ranges that they advertise."""
    nodes = _nodes_in(_schema_of(component))
    named = {node["ref"]: node for node in nodes if isinstance(node.get("ref"), str)}
    found = set()
    for parameter in (p for node in nodes for p in _parameters_in(node)):
        inside = _nodes_in(parameter, named)
        has_limits = any(_LIMITS & node.keys() for node in inside)
        if not has_limits or any(_is_not_enforced(node, named) for node in inside):
            alias = parameter.get("alias")
            found |= {parameter["name"], *([alias] if isinstance(alias, str) else ())}
    return found


def aliased_parameters(component: Component) -> dict[str, str]:
    """The function's own names for the arguments that callers send under an alias."""
    parameters = (
        parameter for node in _nodes_in(_schema_of(component)) for parameter in _parameters_in(node)
    )
    return {
        parameter["name"]: parameter["alias"]
        for parameter in parameters
        if isinstance(parameter.get("alias"), str)
    }


def _parameters_in(node: Node) -> list[Node]:
    return node["arguments_schema"] if node.get("type") == "arguments" else []


def _is_not_enforced(node: Node, named: dict[str, Node]) -> bool:
    """Whether a value can get past the choices or ranges that this node advertises.

    Flags combine, a factory's value is not validated, and a JSON Schema that was written by hand is
    only words.
    """
    if isinstance(kind := node.get("cls"), type) and issubclass(kind, Flag):
        return True
    if node.get("type") == "default" and node.get("default_factory", list) not in _MAKING_NOTHING:
        return any(_LIMITS & inner.keys() for inner in _nodes_in(node, named))
    metadata = node.get("metadata", {}) if "type" in node else {}
    if metadata.get("pydantic_js_annotation_functions"):
        return True
    extra = metadata.get("pydantic_js_extra")
    return callable(extra) or (isinstance(extra, dict) and bool(LIMITING_KEYWORDS & extra.keys()))


def _schema_of(component: Component) -> Any:
    if (function := getattr(component, "fn", None)) is None:
        return {}
    try:
        function = ungated(getattr(function, "raw_function", function))
        return get_cached_typeadapter(function).core_schema
    except Exception:  # pydantic cannot describe it, and so does nothing to its arguments
        return {}


def _nodes_in(schema: Any, named: dict[str, Node] | None = None) -> list[Node]:
    return [node for _, node in _places_in(schema, named)]


def _places_in(schema: Any, named: dict[str, Node] | None = None) -> Iterator[tuple[Place, Node]]:
    """Each node of a core schema, with the names and types that lead to it.

    With `named`, references to those definitions are followed too.
    """
    waiting, seen = [(Place(), schema)], set[int]()
    for place, node in waiting:
        if isinstance(node, list | tuple):
            waiting += ((place, item) for item in node)
        elif isinstance(node, dict) and id(node) not in seen:
            seen.add(id(node))
            yield (place := (*place, str(node.get("name") or node.get("type")))), node
            for key, inner in node.items():
                if key == "fields" and isinstance(inner, dict):
                    waiting += (((*place, name), field) for name, field in inner.items())
                elif key not in _NOT_RUN:
                    waiting.append((place, inner))
            waiting.append((place, (named or {}).get(node.get("schema_ref", ""))))
