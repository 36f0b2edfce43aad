"""All MCP upstreams as one FastMCP provider."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from fastmcp import FastMCP
from fastmcp.resources.template import ResourceTemplate
from fastmcp.server.dependencies import get_context
from fastmcp.server.providers.base import Provider
from fastmcp.server.transforms import Transform
from fastmcp.tools.base import Tool
from fastmcp.utilities.versions import VersionSpec

from relayauth.access.offload import paced
from relayauth.components.kinds import Cautioning, address_of
from relayauth.config.settings import Settings
from relayauth.config.text import shown
from relayauth.errors import Finding
from relayauth.gateway.components import Remote, UpstreamResource, UpstreamTemplate
from relayauth.gateway.failure import UpstreamError, too_slow
from relayauth.gateway.listing import check_names, read_snapshot
from relayauth.gateway.relay.client import abilities_of
from relayauth.gateway.sessions.connections import Connections, shared_by
from relayauth.gateway.source import Offer, UpstreamCatalog, View
from relayauth.guard.install import Installed
from relayauth.guard.pools import Pools
from relayauth.guard.request import authenticated, current_request
from relayauth.hooks.server import has_own_components

logger = logging.getLogger("relayauth")

_START_SECONDS = 10
_LIST_SECONDS = 2
"""The longest that one slow upstream holds up a list that the others are in."""
_LONGEST_NAME = 64
_RESOURCES = ("resources", "resource_templates")


@dataclass(frozen=True, slots=True)
class _Taken:
    """The names and addresses of the server's own components, which no upstream may pose as."""

    names: set[str]
    """The names that are taken. Policies know a resource by its name, whatever its URI."""
    addresses: set[str]
    templates: list[ResourceTemplate]

    def covers(self, component: Remote) -> bool:
        address = address_of(component)
        if component.name in self.names or address in self.addresses:
            return True
        # FastMCP serves a resource before a template that matches it, whoever has which.
        return isinstance(component, UpstreamResource) and any(
            template.matches(address) is not None for template in self.templates
        )


