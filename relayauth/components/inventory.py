"""The one inventory of all that a server can run. Serving, review and AuthZEN search read it.

A component is known by its kind, its address and its version.
"""

import inspect
import re
from collections import defaultdict, deque
from collections.abc import AsyncIterator, Callable, Hashable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from fastmcp import Context, FastMCP
from fastmcp.exceptions import NotFoundError
from fastmcp.server.context import reset_transport, set_transport
from fastmcp.server.providers.addressing import tool_identity
from fastmcp.tools.base import Tool
from fastmcp.utilities.versions import version_sort_key

from relayauth.components.argument_names import ArgumentNames, argument_names
from relayauth.components.core_schemas import aliased_parameters
from relayauth.components.kinds import (
    Component,
    Snapshotted,
    address_of,
    derived_scopes_of,
    is_proxied,
    kind_of,
    ungated,
)
from relayauth.components.layouts import layout_of, layout_rests_on
from relayauth.components.offers import LOOK_UPS, UNLISTED, injected_into, offers_of
from relayauth.components.paths import CallPath, as_far_as_it_leads, follow, mount_of
from relayauth.components.schemas import input_schema
from relayauth.components.tags import tags_along
from relayauth.hooks.providers import note_on, remote_identity
from relayauth.policy.cedar.shapes import UNTYPED, formats_in, input_shape
from relayauth.policy.operation import Operation
from relayauth.policy.results.layout import Layout

_MOST_KNOWN = 50_000
_READING = {"get", "list", "read", "search", "find", "show", "query", "fetch"}
_WRITING = {
    *("add", "approve", "archive", "assign", "cancel", "close", "create", "delete", "drop", "edit"),
    *("insert", "merge", "move", "patch", "purge", "remove", "rename", "reset", "save", "send"),
    *("set", "transfer", "update", "upsert", "write"),
}


class Entry(NamedTuple):
    """One component of the server, with its Operation and the path to the code that it runs."""

    component: Component
    operation: Operation
    path: CallPath


class Survey(NamedTuple):
    """Every component that a server can run, and why any could not be listed."""

    entries: list[Entry]
    duplicates: list[Entry]
    """The components that share a kind, address and version with an entry. Any of them may run."""
    failures: list[str]
    """Why some components are missing from the survey."""


@dataclass(frozen=True, slots=True)
class _Relations:
    """How one component relates to the server's others: by a shared name or shared code."""

    shares_its_name: bool = False
    copy_of: tuple[str, ...] = ()
    """If the component is a wrapper, the names of the other tools that run the same code."""
    function: Hashable = None
    """The function that runs, if components at several addresses have this name and all run that
    one function. The name then does not count as shared."""


@dataclass(frozen=True, slots=True)
class _KnownComponent:
    """An Operation that was made earlier, and all that it was made from.

    A server may replace a component, so `outside` and `inside` are compared before the Operation is
    used again.
    """

    operation: Operation
    outside: tuple[object, ...]
    """What was read from the outermost component."""
    inside: tuple[object, ...]
    """What was read from the layers on its path."""


