"""Whether each hook is there in the installed libraries, and takes hold."""

import asyncio
import pkgutil
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from functools import cache
from importlib.metadata import version
from typing import Any

from fastmcp import Client, FastMCP
from fastmcp.server.transforms.catalog import CatalogTransform

from relayauth.errors import RelayAuthError
from relayauth.hooks import server as hooks
from relayauth.hooks import sessions, tools

_NAMES = [
    *(
        f"fastmcp:FastMCP._{name}"
        for name in (
            *("lifespan_manager", "get_tool", "lookup_resource", "completion_target"),
            "get_additional_http_routes",
        )
    ),
    "fastmcp.server.context:_get_client_log_level",
    "fastmcp.server.middleware.authorization:_requested_version",
    "fastmcp.tools.function_tool:_wrap_body_errors",
    "mcp.client._input_required:run_input_required_driver",
    "mcp.client._probe:negotiate_auto",
    # Overridden by our subclasses, here and in the gateway.
    "fastmcp.tools.function_tool:FunctionTool._execute",
    "fastmcp.resources.template:ResourceTemplate._read",
    *(
        f"fastmcp.server.providers.base:Provider.{method}"
        for kind in ("tool", "prompt", "resource", "resource_template")
        for method in (f"_get_{kind}", f"_list_{kind}s")
    ),
]
_MUST_RUN = ("join_lifespan", "intercept_messages", "intercept_look_ups", "collecting_returned")


@cache
def check_hooks() -> None:
    """Raises RelayAuthError, since a hook that does nothing could let a request go unjudged."""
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
        raise _unsupported(f"the hook {idle[0]} has no effect", "fastmcp", "mcp")


def _unsupported(why: str, *libraries: str) -> RelayAuthError:
    installed = " and ".join(f"{name} {version(name)}" for name in libraries)
    cure = "install versions that relayauth's requirements allow"
    return RelayAuthError(f"relayauth cannot protect a server with {installed}: {why}; {cure}")


async def _try_on_a_server() -> set[str]:
    """Use each hook on a scratch server, make one call, and say which hooks ran."""
    server, child, ran, returned = FastMCP("relayauth"), FastMCP(), set[str](), list[Any]()
    child.tool(lambda: "done", name="probe")
    child.resource("probe://one", name="one")(lambda: "")
    child.resource("probe://{any}", name="any")(lambda any: "")
    server.mount(child)

    @asynccontextmanager
    async def lifespan() -> AsyncIterator[None]:
        ran.add("join_lifespan")
        yield

    async def on_message(context: Any, call_next: Any) -> Any:
        sessions.connection_of(context.session)
        ran.add("intercept_messages")
        with tools.collecting_returned(returned):
            return await call_next(context)

    hooks.join_lifespan(server, lifespan)
    hooks.intercept_messages(server, on_message, lambda _security: lambda ctx, go_on: go_on(ctx))
    hooks.intercept_look_ups(server, lambda *_: ran.add("intercept_look_ups"))
    hooks.hide_header_schemas(server, bool)
    hooks.completion_handler(server)
    hooks.own_tool_names(child)
    async with Client(server) as client:
        sessions.mirror_headers(client.session, "probe", {})
        await client.call_tool("probe")
    with hooks.bypassed(CatalogTransform()):
        for listed in (server.list_tools, server.list_resources, server.list_resource_templates):
            hooks.behind_mount((await listed())[0])
    return ran | ({"collecting_returned"} if "done" in returned else set())