class Upstreams(Provider, Cautioning):
    """The FastMCP provider of the tools, prompts and resources of all upstreams."""

    def __init__(self, server: FastMCP[Any], settings: Settings, installed: Installed | None):
        super().__init__()
        check_names(settings)
        self._server = server
        self._settings = settings
        self._installed = installed
        runtime = installed.runtime if installed else None
        shared = shared_by(len(settings.upstreams), runtime.pools if runtime else Pools())
        self._sources = [
            UpstreamCatalog(name, settings, runtime, shared) for name in settings.upstreams
        ]
        self._by_prefix = sorted(self._sources, key=lambda source: -len(source.prefix))
        for source in self._sources:
            source.owns = partial(self._owns, source)
            source.on_change = self._changed
        self._read_snapshots(settings)
        if installed:
            installed.lifecycle.watched += [settings.snapshot_path(n) for n in settings.upstreams]
            installed.lifecycle.preparers.append(self._prepare)
            return
        for source in self._sources:
            if source.snapshot is None and not source.config.pin:
                message = (
                    f"there is no {shown(settings.snapshot_path(source.name))}, so the tools of "
                    f'"{source.name}" are unknown here; write it with `relayauth snapshot`'
                )
                key = ("upstreams", source.name)
                logger.warning("%s", settings.finding(key, message, warning=True))

    @asynccontextmanager
    async def lifespan(self) -> AsyncIterator[None]:
        """Ask the upstreams for their lists at start-up, and close their sessions at the end.

        An upstream that is down does not keep the server from starting.
        """
        try:
            views = [
                (source, source.view(None))
                for source in self._sources
                if source.connections and not source.connections.service_headers.needs_a_caller
            ]
            for source, view in views:
                await source.settled(view, _START_SECONDS)
            yield
        finally:
            await asyncio.shield(asyncio.gather(*(source.close() for source in self._sources)))

    @property
    def connections(self) -> list[Connections]:
        return [source.connections for source in self._sources if source.connections]

    @property
    def are_alone(self) -> bool:
        """Whether the server has nothing else, so that a look-up need ask no other provider."""
        server = self._server
        return server.providers == [server.local_provider, self] and not has_own_components(server)

    def may_own(self, name: str) -> bool:
        """Whether a tool or prompt of this name could be an upstream's."""
        return self._owner(name) is not None

    def follow_lists(self) -> None:
        """Fetch any stale lists of the upstreams that need no caller, so that changes are heard.

        This is for a client that only listens, and so would never cause a session to be opened.
        """
        for source in self._sources:
            if source.connections and not source.connections.service_headers.needs_a_caller:
                source.view(None)

    async def outage(self, name: str) -> UpstreamError | None:
        """Return the outage that keeps us from saying whether a tool of this name exists, if any.

        The answer is the same for every name with the upstream's prefix.
        """
        source = self._owner(name)
        if not (source and source.connections) or source.snapshot is not None:
            return None
        if (view := _callers_view(source)) is None:
            return None
        # If a local tool has this prefix, its "unknown" among "unavailable" would reveal it.
        if view.offer is not None or source in map(self._owner, (await self._taken("tools")).names):
            return None
        failure = view.failure or too_slow(source.connections.label, source.config.timeout)
        return UpstreamError(str(failure))

    def cautions(self) -> list[Finding]:
        found, settings = [], self._settings
        for source in self._sources:
            key, path = ("upstreams", source.name), shown(settings.snapshot_path(source.name))
            if source.config.pin and source.snapshot is None:
                text = f"pin needs {path}; write it with `relayauth snapshot`"
                found.append(settings.finding((*key, "pin"), text))
            names = (name for kind, name in source.baseline if kind == "tool")
            if long := sorted(name for name in names if len(name) > _LONGEST_NAME):
                text = f"many model APIs refuse a tool's name of over {_LONGEST_NAME} characters"
                cure = (
                    "; give the upstream a shorter name, or prefix: false" if source.prefix else ""
                )
                found.append(
                    settings.finding(key, f"{text}: {', '.join(long)}{cure}", warning=True)
                )
            if source.prefix and (apps := _tools_for_apps(source.baseline)):
                text = (
                    "an MCP App calls its tools by the names that the upstream gives them, and "
                    f"those are unknown here; set prefix: false for the App of {', '.join(apps)}"
                )
                found.append(settings.finding(key, text, warning=True))
        return found

    def unlisted(self) -> list[str]:
        unknown = (source.name for source in self._sources if source.snapshot is None)
        return [f'the upstream "{name}" has no snapshot' for name in unknown]

    async def get_tasks(self) -> Sequence[Any]:
        return []

    async def _list_tools(self) -> Sequence[Any]:
        return await self._list("tool", await self._taken("tools"))

    async def _list_prompts(self) -> Sequence[Any]:
        return await self._list("prompt", await self._taken("prompts"))

    async def _list_resources(self) -> Sequence[Any]:
        return await self._list("resource", await self._taken(*_RESOURCES))

    async def _list_resource_templates(self) -> Sequence[Any]:
        return await self._list("template", await self._taken(*_RESOURCES))

    async def _get_tool(self, name: str, version: VersionSpec | None = None) -> Any:
        return await self.named("tool", name)

    async def _get_prompt(self, name: str, version: VersionSpec | None = None) -> Any:
        return await self.named("prompt", name)

    async def _get_resource(self, uri: str, version: VersionSpec | None = None) -> Any:
        offers, taken = await self._offers(fresh=False), await self._taken(*_RESOURCES)
        found = (offer.get(("resource", uri)) for offer in offers)
        return next(
            (resource for resource in found if resource and not taken.covers(resource)), None
        )

    async def _get_resource_template(self, uri: str, version: VersionSpec | None = None) -> Any:
        offers, taken = await self._offers(fresh=False), await self._taken(*_RESOURCES)
        served = [component for offer in offers for component in offer.values()]
        templates = [
            component
            for component in served
            if isinstance(component, UpstreamTemplate) and not taken.covers(component)
        ]

        def first_for(address: str) -> UpstreamTemplate | None:
            return next(
                (template for template in templates if template.matches(address) is not None), None
            )

        if (found := first_for(uri)) and (sent := found.expand(found.matches(uri) or {})) != uri:
            # Spelt as the upstream will get it, it must not be something with policies of its own.
            is_listed = any(("resource", sent) in offer for offer in offers)
            return None if is_listed or first_for(sent) is not found else found
        return found

    async def named(self, kind: str, name: str) -> Remote | None:
        """Find the upstream's tool or prompt with this name.

        How long that waits depends on the prefix alone, so timing does not reveal a hidden tool.
        """
        if (source := self._owner(name)) is None:
            return None
        if (view := _callers_view(source)) is None:
            return source.baseline.get((kind, name))
        is_pinned = source.config.pin and kind == "tool"  # a renewed list may show a change
        if is_pinned or (view.offer is None and source.snapshot is None):
            await source.settled(view, source.config.timeout)
        elif view.is_new:
            await source.settled(view, _LIST_SECONDS)
        return source.served(view).get((kind, name))

    async def _list(self, kind: str, taken: _Taken) -> list[Remote]:
        found: dict[str, Remote] = {}
        for offer in await self._offers(fresh=True):
            for (its_kind, address), component in offer.items():
                if its_kind == kind and not taken.covers(component):
                    found.setdefault(address, component)  # of two with one URI, the first is served
        return list(found.values())

    async def _offers(self, *, fresh: bool) -> list[Offer]:
        views = [(source, view) for source in self._sources if (view := _callers_view(source))]
        if not views:
            return [source.baseline for source in self._sources]
        for source, view in views:
            if view.failure is None and (fresh or view.is_new):
                await source.settled(view, _LIST_SECONDS)
        return [source.served(view) for source, view in views]

    async def _taken(self, *kinds: str) -> _Taken:
        earlier = self._server.providers[: self._server.providers.index(self)]
        lists = [getattr(provider, f"list_{kind}")() for provider in earlier for kind in kinds]
        answers = await asyncio.gather(*lists, return_exceptions=True)
        own = [c for answer in answers if not isinstance(answer, BaseException) for c in answer]
        templates = [component for component in own if isinstance(component, ResourceTemplate)]
        return _Taken({component.name for component in own}, set(map(address_of, own)), templates)

    def _owner(self, name: str) -> UpstreamCatalog | None:
        return next((source for source in self._by_prefix if name.startswith(source.prefix)), None)

    def _owns(self, source: UpstreamCatalog, name: str) -> bool:
        return self._owner(name) is source

    async def _changed(self, components: list[Remote]) -> None:
        if self._installed and (version := self._installed.runtime.version):
            async for component in paced(components):  # a misfit is reported now
                operation = await self._installed.runtime.inventory.operation(component)
                version.engine.actions(operation).of(None)
            await self._installed.lifecycle.announce_changed_lists()

    async def _prepare(self, settings: Settings) -> Callable[[], None]:
        before = [source.snapshot for source in self._sources]
        self._read_snapshots(settings)
        return partial(self._set_snapshots, before)

    def _read_snapshots(self, settings: Settings) -> None:
        found = [
            (source, read_snapshot(settings.snapshot_path(source.name))) for source in self._sources
        ]
        self._set_snapshots(
            [source.offer_of(listing) if listing else None for source, listing in found]
        )

    def _set_snapshots(self, offers: list[Offer | None]) -> None:
        for source, offer in zip(self._sources, offers, strict=True):
            source.snapshot = offer


class Outages(Transform):
    """Keeps an upstream that has never answered from looking like missing tools.

    A transform, because FastMCP takes a provider's error for "no such tool".
    """

    def __init__(self, upstreams: Upstreams) -> None:
        self._upstreams = upstreams

    async def get_tool(
        self, name: str, call_next: Any, *, version: VersionSpec | None = None
    ) -> Tool | None:
        tool: Tool | None = await call_next(name, version=version)
        if tool is None and (outage := await self._upstreams.outage(name)):
            if get_context().request_context:  # else it is AuthZEN that asks, and nobody has called
                current_request().record_call(tool=name[:128], outcome="error", detail=str(outage))
            raise outage
        return tool


def _tools_for_apps(offer: Offer) -> list[str]:
    """Return the names of the tools that belong to an MCP App.

    Those are the tools with any `_meta`, since only what Apps need is kept of an upstream's.
    """
    return sorted(name for (kind, name), tool in offer.items() if kind == "tool" and tool.meta)


def _callers_view(source: UpstreamCatalog) -> View | None:
    """Return the present caller's view of an upstream, or None outside of a request."""
    request = authenticated.get()
    return source.view(request.subject, abilities_of(request.session)) if request else None
