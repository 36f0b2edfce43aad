"""Calls that never come by the protected server's middleware, and are judged all the same.

A mounted server's tool may call that server's other tools. And any tool may call another with
`run_middleware=False`.

A hop is one server on the way from the protected one, through mounts, to the component. The judged
call passes its hops in order, and `AuthorizedCall.position` counts them. Say `report` in a mounted
server calls `total`. The call of `report` arrives at the hop that is due, and runs. The call of
`total` arrives when no hop is due, so it is made again through the protected server, as `ns_total`,
and judged there.
"""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, NamedTuple

from fastmcp import FastMCP
from fastmcp.exceptions import NotFoundError
from fastmcp.resources.template import ResourceTemplate, forward_uri
from fastmcp.server.middleware import CallNext, Middleware, MiddlewareContext

from relayauth.access import layers
from relayauth.components.argument_names import under_outer_names
from relayauth.components.inventory import Entry
from relayauth.components.kinds import Component, address_of
from relayauth.components.offers import LOOK_UPS
from relayauth.components.paths import CallPath
from relayauth.guard.arguments.authorized import (
    USES,
    ChangedError,
    address_in,
    authorized_call,
    authorized_component,
)
from relayauth.guard.messages.lists import LISTS
from relayauth.guard.messages.tidying import undecided_call
from relayauth.guard.request import authenticated
from relayauth.guard.results.layouts import with_its_origin
from relayauth.guard.results.made_for import marked_for
from relayauth.guard.runtime import Runtime
from relayauth.hooks import server as hooks

_skips_middleware_until: ContextVar[FastMCP[Any] | None] = ContextVar(
    "relayauth.bare", default=None
)
"""The server on which a tool has made a call with `run_middleware=False`. Until the call is back
there, only our own middleware runs."""


def watch(server: FastMCP[Any]) -> None:
    """Intercept a server's look-ups and runs, so that only judged calls run.

    This is done for the protected server, and for each server that is mounted in it.
    """
    hooks.intercept_look_ups(server, authorized_component)
    hooks.intercept_runs(server, _before_a_run, _only_ours)
    # A worker would have no Permit and no caller, and its result would leave unfiltered.
    hooks.run_tasks_in_line(server, when=lambda: authenticated.get() is not None)


def watch_children(runtime: Runtime, path: CallPath) -> None:
    if len(path.layers) == 1:
        return
    for child in (hop.server for hop in path.all_hops() if hop.server is not runtime.server):
        if _ours(child, runtime.server) is None:
            watch(child)
            child.middleware.insert(0, _InnerCalls(runtime, child))


async def _before_a_run(
    server: FastMCP[Any], address: str, arguments: Any, run: Callable[..., Awaitable[Any]]
) -> Any:
    """Run a component if its call was judged, or else send the call to the guard first.

    FastMCP runs a component only through here, whether or not its middleware came first.
    """
    authorized = authorized_call.get()
    if (root := _root_of_the_call()) is None:  # the server's own code acts outside of any call
        return await run(run_middleware=False)
    is_bare = _skips_middleware_until.get() is server
    if (
        authorized
        and authorized.is_next_hop(server, address)
        and authorized.has_kept(arguments or {})
    ):
        passed = authorized_call.set(authorized.one_hop_on())
        bare = _skips_middleware_until.set(None) if is_bare else None
        try:
            result = await _marking(run)
            is_innermost = authorized.position + 1 == len(authorized.hops)
            return with_its_origin(result) if is_innermost else result
        finally:
            authorized_call.reset(passed)
            if bare:
                _skips_middleware_until.reset(bare)
    if is_bare:
        raise ChangedError("The request changed after it was authorized")
    if _ours(server, root) is None:  # it belongs to another protected server
        return await run(run_middleware=False)
    bare = _skips_middleware_until.set(server)
    try:
        return await run(run_middleware=True)
    finally:
        _skips_middleware_until.reset(bare)


async def _marking(run: Callable[..., Awaitable[Any]]) -> Any:
    request = authenticated.get()
    before = request.inner_requests if request else 0
    result = await run(run_middleware=False)
    has_asked = request is not None and request.inner_requests > before
    return marked_for(result, request.principal) if request and has_asked else result


def skips_middleware() -> bool:
    """Whether the present call was made with `run_middleware=False`."""
    return _skips_middleware_until.get() is not None


def _root_of_the_call() -> FastMCP[Any] | None:
    """Return the protected server while its middleware or a component runs for a caller's call."""
    call = authorized_call.get() or undecided_call.get()
    return call.root if call else None


