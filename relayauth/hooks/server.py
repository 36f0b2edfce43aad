"""Hooks into the private parts of a FastMCP server."""

import re
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial, wraps
from typing import Any

import fastmcp
from fastmcp import FastMCP
from fastmcp.resources.base import Resource
from fastmcp.resources.template import ResourceTemplate
from fastmcp.server.middleware import authorization
from fastmcp.tools.base import Tool
from fastmcp.utilities.tasks import TASKS_EXTENSION_ID
from fastmcp.utilities.versions import VersionSpec
from mcp.server.lowlevel import Server as SdkServer
from mcp.server.request_state import RequestStateBoundary

Server = FastMCP[Any]

RELEASE = tuple(int(part) for part in re.findall(r"\d+", fastmcp.__version__)[:3])

_LOOK_UPS = {"get_tool": "tool", "get_prompt": "prompt", "get_resource_template": "template"}


def sdk_server(server: Server) -> SdkServer[Any]:
    """The MCP SDK's low-level server inside a FastMCP server.

    FastMCP offers no way to add a request handler, or to ask whether there is one.
    """
    return server._mcp_server


def intercept_messages(
    server: Server, first: Any, request_state: Callable[[Any], Any], *last: Any
) -> None:
    """Put `first` before the SDK's middleware and `last` after it, so that every message is seen.

    FastMCP's own middleware never sees completions, subscriptions or unknown methods.

    `request_state` makes what replaces the SDK's sealing of that state, from the server's settings.
    """
    low, ours = sdk_server(server), request_state(server._request_state_security)
    (theirs,) = (
        middleware for middleware in low.middleware if isinstance(middleware, RequestStateBoundary)
    )
    low.middleware = [
        first,
        *(ours if middleware is theirs else middleware for middleware in low.middleware),
        *last,
    ]


def join_lifespan(server: Server, ours: Callable[[], AbstractAsyncContextManager[None]]) -> None:
    """Have the server enter `ours` once it has started, and leave it before it stops.

    `lifespan=` is given only at construction, and runs before the providers have started.
    """
    own = server._lifespan_manager

    @asynccontextmanager
    async def both() -> AsyncIterator[None]:
        async with own(), ours():
            yield

    vars(server)["_lifespan_manager"] = both


def lifespan_of(server: Server) -> Any:
    """What was given as `lifespan=`, or FastMCP's default."""
    return server._lifespan


def started(server: Server) -> AbstractAsyncContextManager[None]:
    """A context in which the server's lifespan runs.

    The public `lifespan_context` does this, but not in early 4.2 releases.
    """
    return server._lifespan_manager()


def intercept_look_ups(server: Server, known: Callable[..., Any]) -> None:
    """Have the server ask `known` before it looks up a tool, a prompt or a template.

    Middleware cannot say which component is to run: FastMCP looks it up again by name.

    `known(server, kind, address, version)` gives that component, or None to let FastMCP look.
    """

    def asking_first(look_up: Callable[..., Awaitable[Any]], kind: str) -> Any:
        async def get(*args: Any, **kwargs: Any) -> Any:
            version = args[1] if args[1:] else kwargs.get("version")
            found = known(server, kind, args[0], version) if args else None
            return found or await look_up(*args, **kwargs)

        return get

    for name, kind in _LOOK_UPS.items():
        if name not in vars(server):
            setattr(server, name, asking_first(getattr(server, name), kind))


def intercept_runs(
    server: Server,
    before: Callable[[Server, str, Any, Callable[..., Awaitable[Any]]], Awaitable[Any]],
    only: Callable[[Server, Any], Any],
) -> None:
    """Intercept the calls that skip middleware, and let one middleware stand in for the chain.

    No middleware sees a call with `run_middleware=False`, and the chain cannot be run in part.

    `before(server, address, arguments, run)` stands in for each such call. `only(server, context)`
    may give one middleware to run in place of the whole chain.
    """
    if "_run_middleware" in vars(server):
        return
    whole_chain = server._run_middleware

    def run_middleware(context: Any, call_next: Any, **options: Any) -> Any:
        alone = only(server, context)
        return alone(context, call_next) if alone else whole_chain(context, call_next, **options)

    def guarded(use: Callable[..., Awaitable[Any]]) -> Any:
        @wraps(use)
        async def run(*args: Any, run_middleware: bool = True, **kwargs: Any) -> Any:
            if run_middleware:
                return await use(*args, **kwargs)
            address = args[0] if args else kwargs.get("name", kwargs.get("uri"))
            arguments = args[1] if args[1:] else kwargs.get("arguments")
            return await before(server, str(address), arguments, partial(use, *args, **kwargs))

        return run

    vars(server)["_run_middleware"] = run_middleware
    for name in ("call_tool", "read_resource", "render_prompt"):
        setattr(server, name, guarded(getattr(server, name)))


