"""Puts the guard into a FastMCP server."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, wraps
from pathlib import Path
from typing import Any, NoReturn

from fastmcp import FastMCP
from fastmcp.server.dependencies import get_http_request
from fastmcp.server.middleware import Middleware
from starlette.routing import Route

from relayauth.access import layers
from relayauth.config.settings import Settings
from relayauth.errors import RelayAuthError
from relayauth.guard.arguments.authorized import RefuseChanges
from relayauth.guard.http.bearer import Verifier, behind_bearer_auth
from relayauth.guard.lifecycle import Lifecycle
from relayauth.guard.messages.inner_calls import watch, watch_children
from relayauth.guard.messages.methods import Methods
from relayauth.guard.messages.middleware import Guard
from relayauth.guard.messages.request_state import SharedRequestState
from relayauth.guard.messages.shared_lists import SharedLists
from relayauth.guard.messages.tidying import with_checkpoints
from relayauth.guard.request import SCOPE_KEY
from relayauth.guard.runtime import Runtime
from relayauth.hooks import server as hooks
from relayauth.hooks.self_test import check_hooks

_MARK = "_relayauth"
_WITHHELD = "_relayauth_withheld"


@dataclass(frozen=True)
class Installed:
    """The parts that `install` has put into a protected server."""

    runtime: Runtime
    lifecycle: Lifecycle
    verifier: Verifier


def installed_on(server: FastMCP[Any]) -> Installed | None:
    return vars(server).get(_MARK)


def require_fastmcp(server: object) -> None:
    if not isinstance(server, FastMCP):
        kind = type(server)
        raise RelayAuthError(
            f"only a fastmcp.FastMCP can be protected, and this is a {kind.__name__} from "
            f"{kind.__module__.partition('.')[0]}. Build it with FastMCP, whose decorators are "
            "much like the MCP SDK's, or run it as it is behind the gateway, under upstreams"
        )


def withhold(server: FastMCP[Any], config: Path) -> None:
    """Mark a server that a review command imports, in place of `install`. It cannot then start."""
    _require_no_verifier(server)
    vars(server)[_WITHHELD] = config

    def refuse() -> NoReturn:
        raise RelayAuthError(
            f"the server {server.name} was imported for a review, and cannot serve"
        )

    hooks.join_lifespan(server, refuse)


def withheld_from(server: FastMCP[Any]) -> Path | None:
    """Return the config that a withheld server would have protected itself with, if any."""
    return vars(server).get(_WITHHELD)


def _require_no_verifier(server: FastMCP[Any]) -> None:
    require_fastmcp(server)
    is_ours = isinstance(server.auth, Verifier) or _WITHHELD in vars(server)
    if is_ours or server.auth is not None:
        what = "is protected already" if is_ours else "has auth= of its own"
        raise RelayAuthError(
            f"the server {server.name} {what}; relayauth must be its only verifier"
        )


def install(server: FastMCP[Any], settings: Settings, clock: Callable[[], float]) -> Installed:
    _require_no_verifier(server)
    check_hooks()
    runtime = Runtime(server, settings, clock)
    installed = vars(server)[_MARK] = Installed(runtime, Lifecycle(runtime), Verifier(runtime))
    server.auth = installed.verifier
    keep_order = _Order(runtime).keep
    keep_order()
    methods = Methods(runtime, installed.lifecycle, keep_order)
    request_state = partial(SharedRequestState, runtime.store)
    hooks.intercept_messages(server, methods, request_state, SharedLists(runtime))
    watch(server)
    hooks.ask_a_lone_provider_directly(server)
    hooks.hide_header_schemas(server, partial(_is_visible, runtime))
    # Policies are checked at start-up, not here, so that tools added later are in the schema.
    hooks.join_lifespan(server, installed.lifecycle.running)
    runtime.inventory.on_path = partial(watch_children, runtime)
    _serve_at_resource_path(server, settings)
    return installed


class _Order:
    """Keeps the Guard first and RefuseChanges last, whatever middleware is added later.

    A cache outside the guard would serve a result after access is withdrawn.
    """

    def __init__(self, runtime: Runtime) -> None:
        self._server = runtime.server
        self._first, self._last = Guard(runtime), RefuseChanges()
        self._kept: list[Middleware] = []

    def keep(self) -> None:
        if not self._kept or self._server.middleware != self._kept:
            ours = (self._first, self._last)
            others = [
                middleware for middleware in self._server.middleware if middleware not in ours
            ]
            self._kept = [self._first, *with_checkpoints(others), self._last]
            self._server.middleware = list(self._kept)


def _is_visible(runtime: Runtime, tool: str) -> bool:
    request, operation = (
        get_http_request().scope.get(SCOPE_KEY),
        runtime.inventory.latest_tool(tool),
    )
    return bool(request and operation and layers.sees(request.principal, operation))


def _serve_at_resource_path(server: FastMCP[Any], settings: Settings) -> None:
    build = server.http_app

    @wraps(build)
    def http_app(path: str | None = None, *args: Any, **kwargs: Any) -> Any:
        if kwargs.get("transport") == "sse":
            raise RelayAuthError('the SSE transport cannot be protected; use transport="http"')
        if kwargs.get("host_origin_protection") == "auto":
            # BearerAuth checks Origin. FastMCP's default would turn away a reverse proxy's Host.
            kwargs["host_origin_protection"] = False
        app = build(path or settings.mcp_path, *args, **kwargs)
        for route in app.routes:
            if isinstance(route, Route) and route.path == app.state.path:
                route.app = behind_bearer_auth(route.app)
        return app

    vars(server)["http_app"] = http_app
