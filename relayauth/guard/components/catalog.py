"""A server's components as Operations."""

import inspect
import re
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import ExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Any

from fastmcp import Context, FastMCP
from fastmcp.exceptions import NotFoundError
from fastmcp.prompts.base import Prompt
from fastmcp.prompts.function_prompt import FunctionPrompt
from fastmcp.resources.template import FunctionResourceTemplate, ResourceTemplate
from fastmcp.server.context import reset_transport, set_transport
from fastmcp.server.middleware.tool_injection import ToolInjectionMiddleware
from fastmcp.server.providers.addressing import tool_identity
from fastmcp.server.providers.base import Provider
from fastmcp.server.transforms.catalog import CatalogTransform
from fastmcp.tools.base import Tool
from fastmcp.tools.function_tool import FunctionTool
from fastmcp.utilities.types import get_cached_typeadapter
from fastmcp.utilities.versions import version_sort_key

from relayauth.guard.arguments.authorized import ungated
from relayauth.guard.components.decimals import with_decimals_marked
from relayauth.guard.components.kinds import Component, SelfDescribing, address_of, kind_of
from relayauth.guard.components.paths import CallPath, Hop, follow
from relayauth.guard.results.layouts import layout_of
from relayauth.hooks.server import bypassed
from relayauth.policy.cedar.shapes import input_shape
from relayauth.policy.operation import Operation

Schema = dict[str, Any]

_MOST_KNOWN = 50_000
_TYPING = {"type", "$ref", "anyOf", "oneOf", "allOf", "enum", "const"}
_LISTS = ("list_tools", "list_resources", "list_resource_templates", "list_prompts")
_READING = {"get", "list", "read", "search", "find", "show", "query", "fetch"}
_WRITING = {
    *("add", "approve", "archive", "assign", "cancel", "close", "create", "delete", "drop", "edit"),
    *("insert", "merge", "move", "patch", "purge", "remove", "rename", "reset", "save", "send"),
    *("set", "transfer", "update", "upsert", "write"),
}


@dataclass(frozen=True, slots=True)
class _Known:
    operation: Operation
    name: str
    tags: set[str]
    described_by: tuple[object, ...]


