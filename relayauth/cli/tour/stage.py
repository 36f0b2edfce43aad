"""An example served on loopback, and calls of it put into words."""

import asyncio
import os
import socket
import tempfile
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any, NamedTuple

import uvicorn
from fastmcp.client.client import CallToolResult
from fastmcp.client.elicitation import ElicitResult
from mcp import MCPError
from starlette.routing import BaseRoute

from relayauth.client import Approval, connect
from relayauth.config.load import load_settings
from relayauth.hooks.server import started
from relayauth.loading.server import protected_server


class Stage(NamedTuple):
    """An example that is being served on loopback."""

    url: str
    folder: Path
    """The folder that holds the state store and the audit log."""
    serving: asyncio.Task[None]


def example_config(name: str) -> Path:
    package = Path(__file__).parent.parent.parent
    root = package / "_bundled" if (package / "_bundled").is_dir() else package.parent
    return root / "examples" / name / "relayauth.yaml"


@asynccontextmanager
async def staged(
    prefix: str,
    config_in: Callable[[Path], Path],
    more_routes: Callable[[str], Sequence[BaseRoute]] = lambda _url: (),
) -> AsyncIterator[Stage]:
    """Serve an example on loopback for the length of the block.

    The example reads its URL and its data folder from two variables with that `prefix`.
    """
    with (
        tempfile.TemporaryDirectory() as folder,
        socket.create_server(("127.0.0.1", 0)) as listener,
    ):
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/mcp"
        os.environ.update({f"{prefix}_URL": url, f"{prefix}_DATA": folder})
        server, _ = protected_server(load_settings(config_in(Path(folder))))
        app = server.http_app()
        app.router.routes += more_routes(url)
        config = uvicorn.Config(app, log_level="error", timeout_graceful_shutdown=1)
        http = uvicorn.Server(config)
        async with started(server):
            serving = asyncio.create_task(http.serve([listener]))
            try:
                yield Stage(url, Path(folder), serving)
            finally:
                http.should_exit = True
                await serving


async def outcome_of(url: str, token: str, tool: str, arguments: dict[str, Any]) -> str:
    """Call a tool, and say in words what happened. The person declines whatever they are asked."""

    async def decline(*_question: object) -> ElicitResult[Any]:
        return ElicitResult(action="decline")

    async with connect(url, token, elicitation_handler=decline) as client:
        try:
            result = await client.call_tool(tool, arguments, raise_on_error=False)
        except MCPError as error:
            return f"HTTP {error.error.code}: {error.error.message}"
    return in_words(result)


def in_words(result: CallToolResult) -> str:
    text = " ".join(getattr(block, "text", "") for block in result.content)
    if approval := Approval.of(result):  # the rest of the text is advice for a model
        return f"{approval.status}: {' '.join(text.splitlines()[:2])}"
    return f"{'denied' if result.is_error else 'ran'}: {text}"