def run_tasks_in_line(server: Server, when: Callable[[], bool]) -> None:
    """Have calls bypass the tasks extension, and so run at once, whenever `when()` is true.

    The tasks extension would queue a call for a worker, which no middleware sees.
    """
    if "_compose_tool_call_interceptors" in vars(server):
        return
    compose = server._compose_tool_call_interceptors

    def compose_without_tasks(call_next: Any) -> Any:
        if TASKS_EXTENSION_ID not in (registered := server._extensions) or not when():
            return compose(call_next)
        server._extensions = {
            id_: registered[id_] for id_ in registered if id_ != TASKS_EXTENSION_ID
        }
        try:
            return compose(call_next)
        finally:
            server._extensions = registered

    vars(server)["_compose_tool_call_interceptors"] = compose_without_tasks


def hide_header_schemas(server: Server, is_visible: Callable[[str], bool]) -> None:
    """Keep from the SDK the input schema of any tool for which `is_visible` is false.

    The SDK checks `x-mcp-header` arguments before any middleware, which shows a hidden tool.
    """
    low = sdk_server(server)
    if (own := low.get_tool_input_schema) is not None:
        low.get_tool_input_schema = lambda name: own(name) if is_visible(name) else None


def ask_a_lone_provider_directly(server: Server) -> None:
    """Have a server with only its local provider ask that one directly for a tool.

    This is only for speed: FastMCP starts a task group to find a tool even among one provider.
    """
    among_all, local = server._get_tool, server.local_provider

    async def get_tool(name: str, version: VersionSpec | None = None) -> Tool | None:
        if len(server.providers) == 1 and server.providers[0] is local and not local.transforms:
            tool = await local.get_tool(name, version)
            if tool is None or tool.auth is None:
                return tool
        return await among_all(name, version)

    vars(server)["_get_tool"] = get_tool


def requested_version(meta: Any) -> VersionSpec | None:
    """The version of a component that a request's `_meta` asks for.

    FastMCP's own code reads it, so that we judge the version that FastMCP will run.
    """
    return authorization._requested_version(meta)


async def find_resource(
    server: Server, uri: str, version: VersionSpec | None
) -> tuple[Resource | None, bool]:
    """The resource to read at this URI, if any, and whether a resource exists there at all.

    `get_resource` does not say the latter, and where one exists FastMCP reads no template.
    """
    return await server._lookup_resource(uri, version)


async def canonical_uri(server: Server, uri: str, version: VersionSpec | None = None) -> str:
    """The URI that a read of this one comes to. Before 4.2.7, a URI is read as it is spelt."""
    return await server._canonical_resource_uri(uri, version) if RELEASE >= (4, 2, 7) else uri


def respell_uris(server: Server, respelt: Callable[[Any, dict[str, Any]], str | None]) -> None:
    """Let `respelt` say which URI a template's values make, where it gives an answer.

    FastMCP reads the URI that a template's values make, but knows only its own operators.
    """
    if RELEASE < (4, 2, 7):
        return
    usual = server._respelled_target

    def target(uri: str, template: Any, values: dict[str, Any]) -> str | None:
        if (own := respelt(template, values)) is None:
            return usual(uri, template, values)
        return None if own == uri else own

    vars(server)["_respelled_target"] = target


def passes_screening(server: Server, template: ResourceTemplate, uri: str) -> bool:
    """Whether FastMCP would let a template be read at this URI: no `..`, no absolute path."""
    security, values = template.resolve_security(server._resource_security), template.matches(uri)
    if values is None:
        return False
    if screened := getattr(template, "security_values", None):  # early releases screen the values
        values = screened(uri, values)
    return security is None or security.validate(values) is None


def has_extensions(server: Server) -> bool:
    """Whether the server has an extension, which may intercept any call of a tool."""
    return bool(server._extensions)


async def completion_target(server: Server, kind: str, name: str) -> Any:
    """The prompt or template that FastMCP would complete for."""
    return await server._completion_target(kind, name)


def completion_handler(server: Server) -> Any:
    """The server's handler of completions, if it has one.

    The public interface can set a handler, but cannot read the one that it replaces.
    """
    return server._completion_handler


def custom_routes(server: Server) -> list[Any]:
    """The server's custom HTTP routes, with those of mounted servers.

    The public interface shows them only once the app is built.
    """
    return server._get_additional_http_routes()


def has_own_components(server: Server) -> bool:
    """Whether any component is registered on the server itself.

    The public lists are async, and slow for a question that each call asks.
    """
    return bool(server.local_provider._components)


def own_tool_names(server: Server) -> set[str]:
    """The names of the tools that are registered on the server itself.

    The public list is async, and `protect` is not.
    """
    return {c.name for c in server.local_provider._components.values() if isinstance(c, Tool)}


def behind_mount(mounted: Any) -> tuple[Server, str]:
    """The mounted server, and the name, URI or template that a component has there."""
    names = ("_original_uri_template", "_original_uri", "_original_name")
    return mounted._server, next(getattr(mounted, name) for name in names if hasattr(mounted, name))