class Catalog:
    """Follows the server as it changes: a component is described when it is first met."""

    def __init__(self, server: FastMCP[Any]) -> None:
        self._server = server
        self._known: dict[str, _Known] = {}
        self._latest: dict[str, Component] = {}
        self._shares_name: dict[str, bool] = {}
        self.on_path: Callable[[CallPath], None] = lambda _path: None

    async def components(self, twins: list[Component] | None = None) -> list[Component]:
        """All of them, also those that are disabled, have checks of their own, or that a search
        transform keeps out of the list: any of these may yet be called.

        Of several that providers list under one key, the last. The others are put into `twins`.
        """
        async with self._unchecked():
            found = await self._list(_LISTS, twins)
            await self._note_shared_names(found)
            for component in found:
                await self.operation(component)
        return found

    def listed(self, component: Component) -> Operation | None:
        """Quick, and enough to tell whether it is visible: its inputs are not compared."""
        known = self._known.get(_key(component))
        if known is None or known.tags != component.tags or known.name != component.name:
            return None
        derived = component.derived_scopes() if isinstance(component, SelfDescribing) else ()
        return known.operation if known.operation.scopes == derived else None

    def latest_tool(self, name: str) -> Operation | None:
        """Of the tools that have been met under this name, the one with the highest version."""
        tool = self._latest.get(name)
        return self.listed(tool) if tool else None

    async def operation(self, component: Component) -> Operation:
        key, kind, described_by = _key(component), kind_of(component), _described_by(component)
        if (operation := self.listed(component)) and self._known[key].described_by == described_by:
            return operation
        if len(self._known) >= _MOST_KNOWN:
            for known in (self._known, self._latest, self._shares_name):
                known.clear()
        own_name = _own_name(component)
        if own_name != component.name and _named(component) not in self._shares_name:
            async with self._unchecked():
                others = await self._list(_LISTS[:1] if kind == "tool" else _LISTS[1:3])
                await self._note_shared_names([*others, component])
        is_shared = own_name != component.name and self._shares_name.get(_named(component), True)
        leaf = (path := await self._path(component)).leaf
        # A proxied component's tags are the upstream's own word, and grant nothing.
        is_proxied = any(
            c.__module__ == "fastmcp.server.providers.proxy" for c in type(leaf).__mro__
        )
        operation = Operation(
            kind,
            own_name if is_shared else component.name,
            frozenset(() if is_proxied else component.tags),
            input_shape(_schema(component, path)),
            component.derived_scopes() if isinstance(component, SelfDescribing) else (),
            component.name if is_shared else None,
            layout_of(component, leaf),
            _seems_to_write(component),
            None if is_shared or own_name == component.name else own_name,
        )
        self._known[key] = _Known(operation, component.name, set(component.tags), described_by)
        if kind == "tool":
            rivals = (component, self._latest.get(component.name, component))
            self._latest[component.name] = max(rivals, key=version_sort_key)
        return operation

    async def described(self, components: list[Component]) -> list[tuple[Operation, Schema]]:
        """Each with the JSON Schema of its arguments, as policies see them."""
        async with self._unchecked():
            return [
                (await self.operation(one), _schema(one, await self._path(one)))
                for one in components
            ]

    @asynccontextmanager
    async def _unchecked(self) -> AsyncIterator[None]:
        transport = set_transport("stdio")  # FastMCP then skips components' own `auth=` checks
        try:
            async with Context(fastmcp=self._server):
                yield
        finally:
            reset_transport(transport)

    async def _list(
        self, methods: Sequence[str], twins: list[Component] | None = None
    ) -> list[Component]:
        server, found = self._server, dict[str, Component]()
        hiding = [one for one in server.transforms if isinstance(one, CatalogTransform)]
        for transforms in ([], hiding) if hiding else (hiding,):
            with ExitStack() as stack:
                for transform in transforms:
                    stack.enter_context(bypassed(transform))
                for method in methods:
                    listed = await getattr(Provider, method)(server)
                    found |= (last := {_key(one): one for one in listed})
                    if twins is not None and transforms is hiding:
                        twins += (one for one in listed if last[_key(one)] is not one)
        for middleware in reversed(server.middleware):  # of two with one name, the outer wins
            if isinstance(middleware, ToolInjectionMiddleware):
                found |= {_key(tool): tool for tool in middleware.injected_tools}
        return list(found.values())

    async def _path(self, component: Component) -> CallPath:
        with suppress(NotFoundError):
            self.on_path(path := await follow(self._server, address_of(component), component))
            return path
        return CallPath([Hop(self._server, address_of(component), component)], component)

    async def _note_shared_names(self, components: list[Component]) -> None:
        """A mount's namespace changes a resource's URI, but not its name."""
        by_name: dict[tuple[str, str], list[Component]] = defaultdict(list)
        for component in components:
            by_name[kind_of(component), component.name].append(component)
        for group in by_name.values():
            is_shared = len(set(map(_own_name, group))) > 1
            if is_shared:  # one function at several addresses is still one thing
                first, *others = [_code_behind(await self._path(one)) for one in group]
                is_shared = any(other != first for other in others)
            for component in group:
                if self._shares_name.get(_named(component)) != is_shared:
                    self._shares_name[_named(component)] = is_shared
                    self._known.pop(_key(component), None)


def _key(component: Component) -> str:
    """FastMCP's own key is the same for two apps' tools of one name."""
    app = tool_identity(component) if component.meta and isinstance(component, Tool) else None
    return f"{component.key} {app}" if app else component.key


def _named(component: Component) -> str:
    return f"{_key(component)} {component.name}"


def _own_name(component: Component) -> str:
    """What tells it from others of the same name."""
    app = tool_identity(component) if isinstance(component, Tool) else None
    return f"__{app}_{component.name}" if app else address_of(component)


def _code_behind(path: CallPath) -> tuple[int, object]:
    function = getattr(path.leaf, "fn", None)
    if function is None:
        return 0, id(path.leaf)
    return id(path.hops[-1].server), inspect.unwrap(
        ungated(getattr(function, "raw_function", function))
    )


def _described_by(component: Component) -> tuple[object, ...]:
    if isinstance(component, Tool):
        layout = component.result_layout() if isinstance(component, SelfDescribing) else None
        return component.parameters, component.output_schema, layout
    return (getattr(component, "parameters", None) or getattr(component, "arguments", None),)


def _seems_to_write(component: Component) -> bool:
    if not isinstance(component, Tool):
        return False
    if (hints := component.annotations) and hints.read_only_hint is not None:
        return not hints.read_only_hint
    words = re.findall(r"[A-Z]?[a-z]+", component.name)
    verb = next((word for word in map(str.lower, words) if word in _WRITING | _READING), None)
    return bool(hints and hints.destructive_hint) or verb in _WRITING


def _schema(component: Component, path: CallPath) -> dict[str, Any]:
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
