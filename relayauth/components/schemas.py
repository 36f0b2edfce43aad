"""The JSON Schema of a component's arguments, as policies see them."""

import re
from enum import Enum
from typing import Any, get_type_hints

from fastmcp.prompts.base import Prompt
from fastmcp.prompts.function_prompt import FunctionPrompt
from fastmcp.resources.template import FunctionResourceTemplate, ResourceTemplate
from fastmcp.tools.base import Tool
from fastmcp.tools.function_tool import FunctionTool
from fastmcp.tools.tool_transform import ArgTransform, TransformedTool
from fastmcp.utilities.types import NotSet, get_cached_typeadapter

from relayauth.components.argument_names import argument_names
from relayauth.components.core_schemas import LIMITING_KEYWORDS, parameters_past_their_limits
from relayauth.components.decimals import with_decimals_marked
from relayauth.components.kinds import Component, ungated
from relayauth.components.paths import CallPath
from relayauth.policy.json_schema import resolve

_TYPING = {"type", "$ref", "anyOf", "oneOf", "allOf", "enum", "const"}


def input_schema(path: CallPath) -> dict[str, Any]:
    """The JSON Schema of a component's arguments, with those that wrappers hide or supply."""
    schema, leaf = _published_schema(path.hops[0].component, path.leaf), path.leaf
    names = argument_names(path.wrappers)
    for name, (wrapper, change) in names.unsent.items():
        schema = _with_unsent(schema, name, wrapper, change)
    has_types = isinstance(leaf, FunctionTool | FunctionPrompt | FunctionResourceTemplate)
    if not has_types or (function := getattr(leaf, "fn", None)) is None:
        return schema
    parameters = {outer: own for own, outer in names.inside[-1].items()} if names.inside else {}
    function = ungated(getattr(function, "raw_function", function))
    return with_decimals_marked(schema, function, parameters)


def with_fixed_values(path: CallPath) -> dict[str, Any]:
    """The input schema, with a `const` for each hidden argument whose one value is known."""
    schema, names = input_schema(path), argument_names(path.wrappers)
    parameters = {outer: own for own, outer in names.inside[-1].items()} if names.inside else {}
    for name, (wrapper, change) in names.unsent.items() if path.behind is None else ():
        own = schema["properties"][name]
        value = own.get("default", NotSet) if change.default is NotSet else change.default
        is_given = change.default is not NotSet or wrapper is not path.wrappers[-1]
        if is_given and isinstance(path.leaf, FunctionTool):
            value = _as_validated(ungated(path.leaf.fn), parameters.get(name), value)
        if change.default_factory is NotSet and type(value) in (str, int, bool, float):
            own = {**own, "const": value, "enum": [value], "default": value}
            schema = schema | {"properties": schema["properties"] | {name: own}}
    return schema


def with_enforced_limits(path: CallPath, schema: dict[str, Any]) -> dict[str, Any]:
    """The schema without the choices and ranges that a value can get past.

    No proof may rest on those.
    """
    names = argument_names(path.wrappers)
    outer = names.inside[-1] if path.wrappers else {}
    loose = {outer.get(name, name) for name in parameters_past_their_limits(path.innermost)}
    loose -= {name for name in names.unsent if "const" in schema["properties"][name]}
    properties = schema.get("properties", {})
    freed = {name: _without_limits(properties[name], schema) for name in loose & properties.keys()}
    return schema | {"properties": properties | freed} if freed else schema


def _without_limits(schema: Any, root: dict[str, Any], above: tuple[str, ...] = ()) -> Any:
    if isinstance(schema, list):
        return [_without_limits(item, root, above) for item in schema]
    if not isinstance(schema, dict):
        return schema
    if isinstance(reference := schema.get("$ref"), str) and reference not in above:
        rest = {key: value for key, value in schema.items() if key != "$ref"}
        resolved = {**(resolve(reference, root) or {}), **rest}
        return _without_limits(resolved, root, (*above, reference))
    kept = (key for key in schema if key not in LIMITING_KEYWORDS or isinstance(schema[key], dict))
    return {key: _without_limits(schema[key], root, above) for key in kept}


def _as_validated(function: Any, parameter: str | None, value: Any) -> Any:
    try:
        adapter = get_cached_typeadapter(
            get_type_hints(function, include_extras=True)[str(parameter)]
        )
        validated = adapter.validate_python(value)
    except Exception:  # a validator is the server's own code, and may raise anything
        return NotSet
    return validated.value if isinstance(validated, Enum) else validated


def _with_unsent(
    schema: dict[str, Any], name: str, wrapper: TransformedTool, change: ArgTransform
) -> dict[str, Any]:
    inner = wrapper.parent_tool.parameters
    own = inner["properties"][name]
    is_supplied = change.default_factory is not NotSet or not (
        change.default is NotSet or change.default is None
    )
    required = [name] if is_supplied or name in inner.get("required", ()) else []
    return schema | {
        "$defs": inner.get("$defs", {}) | schema.get("$defs", {}),
        "properties": {**schema.get("properties", {}), name: own},
        "required": [*schema.get("required", ()), *required],
    }


def _published_schema(component: Component, leaf: Component) -> dict[str, Any]:
    if isinstance(component, Tool):
        return component.parameters
    if isinstance(leaf, FunctionPrompt):
        schema = get_cached_typeadapter(leaf.fn).json_schema()
    elif isinstance(component, Prompt):
        return prompt_schema(component)
    else:
        schema = getattr(component, "parameters", {})
    # A URI's or a prompt's argument with no annotation arrives as the text that it is.
    properties = {
        name: argument if argument.keys() & _TYPING else {**argument, "type": "string"}
        for name, argument in schema.get("properties", {}).items()
    }
    if isinstance(component, ResourceTemplate):  # its function may take them as **kwargs
        names = re.findall(r"[\w-]+", " ".join(re.findall(r"\{(.*?)\}", component.uri_template)))
        properties = {name.replace("-", "_"): {"type": "string"} for name in names} | properties
    return {**schema, "properties": properties}


def prompt_schema(prompt: Prompt) -> dict[str, Any]:
    """The JSON Schema of a prompt that has no function to give types: all arguments are strings."""
    arguments = prompt.arguments or []
    return {
        "type": "object",
        "properties": {argument.name: {"type": "string"} for argument in arguments},
        "required": [argument.name for argument in arguments if argument.required],
    }