def _only_ours(server: FastMCP[Any], context: MiddlewareContext[Any]) -> Middleware | None:
    """Return the one middleware to run in place of the server's whole chain, if any."""
    if _skips_middleware_until.get() is None or context.method not in USES:
        return None
    return _ours(server, root) if (root := _root_of_the_call()) else None


def _ours(server: FastMCP[Any], root: FastMCP[Any]) -> Middleware | None:
    if server is root:
        return server.middleware[0]
    watching = (
        middleware for middleware in server.middleware if isinstance(middleware, _InnerCalls)
    )
    return next((middleware for middleware in watching if middleware.runtime.server is root), None)


class _Exposure(NamedTuple):
    """A mounted server's component, and the entry under which the protected server offers it."""

    inner: Component
    outer: Entry
    wrappers: int
    """How many wrappers lie between the two."""


class _InnerCalls(Middleware):
    """Middleware in a mounted server that has the server's calls to itself judged.

    It makes each such call again through the protected server, under the name that it has there.
    """

    def __init__(self, runtime: Runtime, child: FastMCP[Any]) -> None:
        self.runtime = runtime
        self._child = child

    async def __call__(self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]) -> Any:
        authorized = authorized_call.get()
        if _root_of_the_call() is not self.runtime.server:
            return await call_next(context)
        if context.method in LISTS:
            if request := authenticated.get():
                request.inner_requests += 1
            keys = {
                exposure.inner.key for exposure in self._visible(await self._exposures([*LOOK_UPS]))
            }
            return [listed for listed in await call_next(context) if listed.key in keys]
        if (kind := USES.get(context.method)) is None:
            return await call_next(context)
        address = address_in(context.message)
        is_judged = authorized and authorized.is_next_hop(self._child, address)
        comes_from_a_wrapper = authorized and authorized.is_forwarded and authorized.position == 1
        if is_judged and not comes_from_a_wrapper:
            return await call_next(context)
        exposures = await self._exposures([name for name in LOOK_UPS if kind in name])
        if is_judged:  # a `transform_fn` forwards to it. If it is served as itself, it is judged so
            exposures = [way for way in exposures if address_of(way.inner) == address]
            exposures = [way for way in exposures if not way.wrappers and way.outer.path.is_enabled]
            if not exposures:
                return await call_next(context)
        with suppress(NotFoundError):  # its text has the outer name, which shows that there is one
            return await self._through_the_parent(
                self._visible(exposures), address, context.message
            )
        raise NotFoundError(f"Unknown {kind}: {address!r}")

    async def _through_the_parent(
        self, exposures: list[_Exposure], address: str, message: Any
    ) -> Any:
        server, version = self.runtime.server, hooks.requested_version(message.meta)
        for inner, (outer, operation, path), wrappers in sorted(exposures, key=_directness):
            if (
                isinstance(inner, ResourceTemplate)
                and (found := inner.matches(address)) is not None
            ):
                uri = forward_uri(address_of(outer), found, address)
                return await server.read_resource(uri, version=version)
            if address_of(inner) != address:
                continue
            if operation.kind == "resource":
                return await server.read_resource(address_of(outer), version=version)
            arguments = under_outer_names(path.wrappers[:wrappers], message.arguments or {})
            use = server.call_tool if operation.kind == "tool" else server.render_prompt
            return await use(operation.name, arguments, version=version)
        raise NotFoundError

    def _visible(self, exposures: list[_Exposure]) -> list[_Exposure]:
        if (request := authenticated.get()) is None:
            return []
        return [way for way in exposures if layers.sees(request.principal, way.outer.operation)]

    async def _exposures(self, listings: list[str]) -> list[_Exposure]:
        outside, waiting = authorized_call.set(None), undecided_call.set(None)
        try:
            survey = await self.runtime.inventory.survey(listings)
        finally:
            authorized_call.reset(outside)
            undecided_call.reset(waiting)
        found = []
        for entry in (*survey.duplicates, *survey.entries):
            for hop in entry.path.all_hops():
                if hop.server is self._child:
                    depth = next(
                        n for n, layer in enumerate(entry.path.layers) if layer is hop.component
                    )
                    outer = replace(entry.path, layers=entry.path.layers[:depth])
                    found.append(_Exposure(hop.component, entry, len(outer.wrappers)))
        return found


def _directness(exposure: _Exposure) -> tuple[bool, bool, int]:
    """Return the key that sorts exposures, the most direct first.

    Templates come last, because FastMCP reads a resource before a template that matches it.
    """
    is_a_template = isinstance(exposure.inner, ResourceTemplate)
    return is_a_template, not exposure.outer.path.is_enabled, exposure.wrappers
