"""Every hook that is put into a FastMCP server, in one place."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any

from fastmcp import FastMCP
from fastmcp.server.dependencies import get_http_request
from fastmcp.tools.base import Tool
from fastmcp.utilities.versions import VersionSpec
from mcp.server.request_state import RequestStateBoundary

from relayauth.config.settings import Settings
from relayauth.errors import ConfigError, RelayAuthError, quiet_if_uncaught
from relayauth.guard.admission import SCOPE_KEY
from relayauth.guard.approval import Seal, pin_look_ups, watch_results
from relayauth.guard.lifecycle import Lifecycle
from relayauth.guard.methods import Methods
from relayauth.guard.middleware import Guard
from relayauth.guard.mounts import watch_children
from relayauth.guard.request_state import SharedRequestState
from relayauth.guard.runtime import Runtime
from relayauth.guard.verifier import Verifier

_MARK = "_relayauth"


@dataclass(frozen=True)
class Installed:
    runtime: Runtime
    lifecycle: Lifecycle
    verifier: Verifier


def installed_on(server: FastMCP[Any]) -> Installed | None:
    return vars(server).get(_MARK)


def install(server: FastMCP[Any], settings: Settings, clock: Callable[[], float]) -> Installed:
    if server.auth is not None:
        what = (
            "is protected already" if isinstance(server.auth, Verifier) else "has auth= of its own"
        )
        raise RelayAuthError(
            f"the server {server.name} {what}; relayauth must be its only verifier"
        )
    runtime = Runtime(server, settings, clock)
    installed = Installed(runtime, Lifecycle(runtime), Verifier(runtime))
    server.auth = installed.verifier
    vars(server)[_MARK] = installed
    _add_middleware(server, installed)
    pin_look_ups(server)
    watch_results()
    _ask_a_lone_provider_directly(server)
    runtime.catalog.on_trail = partial(watch_children, runtime)
    _hide_header_schemas(server, runtime)
    _join_lifespan(server, installed.lifecycle)
    _serve_at_resource_path(server, settings)
    return installed


def _add_middleware(server: FastMCP[Any], installed: Installed) -> None:
    runtime = installed.runtime
    guard, seal = Guard(runtime), Seal()

    def keep_order() -> None:
        """A cache outside the guard would serve a result after access is withdrawn."""
        chain = server.middleware
        if not chain or chain[0] is not guard or chain[-1] is not seal:
            server.middleware = [
                guard,
                *(m for m in chain if m is not guard and m is not seal),
                seal,
            ]

    keep_order()
    low = server._mcp_server
    shared = SharedRequestState(runtime.store, server._request_state_security)
    low.middleware = [
        Methods(runtime, installed.lifecycle, keep_order),
        *(shared if isinstance(one, RequestStateBoundary) else one for one in low.middleware),
    ]


def _ask_a_lone_provider_directly(server: FastMCP[Any]) -> None:
    """FastMCP starts a task group to find a tool even among one provider, a fifth of a call's cost.

    Leaving that out pays for much of what the guard adds.
    """
    among_all = server._get_tool

    async def get_tool(name: str, version: VersionSpec | None = None) -> Tool | None:
        local = server._local_provider
        if len(server.providers) == 1 and server.providers[0] is local and not local.transforms:
            tool = await local.get_tool(name, version)
            if tool is None or tool.auth is None:
                return tool
        return await among_all(name, version)

    vars(server)["_get_tool"] = get_tool


def _hide_header_schemas(server: FastMCP[Any], runtime: Runtime) -> None:
    """The SDK checks `x-mcp-header` arguments before any middleware, which shows a hidden tool."""

    def schema_if_visible(name: str) -> dict[str, Any] | None:
        admission = get_http_request().scope.get(SCOPE_KEY)
        operation = runtime.catalog.latest_tool(name)
        if admission and operation:
            seen = admission.seat.standing.sees(admission.version.engine.action(operation))
            return server._get_tool_input_schema(name) if seen else None
        return None

    server._mcp_server.get_tool_input_schema = schema_if_visible


def _join_lifespan(server: FastMCP[Any], lifecycle: Lifecycle) -> None:
    """Policies are checked at start-up, not in `protect`, so that later tools are in the schema."""
    own = server._lifespan_manager

    @asynccontextmanager
    async def lifespan() -> AsyncIterator[None]:
        try:
            async with own(), lifecycle.running():
                yield
        except ConfigError:
            quiet_if_uncaught()
            raise

    vars(server)["_lifespan_manager"] = lifespan


def _serve_at_resource_path(server: FastMCP[Any], settings: Settings) -> None:
    build = server.http_app

    @wraps(build)
    def http_app(path: str | None = None, *args: Any, **kwargs: Any) -> Any:
        if kwargs.get("transport") == "sse":
            raise RelayAuthError('the SSE transport cannot be protected; use transport="http"')
        if kwargs.get("host_origin_protection") == "auto":
            # The Door checks Origin. FastMCP's default would turn away a reverse proxy's Host.
            kwargs["host_origin_protection"] = False
        return build(path or settings.mcp_path, *args, **kwargs)

    vars(server)["http_app"] = http_app
