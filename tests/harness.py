"""Real servers on loopback, and a bare client that shows the wire in either protocol era."""

import asyncio
import itertools
import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import httpx2
import pytest
import uvicorn

from relayauth.auth import protect
from relayauth.config.load import load_sound_settings

ROOT = Path(__file__).parent.parent
NODE = ROOT / "tests" / "node"
MODERN, LEGACY = "2026-07-28", "2025-11-25"
RESOURCE = "https://mcp.example.com/mcp"
PERMIT_ALL = "permit (principal, action, resource);"


class Clock:
    """The real time, plus however far a test has moved it on."""

    offset = 0

    def __call__(self):
        return time.time() + self.offset

    def advance(self, seconds):
        self.offset += seconds


def missing(reason):
    """For a test whose service is not installed."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def need_program(name):
    return shutil.which(name) or missing(f"{name} is not installed")


def need_node_package(name):
    need_program("node")
    folder = NODE / "node_modules" / name
    return (
        folder
        if folder.is_dir()
        else missing(f"{name} is missing: npm --prefix tests/node install")
    )


def free_port():
    """Below the ports that the system hands out, so that no other socket gets it meanwhile."""
    while True:
        port = 12_000 + secrets.randbelow(20_000)
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


def wait_for_port(port, process, seconds=90):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        assert process.poll() is None, f"{process.args} ended with {process.returncode}"
        try:
            return socket.create_connection(("127.0.0.1", port), 1).close()
        except OSError:
            time.sleep(0.03)
    raise TimeoutError(f"{process.args} does not listen on {port}")


@contextmanager
def running(command, port, **options):
    """A process that listens on the port, ended when the block is left."""
    process = subprocess.Popen([str(part) for part in command], **options)
    try:
        wait_for_port(port, process)
        yield process
    finally:
        process.terminate()
        try:
            process.wait(15)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


class RedisServer:
    """With the persistence that the docs ask for. It can be killed and started again."""

    def __init__(self, stack, folder):
        self._stack, self._folder, self.port = stack, folder, free_port()
        self.url = f"redis://127.0.0.1:{self.port}/0"

    def start(self, *options):
        command = [need_program("redis-server"), "--port", self.port, "--bind", "127.0.0.1"]
        command += options
        command += ["--dir", self._folder, "--appendonly", "yes", "--appendfsync", "always"]
        self._process = self._stack.enter_context(
            running([*command, "--save", ""], self.port, stdout=subprocess.DEVNULL)
        )

    def kill(self):
        self._process.kill()
        self._process.wait()


def serve_command(config, port, *flags):
    return [sys.executable, "-m", "relayauth", "serve", config, "--port", port, *flags]


async def eventually(check, seconds=30):
    """Wait for what another task or process does. The bound only keeps a failure from hanging."""
    deadline, pause = time.monotonic() + seconds, 0.002
    while True:
        result = check()
        if result := (await result if asyncio.iscoroutine(result) else result):
            return result
        assert time.monotonic() < deadline, "it never came true"
        await asyncio.sleep(pause)
        pause = min(2 * pause, 0.03)


def write_project(folder, config, policies=PERMIT_ALL):
    """`config` is a dict, or YAML text. `policies` is text, or a dict of file name to text."""
    files = policies if isinstance(policies, dict) else {"policies.cedar": policies}
    (folder / "cedar").mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / "cedar" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "cedar" / name).write_text(text)
    path = folder / "relayauth.yaml"
    path.write_text(config if isinstance(config, str) else json.dumps(config, indent=1))
    return path


class _Server(uvicorn.Server):
    """It stops as soon as it can. uvicorn's own waits 0.1 s at each step, in a thousand tests."""

    def __init__(self, config):
        super().__init__(config)
        self.stop = asyncio.Event()

    async def main_loop(self):
        await self.on_tick(0)  # which sets the headers of every response
        await self.stop.wait()

    async def shutdown(self, sockets=None):
        state = self.server_state
        for server in self.servers:
            server.close()
        for connection in list(state.connections):
            connection.shutdown()
        with suppress(TimeoutError):
            async with asyncio.timeout(1):
                while state.connections or state.tasks:
                    await asyncio.sleep(0.002)
        for task in state.tasks:
            task.cancel()
        await self.lifespan.shutdown()

    @contextmanager
    def capture_signals(self):
        yield

    async def serve(self, sockets=None):
        with suppress(SystemExit):  # it has logged why
            await super().serve(sockets)


