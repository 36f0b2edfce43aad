"""A server's components as Operations."""

import re
from collections import defaultdict, deque
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import ExitStack, asynccontextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from fastmcp import Context, FastMCP
from fastmcp.exceptions import NotFoundError
from fastmcp.server.context import reset_transport, set_transport
from fastmcp.server.middleware.tool_injection import ToolInjectionMiddleware
from fastmcp.server.providers.addressing import tool_identity
from fastmcp.server.providers.base import Provider
from fastmcp.server.transforms.catalog import CatalogTransform
from fastmcp.tools.base import Tool
from fastmcp.utilities.versions import version_sort_key

from relayauth.guard.components.functions import code_behind, is_a_copy
from relayauth.guard.components.kinds import (
    Component,
    address_of,
    derived_scopes_of,
    is_proxied,
    kind_of,
)
from relayauth.guard.components.paths import CallPath, Hop, follow, mount_of
from relayauth.guard.components.schemas import input_schema
from relayauth.guard.results.layouts import layout_of, layout_rests_on
from relayauth.hooks.server import bypassed
from relayauth.policy.cedar.shapes import input_shape
from relayauth.policy.operation import Operation
from relayauth.policy.results.layout import Layout

_MOST_KNOWN = 50_000
_LISTS = ("list_tools", "list_resources", "list_resource_templates", "list_prompts")
_READING = {"get", "list", "read", "search", "find", "show", "query", "fetch"}
_WRITING = {
    *("add", "approve", "archive", "assign", "cancel", "close", "create", "delete", "drop", "edit"),
    *("insert", "merge", "move", "patch", "purge", "remove", "rename", "reset", "save", "send"),
    *("set", "transfer", "update", "upsert", "write"),
}


class Described(NamedTuple):
    component: Component
    operation: Operation
    path: CallPath


@dataclass(frozen=True, slots=True)
class _Known:
    operation: Operation
    outside: tuple[object, ...]
    inside: tuple[object, ...]
    """With `outside`, all that it was made from. One key may come to stand for another thing."""


