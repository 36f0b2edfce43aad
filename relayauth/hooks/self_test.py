"""A test at start-up that each hook is there in the installed libraries, and takes hold."""

import asyncio
import pkgutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cache, partial
from importlib.metadata import version
from typing import Any

import httpx2
from fastmcp import Client, FastMCP
from fastmcp.client.transports import StreamableHttpTransport
from fastmcp.server.transforms import ToolTransform, Transform
from fastmcp.telemetry import suppress_fastmcp_telemetry
from fastmcp.tools.base import Tool, ToolResult
from starlette.routing import Route

from relayauth.errors import RelayAuthError
from relayauth.hooks import providers, sessions, tools
from relayauth.hooks import server as hooks

_NAMES = [
    "fastmcp:FastMCP._lookup_resource",
    "fastmcp:FastMCP._completion_target",
    "fastmcp:FastMCP._compose_tool_call_interceptors",
    "fastmcp:FastMCP._get_additional_http_routes",
    "fastmcp.server.context:_get_client_log_level",
    "fastmcp.server.middleware.authorization:_requested_version",
    "fastmcp.tools.function_tool:_wrap_body_errors",
    "mcp.server.connection:Connection.initialize_accepted",
    # Overridden by our subclasses, here and in the gateway.
    "fastmcp.tools.function_tool:FunctionTool._execute",
    "fastmcp.resources.template:ResourceTemplate._read",
    *(
        f"fastmcp.server.providers.base:Provider.{method}"
        for kind in ("tool", "prompt", "resource", "resource_template")
        for method in (f"_get_{kind}", f"_list_{kind}s")
    ),
]
_MUST_RUN = (
    *("lifespan", "messages", "request state", "header schemas", "returned", "ToolResult"),
    *("tool look-ups", "prompt look-ups", "template look-ups"),
    *("runs", "the middleware chain", "forwarding"),
)


@cache
def check_hooks() -> None:
    """Raise RelayAuthError unless every hook works with the installed FastMCP and MCP SDK.

    A hook that does nothing could let a request go unjudged.
    """
    for name in _NAMES:
        try:
            pkgutil.resolve_name(name)
        except (ImportError, AttributeError):
            library = "mcp" if name.startswith("mcp") else "fastmcp"
            raise _unsupported(f"{name} is missing", library) from None
    try:
        with ThreadPoolExecutor(1) as thread:  # an event loop may be running in this one
            ran = thread.submit(asyncio.run, _try_on_a_server()).result()
    except Exception as error:
        raise _unsupported(f"{type(error).__name__}: {error}", "fastmcp", "mcp") from error
    if idle := [name for name in _MUST_RUN if name not in ran]:
        raise _unsupported(f"the hook for {idle[0]} has no effect", "fastmcp", "mcp")


def _unsupported(why: str, *libraries: str) -> RelayAuthError:
    installed = " and ".join(f"{name} {version(name)}" for name in libraries)
    cure = "install versions that relayauth's requirements allow"
    return RelayAuthError(f"relayauth cannot protect a server with {installed}: {why}; {cure}")


async def _try_on_a_server() -> list[Any]:
    """Use each hook on a scratch server, make requests in this process, and list what ran."""
    server, child, ran = FastMCP("relayauth"), FastMCP(), tools.Collected()
    child.tool(lambda any: ToolResult("ToolResult").content and "returned", name="probe")
    child.prompt(lambda: "", name="probe")
    child.resource("probe://one", name="one")(lambda: "")
    child.resource("probe://any/{name}", name="any")(lambda name: "")
    server.mount(child)
    note: Any = ran.append

    def middleware(name: str) -> Any:
        async def noting(context: Any, call_next: Any) -> Any:
            ran.extend((name, sessions.connection_of(context.session)))
            sessions.request_channel(context.session)
            with tools.collecting_returned(ran):
                return await call_next(context)

        return noting

    hooks.join_lifespan(server, lambda: nullcontext(note("lifespan")))
    hooks.intercept_messages(server, middleware("messages"), lambda _: middleware("request state"))
    hooks.intercept_look_ups(server, lambda _, kind, *__: note(f"{kind} look-ups"))

    def before_a_run(_server: Any, _address: str, _arguments: Any, run: Any) -> Any:
        note("runs")
        return run(run_middleware=False)

    hooks.intercept_runs(server, before_a_run, lambda *_: note("the middleware chain"))
    hooks.hide_header_schemas(server, lambda _: bool(note("header schemas")))
    app = server.http_app("/mcp", host_origin_protection=False)
    http = partial(httpx2.AsyncClient, transport=httpx2.ASGITransport(app))
    transport = StreamableHttpTransport("http://self-test.invalid/mcp", httpx_client_factory=http)
    with suppress_fastmcp_telemetry():
        async with app.lifespan(app), Client(transport) as client:
            await client.call_tool("probe", {"any": 1})
            await client.get_prompt("probe")
            await client.read_resource(await hooks.canonical_uri(server, "probe://any/x"))
        for listed in (server.list_tools, server.list_resources, server.list_resource_templates):
            hooks.behind_mount((await listed())[0])
        await _try_a_wrapper(server, note)
        (template,) = await child.list_resource_templates()
        hooks.passes_screening(child, template, "probe://any/x")
        hooks.has_extensions(server)
        hooks.has_own_components(server)
        (route,) = (candidate for candidate in app.routes if isinstance(candidate, Route))
        sessions.keeping_alive(sessions.transport_behind(route).session_manager, None)
    return [*ran, hooks.completion_handler(server), hooks.own_tool_names(child)]


async def _try_a_wrapper(server: FastMCP[Any], note: Any) -> None:
    async def instead(_arguments: dict[str, Any]) -> ToolResult:
        note("forwarding")
        return ToolResult("")

    (mounted,) = await providers.before_transforms(server, "list_tools")
    inner = providers.with_note(mounted, "probe", True).model_copy()
    if providers.note_on(inner, "probe") and providers.wrapped_by(
        server.wrap_transform(Transform())
    ):
        providers.configs_of(ToolTransform({}))
        wrapper = providers.forwarding_to(
            Tool.from_tool(inner), providers.running_with(inner, instead)
        )
        await wrapper.run({"any": 1})