@asynccontextmanager
async def serving(app, listener, **options):
    """An ASGI app on this event loop."""
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each reply waits 40 ms
    server = _Server(uvicorn.Config(app, log_config=None, access_log=False, **options))
    task = asyncio.create_task(server.serve([listener]))
    await eventually(lambda: server.started or task.done())
    assert server.started, "the server did not start; the captured log says why"
    try:
        yield
    finally:
        server.stop.set()
        await task


@dataclass
class Reply:
    status: int
    headers: httpx2.Headers
    raw: str
    messages: list

    @property
    def message(self):
        return self.messages[-1]

    @property
    def result(self):
        assert "result" in self.message, self.raw
        return self.message["result"]

    @property
    def ok(self):
        result = self.message.get("result") if self.status == 200 else None
        return result is not None and not result.get("isError") and "inputRequests" not in result

    @property
    def text(self):
        """Of the result, or of the error."""
        if "error" in self.message:
            return self.message["error"]["message"]
        return "".join(block.get("text", "") for block in self.result["content"])

    @property
    def data(self):
        assert self.ok, self.raw
        return json.loads(self.text)

    @property
    def challenge(self):
        """The scopes of a 403 challenge."""
        header = self.headers.get("www-authenticate", "")
        assert self.status == 403, self.raw
        assert 'error="insufficient_scope"' in header
        return header.split(' scope="')[1].split('"')[0].split()


async def lines_of(response):
    """httpx's own `aiter_lines` also splits at U+2028, which JSON text may hold."""
    rest = ""
    async for part in response.aiter_text():
        *lines, rest = (rest + part).split("\n")
        for line in lines:
            yield line.removesuffix("\r")
    if rest:
        yield rest


