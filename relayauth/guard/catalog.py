"""A server's components as Operations."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

from fastmcp import Context, FastMCP
from fastmcp.exceptions import NotFoundError
from fastmcp.prompts.base import Prompt
from fastmcp.prompts.function_prompt import FunctionPrompt
from fastmcp.server.context import reset_transport, set_transport
from fastmcp.server.providers.base import Provider
from fastmcp.server.transforms.catalog import CatalogTransform
from fastmcp.tools.base import Tool
from fastmcp.utilities.types import get_cached_typeadapter
from fastmcp.utilities.versions import version_sort_key

from relayauth.guard.components import Component, DerivesScopes, address_of, kind_of
from relayauth.guard.trail import Trail, follow
from relayauth.policy.operation import Operation

_MOST_KNOWN = 50_000
_TYPING = {"type", "$ref", "anyOf", "oneOf", "allOf", "enum", "const"}
_LISTS = ("list_tools", "list_resources", "list_resource_templates", "list_prompts")


@dataclass(frozen=True, slots=True)
class _Known:
    operation: Operation
    tags: set[str]
    inputs: object


class Catalog:
    """Follows the server as it changes: a component is described when it is first met."""

    def __init__(self, server: FastMCP[Any]) -> None:
        self._server = server
        self._known: dict[str, _Known] = {}
        self._latest: dict[str, Component] = {}
        self.on_trail: Callable[[Trail], None] = lambda _trail: None

    async def components(self) -> list[Component]:
        """All of them, also those that are disabled, have checks of their own, or that a search
        transform keeps out of the list: any of these may yet be called."""
        server = self._server
        found: dict[str, Component] = {}
        transport = set_transport("stdio")  # FastMCP then skips components' own `auth=` checks
        try:
            async with Context(fastmcp=server):
                for bypassed in (
                    [],
                    [t for t in server.transforms if isinstance(t, CatalogTransform)],
                ):
                    with ExitStack() as stack:
                        for transform in bypassed:
                            stack.callback(transform._bypass.reset, transform._bypass.set(True))
                        for method in _LISTS if bypassed or not found else ():
                            listed = await getattr(Provider, method)(server)
                            found |= {component.key: component for component in listed}
                found |= {tool.key: tool for tool in server._injected_tools()}
                for component in found.values():
                    await self.operation(component)
        finally:
            reset_transport(transport)
        return list(found.values())

    def listed(self, component: Component) -> Operation | None:
        """Quick, and enough to tell whether it is visible: its inputs are not compared."""
        known = self._known.get(component.key)
        if known is None or known.tags != component.tags or known.operation.name != component.name:
            return None
        derived = component.derived_scopes() if isinstance(component, DerivesScopes) else ()
        return known.operation if known.operation.scopes == derived else None

    def latest_tool(self, name: str) -> Operation | None:
        """Of the tools that have been met under this name, the one with the highest version."""
        tool = self._latest.get(name)
        return self.listed(tool) if tool else None

    async def operation(self, component: Component) -> Operation:
        inputs = getattr(component, "parameters", None) or getattr(component, "arguments", None)
        if (operation := self.listed(component)) and self._known[component.key].inputs == inputs:
            return operation
        leaf = component
        with suppress(NotFoundError):
            trail = await follow(self._server, address_of(component), component)
            self.on_trail(trail)
            leaf = trail.leaf
        # A proxied component's tags are the upstream's own word, and grant nothing.
        is_proxied = any(
            c.__module__ == "fastmcp.server.providers.proxy" for c in type(leaf).__mro__
        )
        operation = Operation.of(
            kind_of(component),
            component.name,
            _schema(component, leaf),
            () if is_proxied else component.tags,
            component.derived_scopes() if isinstance(component, DerivesScopes) else (),
        )
        if len(self._known) >= _MOST_KNOWN:
            self._known.clear()
            self._latest.clear()
        self._known[component.key] = _Known(operation, set(component.tags), inputs)
        if operation.kind == "tool":
            rivals = (component, self._latest.get(component.name, component))
            self._latest[component.name] = max(rivals, key=version_sort_key)
        return operation


def _schema(component: Component, leaf: Component) -> dict[str, Any]:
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
    return {**schema, "properties": properties}


def prompt_schema(prompt: Prompt) -> dict[str, Any]:
    """Without a function to say otherwise, a prompt's arguments are strings."""
    arguments = prompt.arguments or []
    return {
        "type": "object",
        "properties": {argument.name: {"type": "string"} for argument in arguments},
        "required": [argument.name for argument in arguments if argument.required],
    }
