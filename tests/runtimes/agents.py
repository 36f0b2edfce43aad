"""The test's side of a run: the runtime's process, and the scripts that its models follow."""

import asyncio
import json
import os
import socket
import subprocess
from dataclasses import dataclass, field

from starlette.applications import Starlette
from starlette.responses import JSONResponse
from starlette.routing import Route

from tests.harness import ROOT, missing, need_program, serving

ENVIRONMENTS = ROOT / ".runtimes"
DRIVERS = ROOT / "tests/runtimes/drivers"
MODELS = {
    "langchain_adapters": "langchain_model",
    "langchain": "langchain_model",
    "openai_agents": "openai_model",
    "pydantic_ai": "pydantic_model",
    "strands": "strands_model",
    "google_adk": "adk_model",
}
RUNTIMES = [*MODELS, "typescript"]

# All that a runtime is given beside an empty home, so it finds no key, proxy or collector.
QUIET = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "FASTMCP_CHECK_FOR_UPDATES": "off",
    "GOOGLE_API_USE_CLIENT_CERTIFICATE": "false",
    "LANGSMITH_TRACING": "false",
    "NO_GCE_CHECK": "true",
    "OPENAI_AGENTS_DISABLE_TRACING": "1",
    "OTEL_SDK_DISABLED": "true",
}


@dataclass
class User:
    """A person, and the model that works for them."""

    token: str
    steps: list
    """Each is a call, `(tool, arguments)`, or an async function that is run before the next."""
    upgrade: str | None = None
    says: object = None

    tools: set = field(default_factory=set)
    read: list = field(default_factory=list)
    asked_for: list = field(default_factory=list)
    questions: list = field(default_factory=list)
    end: dict = field(default_factory=dict)

    async def turn(self, tools, result):
        self.tools.update(tools)
        self.read += [] if result is None else [result]
        while self.steps:
            if not callable(step := self.steps.pop(0)):
                return {"name": step[0], "arguments": step[1], "id": f"call-{len(self.read)}"}
            await step()
        return {"answer": "Finished."}

    async def step_up(self, scopes):
        self.asked_for.append(scopes)
        return self.upgrade

    async def confirm(self, question):
        self.questions.append(question)
        return self.says


class Runtime:
    """One process for all of a runtime's tests, since some take many seconds to import."""

    def __init__(self, name, home):
        self.name, self._home, self._process = name, home, None
        folder = ENVIRONMENTS / name
        if not (folder / "ready").exists():
            log = folder.with_suffix(".log")
            why = log.read_text()[-1000:] if log.exists() else "run `make test-runtimes`"
            missing(f"{name} is not installed: {why}")
        if name == "typescript":
            recipe = folder / "with_typescript.js"
            self._command = [need_program("node"), DRIVERS / "driver.mjs", recipe.as_uri()]
        else:
            python = folder / "bin/python"
            self._command = [python, DRIVERS / "driver.py", f"with_{name}", MODELS[name]]

    async def attempt(self, url, *users):
        """Runs an agent for each user, all at once."""

        async def answer(request):
            user = users[request.path_params["user"]]
            method = getattr(user, request.path_params["what"])
            return JSONResponse(await method(*await request.json()))

        app = Starlette(routes=[Route("/{user:int}/{what}", answer, methods=["POST"])])
        with socket.create_server(("127.0.0.1", 0)) as listener:
            scripts = f"http://127.0.0.1:{listener.getsockname()[1]}"
            async with serving(app, listener):
                report = await self._exchange(
                    [
                        {"url": url, "token": user.token, "script": f"{scripts}/{index}"}
                        for index, user in enumerate(users)
                    ]
                )
        assert report["hosts"] == ["127.0.0.1"]
        for user, end in zip(users, report["ends"], strict=True):
            user.end = end

    async def run(self, url, *users):
        """The same, and every run must reach the model's last word."""
        await self.attempt(url, *users)
        for user in users:
            assert user.end.get("answer", "").strip() == "Finished.", user.end.get("error")

    def stop(self):
        if process := self._process:
            self._process = None
            process.kill()
            process.communicate()

    async def _exchange(self, users):
        if self._process is None:
            recipes = str(ROOT / "examples/runtimes")
            self._process = subprocess.Popen(
                self._command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                cwd=self._home,
                env=QUIET | {"HOME": str(self._home), "PATH": os.defpath, "PYTHONPATH": recipes},
            )
        try:
            print(json.dumps(users), file=self._process.stdin, flush=True)
            # The bound only keeps a failure from hanging.
            line = await asyncio.wait_for(asyncio.to_thread(self._process.stdout.readline), 180)
            assert line, f"{self.name} ended; the captured output says why"
        except BaseException:
            self.stop()
            raise
        return json.loads(line)