class Wire:
    """One client. `answer` is what it says to a question; None if it cannot be asked."""

    def __init__(self, http, url, token, era, *, headers=None, answer=None, capabilities=None):
        self.http, self.url, self.token, self.era = http, url, token, era
        self.headers = dict(headers or {})
        self.answer = answer
        self.capabilities = capabilities
        self.questions = []
        self.asked = []
        """Each question in full, as its method and params."""
        self.session = None
        self._opened = era == MODERN
        self._ids = itertools.count(1)

    async def call(self, name, arguments=None, **params):
        """A tool call, with any questions answered."""
        params = {"name": name, **({} if arguments is None else {"arguments": arguments}), **params}
        return await self.request_and_answer("tools/call", params)

    async def request_and_answer(self, method, params):
        reply = await self.request(method, params)
        while self.answer and (asked := reply.message.get("result", {}).get("inputRequests")):
            for question in asked.values():
                self._note(question)
            state = {k: v for k, v in reply.result.items() if k == "requestState"}
            answers = dict.fromkeys(asked, self.answer)
            reply = await self.request(method, {**params, **state, "inputResponses": answers})
        return reply

    async def tools(self):
        return sorted(tool["name"] for tool in (await self.request("tools/list")).result["tools"])

    async def open(self):
        """On legacy, the handshake. Returns the reply if it is refused."""
        if not self._opened:
            self._opened = True
            hello = {"protocolVersion": LEGACY, "capabilities": self._capabilities()}
            reply = await self.request(
                "initialize", {**hello, "clientInfo": {"name": "t", "version": "1"}}
            )
            if reply.status != 200:
                self._opened = False
                return reply
            self.session = reply.headers.get("mcp-session-id")
            await self._post({"jsonrpc": "2.0", "method": "notifications/initialized"})
        return None

    async def request(self, method, params=None):
        if refused := await self.open():
            return refused
        async with self.stream(method, params) as response:
            raw, messages = "", []
            async for line in lines_of(response):
                raw += line + "\n"
                if (text := line.removeprefix("data: ")).startswith("{"):
                    messages.append(message := json.loads(text))
                    if "method" in message and "id" in message:
                        self._note(message)
                        await self._post(
                            {"jsonrpc": "2.0", "id": message["id"], "result": self.answer}
                        )
        return Reply(response.status_code, response.headers, raw, messages or [{}])

    def stream(self, method, params=None):
        params, headers = dict(params or {}), self.wire_headers()
        if self.era == MODERN:
            params["_meta"] = {
                "io.modelcontextprotocol/protocolVersion": MODERN,
                "io.modelcontextprotocol/clientCapabilities": self._capabilities(),
                **params.get("_meta", {}),
            }
            headers["Mcp-Method"] = method
            if name := params.get("name") or params.get("uri") or params.get("taskId"):
                headers["Mcp-Name"] = name
        body = {"jsonrpc": "2.0", "id": next(self._ids), "method": method, "params": params}
        return self.http.stream(
            "POST", self.url, content=json.dumps(body), headers=headers | self.headers
        )

    def wire_headers(self):
        headers = {
            "Accept": "application/json, text/event-stream",
            "Content-Type": "application/json",
            "MCP-Protocol-Version": self.era,
        }
        if self.token is not None:
            headers["Authorization"] = f"Bearer {self.token}"
        if self.session:
            headers["Mcp-Session-Id"] = self.session
        return headers | self.headers

    def _note(self, question):
        self.questions.append(question["params"].get("message"))
        self.asked.append((question["method"], question["params"]))

    def _capabilities(self):
        if self.capabilities is not None:
            return self.capabilities
        return {"elicitation": {"form": {}}} if self.answer else {}

    async def _post(self, message):
        await self.http.post(self.url, json=message, headers=self.wire_headers())


class Site:
    """A protected server with one tenant, `acme`, unless the config says otherwise."""

    def __init__(self, stack, folder, provider, http, era):
        self._stack, self.folder, self.provider, self.http, self.era = (
            stack,
            folder,
            provider,
            http,
            era,
        )
        self.clock = Clock()

    async def start(self, server, policies=PERMIT_ALL, *, tenant=None, app=None, **config):
        """`tenant` adds to acme's block, `config` to the top level. `app` builds the ASGI app."""
        listener = self._stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.origin = f"http://127.0.0.1:{listener.getsockname()[1]}"
        acme = {"issuer": self.provider.issuer, **(tenant or {})}
        config = {
            "resource": "{origin}/mcp",
            "audit": "audit.jsonl",
            "tenants": {"acme": acme},
            **config,
        }
        self.resource = self.url = config["resource"] = config["resource"].format(
            origin=self.origin
        )
        self.config = write_project(self.folder, config, policies)
        self.installed = protect(server, load_sound_settings(self.config), self.clock)
        built = app(server) if app else server.http_app()
        await self._stack.enter_async_context(serving(built, listener))
        return self

    def token(self, subject="user-1", **claims):
        return self.provider.token(subject, **{"audience": self.resource, **claims})

    def wire(self, token, **options):
        return Wire(self.http, self.url, token, options.pop("era", self.era), **options)

    def user(self, subject="user-1", *, answer=None, capabilities=None, **claims):
        return self.wire(self.token(subject, **claims), answer=answer, capabilities=capabilities)

    def audit(self, event=None):
        lines = map(json.loads, (self.folder / "audit.jsonl").read_text().splitlines())
        return [line for line in lines if event in (None, line["event"])]
