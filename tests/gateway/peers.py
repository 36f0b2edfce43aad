"""Real services on loopback for the gateway to stand before. Each records what it is sent."""

import asyncio
import json
import socket
import sys
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import parse_qsl

from fastmcp import FastMCP
from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from tests.harness import MODERN, PERMIT_ALL, serving


@dataclass
class Seen:
    headers: dict
    raw: bytes
    port: int

    @property
    def body(self):
        return json.loads(self.raw)

    @property
    def form(self):
        return dict(parse_qsl(self.raw.decode()))


class Peer:
    """`build` makes the ASGI app, anew at each start. `status`, `refusal` and `stalled` break it."""

    def __init__(self, build, path="/mcp"):
        self.build, self.path, self.port = build, path, 0
        self.seen = []
        self.status = self.refusal = None
        self.stalled = None
        self.legacy_only = False
        self._stack = AsyncExitStack()

    async def start(self):
        self._app = self.build()
        listener = self._stack.enter_context(socket.create_server(("127.0.0.1", self.port)))
        self.port = listener.getsockname()[1]
        self.url = f"http://127.0.0.1:{self.port}{self.path}"
        await self._stack.enter_async_context(serving(self, listener))
        return self

    async def stop(self):
        self.resume()
        await self._stack.aclose()

    def stall(self):
        self.stalled = asyncio.Event()

    def resume(self):
        if self.stalled:
            self.stalled.set()

    def asked(self, method):
        return [one for one in self.seen if one.body.get("method") == method]

    async def __call__(self, scope, receive, send):
        if scope["type"] != "http" or scope["method"] != "POST":
            return await self._app(scope, receive, send)
        request = Request(scope, receive)
        self.seen.append(
            seen := Seen(dict(request.headers), await request.body(), request.client.port)
        )
        if self.stalled:
            await self.stalled.wait()
        if self.refusal and seen.body.get("method") == "tools/call":
            return await self.refusal(scope, receive, send)
        too_new = self.legacy_only and seen.headers.get("mcp-protocol-version") == MODERN
        if status := self.status or (400 if too_new else None):
            return await Response("no", status)(scope, receive, send)
        unread = [{"type": "http.request", "body": seen.raw}]

        async def replay():
            return unread.pop() if unread else await receive()

        return await self._app(scope, replay, send)


def answering(answer):
    """An ASGI app from an async function of the request, which gives JSON or a Response."""

    async def app(scope, receive, send):
        if scope["type"] == "http":
            reply = await answer(Request(scope, receive))
            await (reply if isinstance(reply, Response) else JSONResponse(reply))(
                scope, receive, send
            )

    return lambda: app


def wiki():
    server = FastMCP("wiki")

    @server.tool(tags={"safe"}, annotations={"readOnlyHint": True})
    def search(text: str, limit: int = 10, space: str | None = None) -> dict:
        return {"text": text, "limit": limit, "space": space}

    @server.tool
    def delete(page: str) -> str:
        return f"deleted {page}"

    return server


async def start_gateway(site, policies=PERMIT_ALL, **config):
    return await site.start(FastMCP("gateway", dereference_schemas=False), policies, **config)


def permit(*actions, when="true"):
    names = ", ".join(f'Action::"{action}"' for action in actions)
    return f"permit (principal, action in [{names}], resource) when {{ {when} }};\n"


def scripted(folder, **script):
    """The config of an upstream that lists this. Call it again to change what is listed."""
    (folder / "draft.json").write_text(json.dumps(script))
    (folder / "draft.json").replace(folder / "script.json")
    program = Path(__file__).with_name("scripted_upstream.py")
    return {"command": [sys.executable, str(program), str(folder / "script.json")]}


def tool(name, required=(), /, *, more=None, **properties):
    """A property is a JSON Schema, or a type's name."""
    typed = {key: {"type": one} if isinstance(one, str) else one for key, one in properties.items()}
    schema = {"type": "object", "properties": typed, "required": list(required)}
    return {"name": name, "inputSchema": schema, **(more or {})}