class Inventory:
    """Describes a server's components as Operations.

    It follows the server as it changes: a component is described when it is first met.
    """

    def __init__(self, server: FastMCP[Any]) -> None:
        self._server = server
        self._known: dict[str, _KnownComponent] = {}
        self._latest: dict[str, Component] = {}
        self._relations: dict[tuple[str, str], _Relations] = {}
        self._layouts: dict[tuple[str, str], deque[tuple[object, Layout]]] = {}
        self.on_path: Callable[[CallPath], None] = lambda _path: None

    async def survey(self, listings: Sequence[str] = tuple(LOOK_UPS)) -> Survey:
        """Find and describe every component of the server. This needs no request.

        A component that is disabled, is kept out of lists, or has checks of its own is included,
        since it may yet be called.
        """
        async with self._unchecked():
            paths, failures = await self._paths(listings)
            self._note_relations(paths)
            last = {_key(path.hops[0].component): path for path in sorted(paths, key=_precedence)}
            survey = Survey([], [], failures)
            for path in paths:
                component, operation, _ = await self._entry(path)
                if _is_unlisted(path):
                    operation = replace(operation, is_listed=False)
                part = survey.entries if last[_key(component)] is path else survey.duplicates
                part.append(Entry(component, operation, path))
        return survey

    def listed(self, component: Component) -> Operation | None:
        """The Operation of a listed component, if it has been described and looks unchanged.

        This is quick, and enough to tell whether the component is visible: the code that it leads
        to is not compared.
        """
        known = self._known.get(_key(component))
        return known.operation if known and known.outside == _outside(component) else None

    def latest_tool(self, name: str) -> Operation | None:
        """The Operation of the highest version of a tool that has been met under this name."""
        tool = self._latest.get(name)
        return self.listed(tool) if tool else None

    async def operation(self, component: Component) -> Operation:
        return (await self._entry(await self._path(component))).operation

    async def reached_by(self, address: str, component: Component) -> Entry | None:
        """The Entry of a component that a request has found at this name or URI.

        It is None if the component leads to nothing.
        """
        try:
            self.on_path(path := await follow(self._server, address, component))
        except NotFoundError:
            return None
        return await self._entry(path)

    async def _paths(self, listings: Sequence[str]) -> tuple[list[CallPath], list[str]]:
        components, failures = await offers_of(self._server, listings)
        return [await self._path(component) for component in components], failures

    async def _path(self, component: Component) -> CallPath:
        self.on_path(path := await as_far_as_it_leads(self._server, component))
        return path

    async def _entry(self, path: CallPath) -> Entry:
        component = path.hops[0].component
        known = self._known.get(_key(component))
        if known and known.outside == _outside(component):
            is_out_of_reach = mount_of(path.leaf) is not None  # so there is nothing new to learn
            if is_out_of_reach or (known.inside == _inside(path) and self._has_its_function(path)):
                return Entry(component, known.operation, path)
        return Entry(component, self._describe(path, await self._relations_of(path)), path)

    def _describe(self, path: CallPath, relations: _Relations) -> Operation:
        if max(len(self._known), len(self._layouts)) >= _MOST_KNOWN:
            for memory in (self._known, self._latest, self._relations, self._layouts):
                memory.clear()
        component, schema = path.hops[0].component, input_schema(path)
        own_name, tags, names = (
            _own_name(component),
            tags_along(path),
            argument_names(path.wrappers),
        )
        is_shared = relations.shares_its_name
        operation = Operation(
            kind_of(component),
            own_name if is_shared else component.name,
            tags.own,
            input_shape(schema),
            derived_scopes_of(path.innermost),
            shared_name=component.name if is_shared else None,
            output=self._layout(component, path),
            writes=_seems_to_write(component),
            unused_name=None if is_shared or own_name == component.name else own_name,
            unsure_tags=tags.unsure,
            foreign_tags=tags.foreign,
            aliases=_python_names(path, names, schema) | names.aliases,
            unsent=frozenset(names.unsent),
            formats=formats_in(schema) | _untyped(path, schema),
            copy_of=relations.copy_of,
            is_remote=isinstance(path.leaf, Snapshotted) or is_proxied(path.leaf),
        )
        outside = (frozenset(component.tags), *_outside(component)[1:])  # its set may be changed
        self._known[_key(component)] = _KnownComponent(operation, outside, _inside(path))
        if isinstance(component, Tool):
            rivals = (component, self._latest.get(component.name, component))
            self._latest[component.name] = max(rivals, key=version_sort_key)
        return operation

    def _layout(self, component: Component, path: CallPath) -> Layout:
        """The Layout of the component's result.

        It is the same object each time, or a component that is described again would get a new
        Action.
        """
        schema, source = layout_rests_on(component, path.innermost)
        made = self._layouts.setdefault((_key(component), repr(schema)), deque(maxlen=8))
        if (layout := next((kept for basis, kept in made if basis == source), None)) is None:
            made.append((source, layout := layout_of(component, path.innermost)))
        return layout

    @asynccontextmanager
    async def _unchecked(self) -> AsyncIterator[None]:
        transport = set_transport("stdio")  # FastMCP then skips components' own `auth=` checks
        try:
            async with Context(fastmcp=self._server):
                yield
        finally:
            reset_transport(transport)

    async def _relations_of(self, path: CallPath) -> _Relations:
        component = path.hops[0].component
        if _own_name(component) == component.name and not path.wrappers:
            return _Relations()
        if _named(component) not in self._relations or not self._has_its_function(path):
            listings = list(LOOK_UPS)[:1] if isinstance(component, Tool) else list(LOOK_UPS)[1:3]
            async with self._unchecked():
                paths, _ = await self._paths(listings)
            is_offered = any(  # a transform may wrap only what is looked up
                _named(other.hops[0].component) == _named(component)
                and bool(other.wrappers) == bool(path.wrappers)
                for other in paths
            )
            self._note_relations(paths if is_offered else [*paths, path])
        return self._relations[_named(component)]

    def _has_its_function(self, path: CallPath) -> bool:
        relations = self._relations.get(_named(path.hops[0].component)) if self._relations else None
        return (
            relations is None
            or relations.function is None
            or relations.function == _registered(path)
        )

    def _note_relations(self, paths: list[CallPath]) -> None:
        """Record how each of these components relates to the others.

        Several can have one name, since a mount's namespace changes a resource's URI but not its
        name.
        """
        by_name: dict[tuple[str, str], list[CallPath]] = defaultdict(list)
        by_code: dict[Hashable, set[str]] = defaultdict(set)
        for path in paths:
            component = path.hops[0].component
            by_name[kind_of(component), component.name].append(path)
            by_code[code_behind(path)].update(
                [component.name] if isinstance(component, Tool) else ()
            )
        for namesakes in by_name.values():
            listed = [path for path in namesakes if not _is_unlisted(path)]
            for path in namesakes:
                component = path.hops[0].component
                relations = _relations_among(namesakes if _is_unlisted(path) else listed)
                if path.wrappers:
                    relations = replace(
                        relations,
                        copy_of=tuple(sorted(by_code[code_behind(path)] - {component.name})),
                    )
                if self._relations.get(_named(component), _Relations()) != relations:
                    self._known.pop(_key(component), None)
                if path.wrappers or _own_name(component) != component.name:
                    self._relations[_named(component)] = relations