class Catalog:
    """Follows the server as it changes: a component is described when it is first met."""

    def __init__(self, server: FastMCP[Any]) -> None:
        self._server = server
        self._known: dict[str, _Known] = {}
        self._latest: dict[str, Component] = {}
        self._shares_name: dict[str, bool] = {}
        self._one_function: dict[str, object] = {}
        """The code of those whose name is not shared only because they have the same."""
        self._layouts: dict[tuple[str, str], deque[tuple[object, Layout]]] = {}
        self.on_path: Callable[[CallPath], None] = lambda _path: None

    async def components(self) -> list[Described]:
        """All of them, also those that are disabled, have checks of their own, or that a search
        transform keeps out of the list: any of these may yet be called. It needs no request.

        Of several that providers list under one key, the last. The others are its twins.
        """
        async with self._unchecked():
            return await self._all_found((await self._survey())[1])

    async def components_and_twins(self) -> tuple[list[Described], list[Described]]:
        async with self._unchecked():
            twins, found = await self._survey()
            return await self._all_found(found), await self._all_found(twins)

    def listed(self, component: Component) -> Operation | None:
        """Quick, and enough to tell whether it is visible: what it leads to is not compared."""
        known = self._known.get(_key(component))
        return known.operation if known and known.outside == _outside(component) else None

    def latest_tool(self, name: str) -> Operation | None:
        """Of the tools that have been met under this name, the one with the highest version."""
        tool = self._latest.get(name)
        return self.listed(tool) if tool else None

    async def operation(self, component: Component) -> Operation:
        return (await self._as_found(component, await self._path(component))).operation

    async def reached_by(self, address: str, component: Component) -> Described | None:
        """For a request, which found it at this name or URI. None if it leads to nothing."""
        path = await self._followed(address, component)
        return await self._as_found(component, path) if path else None

    async def _survey(self) -> tuple[list[Component], list[Component]]:
        twins, found = await self._list(_LISTS)
        await self._note_shared_names([*twins, *found])
        return twins, found

    async def _all_found(self, components: list[Component]) -> list[Described]:
        return [await self._as_found(one, await self._path(one)) for one in components]

    async def _as_found(self, component: Component, path: CallPath) -> Described:
        known = self._known.get(_key(component))
        if known and known.outside == _outside(component):
            is_out_of_reach = mount_of(path.leaf) is not None  # so there is nothing new to learn
            if is_out_of_reach or (
                known.inside == _inside(component, path)
                and not self._has_other_code(component, path)
            ):
                return Described(component, known.operation, path)
        return Described(component, await self._describe(component, path), path)

    async def _describe(self, component: Component, path: CallPath) -> Operation:
        if max(len(self._known), len(self._layouts)) >= _MOST_KNOWN:
            memories = (self._known, self._latest, self._shares_name, self._one_function)
            for memory in (*memories, self._layouts):
                memory.clear()
        kind, own_name = kind_of(component), _own_name(component)
        is_new = _named(component) not in self._shares_name
        if own_name != component.name and (is_new or self._has_other_code(component, path)):
            async with self._unchecked():
                twins, found = await self._list(_LISTS[:1] if kind == "tool" else _LISTS[1:3])
                listed = [*twins, *found]
                # A provider that reloads its files has a new copy of the same function each time.
                copies = [await self._path(o) for o in listed if _named(o) == _named(component)]
                is_listed = any(is_a_copy(path, one) for one in copies)
                await self._note_shared_names(listed if is_listed else [*listed, component])
        is_shared = own_name != component.name and self._shares_name.get(_named(component), True)
        operation = Operation(
            kind,
            own_name if is_shared else component.name,
            # A proxied component's tags are the upstream's own word, and grant nothing.
            frozenset(() if is_proxied(path.leaf) else component.tags),
            input_shape(input_schema(component, path)),
            derived_scopes_of(path.leaf),
            component.name if is_shared else None,
            self._layout(component, path),
            _seems_to_write(component),
            None if is_shared or own_name == component.name else own_name,
        )
        outside = (frozenset(component.tags), *_outside(component)[1:])  # its set may be changed
        self._known[_key(component)] = _Known(operation, outside, _inside(component, path))
        if kind == "tool":
            rivals = (component, self._latest.get(component.name, component))
            self._latest[component.name] = max(rivals, key=version_sort_key)
        return operation

    def _has_other_code(self, component: Component, path: CallPath) -> bool:
        code = self._one_function.get(_named(component)) if self._one_function else None
        return code is not None and code != code_behind(path)

    def _layout(self, component: Component, path: CallPath) -> Layout:
        """The same one each time, or a component that is described again would get a new Action."""
        schema, source = layout_rests_on(component, path.leaf)
        made = self._layouts.setdefault((_key(component), repr(schema)), deque(maxlen=8))
        if (layout := next((one for its, one in made if its == source), None)) is None:
            made.append((source, layout := layout_of(component, path.leaf)))
        return layout

    @asynccontextmanager
    async def _unchecked(self) -> AsyncIterator[None]:
        transport = set_transport("stdio")  # FastMCP then skips components' own `auth=` checks
        try:
            async with Context(fastmcp=self._server):
                yield
        finally:
            reset_transport(transport)

    async def _list(self, methods: Sequence[str]) -> tuple[list[Component], list[Component]]:
        """Those whose key a later one has too, and the last of each key."""
        server = self._server

        async def ask() -> list[Component]:
            return [one for method in methods for one in await getattr(Provider, method)(server)]

        hiding = [one for one in server.transforms if isinstance(one, CatalogTransform)]
        shown = await ask() if hiding else []  # such as a search transform's own tools
        with ExitStack() as stack:
            for transform in hiding:
                stack.enter_context(bypassed(transform))
            listed = await ask()
        found = {_key(one): one for one in (*shown, *listed)}
        twins = [one for one in listed if found[_key(one)] is not one]
        for middleware in reversed(server.middleware):  # of two with one name, the outer wins
            if isinstance(middleware, ToolInjectionMiddleware):
                found |= {_key(tool): tool for tool in middleware.injected_tools}
        return twins, list(found.values())

    async def _followed(self, address: str, component: Component) -> CallPath | None:
        try:
            self.on_path(path := await follow(self._server, address, component))
        except NotFoundError:
            return None
        return path

    async def _path(self, component: Component) -> CallPath:
        """By its own name or pattern. It ends at the mount if that does not give it up."""
        hop = Hop(self._server, address_of(component), component)
        return await self._followed(hop.address, component) or CallPath([hop], component)

    async def _note_shared_names(self, components: list[Component]) -> None:
        """A mount's namespace changes a resource's URI, but not its name."""
        by_name: dict[tuple[str, str], list[Component]] = defaultdict(list)
        for component in components:
            by_name[kind_of(component), component.name].append(component)
        for group in by_name.values():
            is_shared = len(set(map(_own_name, group))) > 1
            first = None
            if is_shared:  # one function at several addresses is still one thing
                first, *others = [code_behind(await self._path(one)) for one in group]
                is_shared = any(other != first for other in others)
            for component in group:
                self._one_function.pop(_named(component), None)
                if first and not is_shared:
                    self._one_function[_named(component)] = first
                if self._shares_name.get(_named(component)) != is_shared:
                    self._shares_name[_named(component)] = is_shared
                    self._known.pop(_key(component), None)


def first_of_each(components: Sequence[Component]) -> list[Component]:
    """Of several that a list has under one key, a call runs the first."""
    found: dict[str, Component] = {}
    for component in components:
        found.setdefault(_key(component), component)
    return list(found.values())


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


def _outside(component: Component) -> tuple[object, ...]:
    scopes = derived_scopes_of(component)
    return component.tags, component.name, type(component), mount_of(component), scopes


def _inside(component: Component, path: CallPath) -> tuple[object, ...]:
    fields = vars(component)
    arguments = fields.get("parameters") or fields.get("arguments")
    return arguments, type(path.leaf), layout_rests_on(component, path.leaf)


def _seems_to_write(component: Component) -> bool:
    if not isinstance(component, Tool):
        return False
    if (hints := component.annotations) and hints.read_only_hint is not None:
        return not hints.read_only_hint
    words = re.findall(r"[A-Z]?[a-z]+", component.name)
    verb = next((word for word in map(str.lower, words) if word in _WRITING | _READING), None)
    return bool(hints and hints.destructive_hint) or verb in _WRITING
