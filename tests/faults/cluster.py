"""Two tenants on replicas of `relayauth serve`, with each dependency behind a Relay of its own."""

import asyncio
import json
import socket
from collections import Counter
from itertools import count
from urllib.parse import urlsplit

from fastmcp import FastMCP

from tests.faults.relay import Relay
from tests.gateway.peers import answering
from tests.harness import (
    PERMIT_ALL,
    RESOURCE,
    free_port,
    running,
    serve_command,
    serving,
    write_project,
)

SERVER = """
from fastmcp import FastMCP
mcp = FastMCP("test")

def add(name):
    @mcp.tool(name=name)
    async def tool(id: str) -> str:
        with open("ran", "a") as file:
            print(name, id, file=file)
        return "done"

for name in ("plain", "close_ticket", "read_page"):
    add(name)
"""
POLICIES = f"""{PERMIT_ALL}
forbid (principal in Role::"barred", action, resource);
forbid (principal, action, resource is Ticket) when {{ resource.locked }};
forbid (principal, action, resource is Page) when {{ resource.locked }};
forbid (principal, action == Action::"wiki_search", resource) when {{ context.input.id == "locked" }};
"""
TOOL_THAT_NEEDS = {
    "a tenant's provider": "plain",
    "a tenant's users in PostgreSQL": "plain",
    "entities in PostgreSQL": "close_ticket",
    "entities at a URL": "read_page",
    "an upstream": "wiki_search",
    "Redis": "plain",
}


class Cluster:
    """Only globex needs its provider and its users for each new token."""

    def __init__(self, stack, folder, provider):
        self._stack, self.folder, self._provider, self._numbers = stack, folder, provider, count()
        self.relays, self.processes, self.ports = {}, [], []

    async def start(self, postgresql, redis, replicas):
        name = _fill(postgresql)
        ports = [urlsplit(self._provider.issuer).port, postgresql.url.port, postgresql.url.port]
        ports += [
            await self._serve(answering(_page)()),
            await self._serve(self._wiki()),
            redis.port,
        ]
        for dependency, port in zip(TOOL_THAT_NEEDS, ports, strict=True):
            self.relays[dependency] = await self._stack.enter_async_context(Relay(port))
        (self.folder / "server.py").write_text(SERVER)
        (self.folder / "ran").touch()
        self.config = write_project(self.folder, self._config(postgresql, name), POLICIES)
        log = self._stack.enter_context((self.folder / "log").open("a"))
        for _ in range(replicas):
            self.ports.append(port := free_port())
            replica = running(serve_command(self.config, port), port, cwd=self.folder, stderr=log)
            # In threads, since it needs the relays, which run on this event loop.
            self.processes.append(await asyncio.to_thread(replica.__enter__))
            self._stack.push_async_callback(asyncio.to_thread, replica.__exit__, None, None, None)
        return self

    def token(self, tenant, subject="user"):
        """A new one each time, so that no cache has it."""
        issuer = {"iss": "globex"} if tenant == "globex" else {}
        return self._provider.token(
            subject, audience=RESOURCE, jti=str(next(self._numbers)), **issuer
        )

    def runs(self):
        return Counter(
            tuple(line.split()) for line in (self.folder / "ran").read_text().splitlines()
        )

    def audit(self):
        return list(map(json.loads, (self.folder / "audit.jsonl").read_text().splitlines()))

    def _config(self, postgresql, schema):
        provider, users, tickets, pages, wiki, redis = (one.port for one in self.relays.values())

        def table(port, name):
            url = postgresql.url.set(port=port).render_as_string(hide_password=False)
            return {"sql": url, "table": f"{schema}.{name}", "timeout": 1}

        globex = {"issuer": "globex", "jwks_uri": f"{self._provider.issuer}/jwks", "timeout": 1}
        globex |= {"verify": ["jwt", "userinfo"], "source": table(users, "users")}
        globex["userinfo_endpoint"] = f"http://127.0.0.1:{provider}/userinfo"
        page = {"url": f"http://127.0.0.1:{pages}/{{id}}", "timeout": 1}
        return {
            "resource": RESOURCE,
            "server": "server.py:mcp",
            "state": f"redis://127.0.0.1:{redis}",
            "audit": "audit.jsonl",
            "tenants": {"acme": {"issuer": self._provider.issuer}, "globex": globex},
            "principal": {"roles": {"barred": []}},
            "entities": {
                "Ticket": {"attributes": {"locked": "Bool"}, "source": table(tickets, "tickets")},
                "Page": {"attributes": {"locked": "Bool"}, "source": page},
            },
            "tools": {
                "close_ticket": {"resource": {"entity": "Ticket", "argument": "id"}},
                "read_page": {"resource": {"entity": "Page", "argument": "id"}},
            },
            "upstreams": {"wiki": {"url": f"http://127.0.0.1:{wiki}/mcp", "timeout": 1}},
        }

    async def _serve(self, app):
        listener = self._stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        await self._stack.enter_async_context(serving(app, listener))
        return listener.getsockname()[1]

    def _wiki(self):
        server = FastMCP("wiki")

        @server.tool
        async def search(id: str) -> str:
            with (self.folder / "ran").open("a") as file:
                print("wiki_search", id, file=file)
            return "done"

        return server.http_app()


async def _page(request):
    id_ = request.url.path.strip("/")
    return {"id": id_, "locked": id_ == "locked"}


def _fill(postgresql):
    schema = f"faults_{free_port()}"
    with postgresql.begin() as db:
        db.exec_driver_sql(f"""
            CREATE SCHEMA {schema};
            CREATE TABLE {schema}.tickets (id text, locked boolean);
            INSERT INTO {schema}.tickets VALUES ('open', false), ('locked', true);
            CREATE TABLE {schema}.users (id text, roles text[]);
            INSERT INTO {schema}.users VALUES ('user', '{{}}'), ('barred', '{{barred}}');
        """)
    return schema
