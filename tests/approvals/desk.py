"""A refund desk behind approvals, and the people who call it and answer for it."""

import uuid
from dataclasses import dataclass, field

from fastmcp import FastMCP
from pydantic import Field

from tests.harness import PERMIT_ALL, Site

SCOPE = "approvals:decide"
LARGE = """
@reason("A refund over 500 needs a manager")
forbid (principal, action == Action::"refund", resource)
when { context.input.amount > 500 } unless { context.approvals >= 1 };
"""
HUGE = """
forbid (principal, action == Action::"refund", resource)
when { context.input.amount > 5000 } unless { context.approvals >= 2 };
forbid (principal, action == Action::"refund", resource) when { context.input.amount > 50000 };
"""
MANAGERS = 'permit (principal in Role::"manager", action == Action::"approve:refund", resource);\n'
POLICIES = PERMIT_ALL + LARGE + HUGE + MANAGERS


def meta_of(reply):
    assert reply.result["isError"], reply.raw
    return reply.result["_meta"]["relayauth/approval"]


def desk_server(ran):
    server = FastMCP("desk")

    @server.tool
    async def refund(amount: int, note: str = "") -> dict:
        ran.append(amount)
        return {"refunded": amount}

    @server.tool
    async def erase(name: str, batch: str = Field(default_factory=lambda: uuid.uuid4().hex)) -> str:
        ran.append(batch)
        return "erased"

    return server


@dataclass
class Desk:
    site: Site
    ran: list = field(default_factory=list)

    async def start(self, policies=POLICIES, server=None, approvals=None, tenant=None, **config):
        usual = {"principal": {"roles": {"manager": []}}}
        if server is None:
            server, usual["tools"] = desk_server(self.ran), {"erase": {"confirm": True}}
        tenant = {"client_id": "relayauth", **(tenant or {})}
        await self.site.start(
            server, policies, tenant=tenant, approvals=approvals or {}, **usual | config
        )
        return self

    async def replica(self, folder, **config):
        first = self.site
        site = Site(first._stack, folder, first.provider, first.http, first.era)
        site.clock, state = first.clock, first.installed.runtime.settings.state
        other = await Desk(site, self.ran).start(resource=first.resource, state=state, **config)
        site.url = f"{site.origin}/mcp"
        return other

    async def refund(self, amount=900, subject="clerk", note=None, **claims):
        arguments = {"amount": amount} | ({} if note is None else {"note": note})
        return await self.site.user(subject, **claims).call("refund", arguments)

    async def open(self, amount=900, subject="clerk", **claims):
        meta = meta_of(await self.refund(amount, subject, **claims))
        assert meta["status"] == "pending"
        return meta["id"]

    def token(self, subject="manager-1", **claims):
        roles = ["manager"] if subject.startswith("manager") else []
        return self.site.token(subject, **{"scopes": SCOPE, "roles": roles} | claims)

    async def send(self, method, path="", subject="manager-1", token=None, headers=None, **options):
        headers = {"Authorization": f"Bearer {token or self.token(subject)}", **(headers or {})}
        url = f"{self.site.origin}/approvals/v1/requests{path}"
        return await self.site.http.request(method, url, headers=headers, **options)

    async def inbox(self, subject="manager-1"):
        return [
            request["id"] for request in (await self.send("GET", "", subject)).json()["requests"]
        ]

    async def read(self, id_, subject="manager-1"):
        return (await self.send("GET", f"/{id_}", subject)).json()

    async def answer(self, id_, subject="manager-1", decision="approve", token=None, **more):
        return await self.send(
            "POST", f"/{id_}", subject, token, json={"decision": decision, **more}
        )

    async def approved(self, amount=900, **claims):
        id_ = await self.open(amount, **claims)
        assert (await self.answer(id_)).json()["status"] == "approved"
        return id_

    def events(self):
        return [line["outcome"] for line in self.site.audit("approval")]