def _relations_among(namesakes: list[CallPath]) -> _Relations:
    """Whether components of one name count as sharing it.

    They do not if they are one function that one server has at several addresses, which is a single
    action.
    """
    if len({_own_name(path.hops[0].component) for path in namesakes}) == 1:
        return _Relations()
    first, *others = map(_registered, namesakes)
    return (
        _Relations(function=first) if all(other == first for other in others) else _Relations(True)
    )


def _registered(path: CallPath) -> Hashable:
    return id(path.hops[-1].server), code_behind(path)


def code_behind(path: CallPath) -> Hashable:
    """The very function that was registered, and for a component that has none, a stand-in."""
    leaf = path.innermost
    if (function := getattr(leaf, "fn", None)) is None:
        return remote_identity(leaf) if isinstance(leaf, Tool) and is_proxied(leaf) else id(leaf)
    function = inspect.unwrap(ungated(getattr(function, "raw_function", function)))
    return function if isinstance(function, Hashable) else id(function)


def first_of_each(components: Sequence[Component]) -> list[Component]:
    """The first component under each key, since that is the one that a call runs."""
    found: dict[str, Component] = {}
    for component in components:
        found.setdefault(_key(component), component)
    return list(found.values())


def _untyped(path: CallPath, schema: dict[str, Any]) -> set[tuple[tuple[str, ...], str]]:
    """The arguments whose type is not known: those of a prompt or template with no function here.

    Another server's prompt or template gets only text, and may read a number from it.
    """
    if isinstance(path.leaf, Tool) or hasattr(path.leaf, "fn"):
        return set()
    return {((name,), UNTYPED) for name in schema.get("properties", ())}


def _precedence(path: CallPath) -> tuple[bool, bool]:
    """A sort key that puts last the component that a call would reach.

    An injected tool shadows its namesakes, and a disabled or unlisted one shadows none.
    """
    is_injected = any(
        tool is hop.component for hop in path.hops for tool in injected_into(hop.server)
    )
    return is_injected, path.is_enabled and not _is_unlisted(path)


def _python_names(path: CallPath, names: ArgumentNames, schema: dict[str, Any]) -> dict[str, str]:
    """The function's own names for aliased arguments, each with the name that callers send.

    A policy may call an argument what the function calls it, if no other argument has that name.
    """
    exposed, own = schema.get("properties", {}), aliased_parameters(path.innermost)
    outer = {name: names.aliases.get(alias, alias) for name, alias in own.items()}
    return {name: outer[name] for name in own if name not in exposed and outer[name] in exposed}


def _is_unlisted(path: CallPath) -> bool:
    return any(note_on(layer, UNLISTED) for layer in path.layers)


def _key(component: Component) -> str:
    """The key under which the inventory knows a component.

    FastMCP's own key is the same for two apps' tools of one name.
    """
    app = tool_identity(component) if component.meta and isinstance(component, Tool) else None
    return f"{component.key} {app}" if app else component.key


def _named(component: Component) -> tuple[str, str]:
    return _key(component), component.name


def _own_name(component: Component) -> str:
    """The name that tells a component from others of the same name, such as a resource's URI."""
    app = tool_identity(component) if isinstance(component, Tool) else None
    return f"__{app}_{component.name}" if app else address_of(component)


def _outside(component: Component) -> tuple[object, ...]:
    scopes = derived_scopes_of(component)
    return component.tags, component.name, type(component), mount_of(component), scopes


def _inside(path: CallPath) -> tuple[object, ...]:
    layers: list[object] = []
    for layer in path.layers:
        fields = vars(layer)
        changes = fields.get("transform_args") or {}
        arguments = fields.get("parameters") or fields.get("arguments")
        renamed = changes and {name: (change.name, change.hide) for name, change in changes.items()}
        layers.append((type(layer), frozenset(layer.tags), arguments, renamed))
    return layers, path.behind is None, layout_rests_on(path.layers[0], path.innermost)


def _seems_to_write(component: Component) -> bool:
    if not isinstance(component, Tool):
        return False
    if (hints := component.annotations) and hints.read_only_hint is not None:
        return not hints.read_only_hint
    words = re.findall(r"[A-Z]?[a-z]+", component.name)
    verb = next((word for word in map(str.lower, words) if word in _WRITING | _READING), None)
    return bool(hints and hints.destructive_hint) or verb in _WRITING
