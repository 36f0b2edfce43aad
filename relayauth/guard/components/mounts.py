"""A mounted server's own inner calls, which its parent's middleware never sees."""

from contextlib import suppress
from typing import Any

from fastmcp import FastMCP
from fastmcp.exceptions import NotFoundError
from fastmcp.resources.template import ResourceTemplate, forward_uri
from fastmcp.server.middleware import CallNext, Middleware, MiddlewareContext

from relayauth.access import layers
from relayauth.config.settings import Kind
from relayauth.guard.arguments.authorized import (
    USES,
    address_in,
    authorized_call,
    authorized_component,
)
from relayauth.guard.components.kinds import Component, address_of, kind_of
from relayauth.guard.components.paths import CallPath
from relayauth.guard.messages.lists import LISTS
from relayauth.guard.request import authenticated
from relayauth.guard.runtime import Runtime
from relayauth.hooks.server import intercept_look_ups, requested_version


def watch_children(runtime: Runtime, path: CallPath) -> None:
    for hop in path.hops[1:]:
        child = hop.server
        intercept_look_ups(child, authorized_component)
        ours = (m for m in child.middleware if isinstance(m, _InnerCalls) and m.runtime is runtime)
        if next(ours, None) is None:
            child.middleware.insert(0, _InnerCalls(runtime, child))


class _InnerCalls(Middleware):
    """Makes such a call again through the protected server, under the name that it has there."""

    def __init__(self, runtime: Runtime, child: FastMCP[Any]) -> None:
        self.runtime = runtime
        self._child = child

    async def __call__(self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]) -> Any:
        authorized = authorized_call.get()
        if authorized is None or authorized.hops[0].server is not self.runtime.server:
            return await call_next(context)
        if context.method in LISTS:
            exposed = await self._exposed()
            return [one for one in await call_next(context) if one.key in exposed]
        if (kind := USES.get(context.method)) is None:
            return await call_next(context)
        address = address_in(context.message)
        for index, hop in enumerate(authorized.hops):
            is_the_judged_call = hop.server is self._child and hop.address == address
            if is_the_judged_call and index not in authorized.entered:
                authorized.entered.add(index)
                return await call_next(context)
        with suppress(NotFoundError):  # its text has the outer name, which shows that there is one
            return await self._through_the_parent(kind, address, context.message)
        raise NotFoundError(f"Unknown {kind}: {address!r}")

    async def _through_the_parent(self, kind: Kind, address: str, message: Any) -> Any:
        server, version = self.runtime.server, requested_version(message.meta)
        pairs = [pair for pair in (await self._exposed()).values() if kind_of(pair[0]) == kind]
        for inner, outer in sorted(pairs, key=lambda pair: isinstance(pair[0], ResourceTemplate)):
            if (
                isinstance(inner, ResourceTemplate)
                and (found := inner.matches(address)) is not None
            ):
                uri = forward_uri(address_of(outer), found, address)
                return await server.read_resource(uri, version=version)
            if address_of(inner) == address and kind == "resource":
                return await server.read_resource(address_of(outer), version=version)
            if address_of(inner) == address:
                use = server.call_tool if kind == "tool" else server.render_prompt
                return await use(outer.name, message.arguments, version=version)
        raise NotFoundError

    async def _exposed(self) -> dict[str, tuple[Component, Component]]:
        """The child's components that the caller can see, each with the one that exposes it."""
        runtime, request, found = self.runtime, authenticated.get(), {}
        outside = authorized_call.set(None)
        try:
            for outer, operation, path in await runtime.catalog.components():
                if request and layers.sees(request.principal, operation):
                    for hop in path.hops:
                        if hop.server is self._child:
                            found[hop.component.key] = (hop.component, outer)
        finally:
            authorized_call.reset(outside)
        return found
