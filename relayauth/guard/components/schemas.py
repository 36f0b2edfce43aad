"""The JSON Schema of a component's arguments, as policies see them."""

import re
from typing import Any

from fastmcp.prompts.base import Prompt
from fastmcp.prompts.function_prompt import FunctionPrompt
from fastmcp.resources.template import FunctionResourceTemplate, ResourceTemplate
from fastmcp.tools.base import Tool
from fastmcp.tools.function_tool import FunctionTool
from fastmcp.utilities.types import get_cached_typeadapter

from relayauth.guard.arguments.authorized import ungated
from relayauth.guard.components.decimals import with_decimals_marked
from relayauth.guard.components.kinds import Component
from relayauth.guard.components.paths import CallPath

_TYPING = {"type", "$ref", "anyOf", "oneOf", "allOf", "enum", "const"}


def input_schema(component: Component, path: CallPath) -> dict[str, Any]:
    schema, leaf = _published_schema(component, path.leaf), path.leaf
    has_types = isinstance(leaf, FunctionTool | FunctionPrompt | FunctionResourceTemplate)
    function = getattr(leaf, "fn", None) if has_types else None
    changes = (one for tool in path.renames for one in (tool.transform_args or {}).values())
    if function is None or any(isinstance(one.name, str) for one in changes):
        return schema  # an argument that was renamed may have taken the name of another
    return with_decimals_marked(schema, ungated(getattr(function, "raw_function", function)))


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
        name: one if one.keys() & _TYPING else {**one, "type": "string"}
        for name, one in schema.get("properties", {}).items()
    }
    if isinstance(component, ResourceTemplate):  # its function may take them as **kwargs
        names = re.findall(r"[\w-]+", " ".join(re.findall(r"\{(.*?)\}", component.uri_template)))
        properties = {name.replace("-", "_"): {"type": "string"} for name in names} | properties
    return {**schema, "properties": properties}


def prompt_schema(prompt: Prompt) -> dict[str, Any]:
    """Without a function to say otherwise, a prompt's arguments are strings."""
    arguments = prompt.arguments or []
    return {
        "type": "object",
        "properties": {argument.name: {"type": "string"} for argument in arguments},
        "required": [argument.name for argument in arguments if argument.required],
    }
