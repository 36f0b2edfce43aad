import asyncio
import json

import pytest

from relayauth.loading.server import import_afresh

SERVER = """
from fastmcp import FastMCP
from pydantic import BaseModel

mcp = FastMCP("test")

class Doc(BaseModel):
    id: str
    app: str
    secret: str

class Hit(BaseModel):
    id: str
    app: str

@mcp.tool
def read() -> str:
    return "read"

@mcp.tool
def pay(amount: int = 1) -> str:
    return "paid"

@mcp.tool
def deploy(app: str) -> str:
    return "deployed"

@mcp.tool
def docs(apps: list[str]) -> list[Doc]:
    return [Doc(id=f"doc-{n}", app=app, secret="s") for n, app in enumerate(apps)]

@mcp.tool
def hits(apps: list[str]) -> list[Hit]:
    return [Hit(id=f"doc-{n}", app=app) for n, app in enumerate(apps)]
"""

CONFIG = {
    "principal": {
        "roles": {"staff": [], "billing": ["staff"], "lead": [], "guest": []},
        "entitlements": {"apps": {"entity": "App", "permissions": ["read", "write"]}},
    },
    "entities": {"App": {}, "Doc": {"attributes": {"app": "App"}, "guarded": ["secret"]}},
    "tools": {
        "deploy": {"resource": {"entity": "App", "argument": "app"}},
        "docs": {"rows": "Doc"},
        "hits": {"rows": "Doc"},
    },
}
CLAIMS = {"entitlements": {"apps": "apps"}}


class Office:
    """A real server, and `relayauth access` on its config and its log."""

    def __init__(self, site, command):
        self.site, self.folder, self._command = site, site.folder, command
        self.log = site.folder / "audit.jsonl"

    async def open(self, policies, *, tenant=None, **config):
        (file := self.folder / "server.py").write_text(SERVER)
        server = import_afresh("server.py", file, self.folder).mcp
        tenant = {"claims": CLAIMS, **(tenant or {})}
        await self.site.start(server, policies, tenant=tenant, **CONFIG | config)
        written = json.loads(self.site.config.read_text())
        self.site.config.write_text(json.dumps(written | {"server": "server.py:mcp"}))

    async def does(self, subject, tool, arguments=None, **claims):
        reply = await self.site.user(subject, **claims).call(tool, arguments)
        assert reply.ok, reply.raw
        return reply

    def rewrite_log(self, change):
        lines = self.site.audit()
        for line in lines:
            change(line)
        self.log.write_text("".join(json.dumps(line) + "\n" for line in lines))

    async def run(self, *arguments):
        return await asyncio.to_thread(self._command, "access", self.site.config, *arguments)

    async def report(self, *arguments):
        outcome = await self.run(*arguments, "--json")
        assert outcome.code == 0, outcome.err
        return json.loads(outcome.out)


@pytest.fixture
def office(modern_site, command):
    return Office(modern_site, command)
