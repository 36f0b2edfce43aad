"""A small shop's tools, and the policies and histories that the tests put before them."""

from fastmcp import FastMCP
from fastmcp.exceptions import ToolError
from pydantic import BaseModel

from relayauth.audit.reading import read_events
from tests.harness import PERMIT_ALL
from tests.servers import forbid

REFUNDED = {"refunded": {"of": "refund", "sum": "input.amount", "within": "24h"}}
CAP = PERMIT_ALL + forbid("refund", "context.history.refunded > 200")
DOCS = [
    {"id": "public", "secret": False, "size": 2, "owner": "user-1"},
    {"id": "plans", "secret": True, "size": 3, "owner": "user-1"},
    {"id": "theirs", "secret": True, "size": 50, "owner": "other"},
]
DOC_ROWS = {
    "entities": {"Doc": {"attributes": {"secret": "Bool", "size": "Long", "owner": "String"}}},
    "tools": {"search": {"rows": "Doc"}, "get_doc": {"rows": "Doc"}},
}
OWN_DOCS = forbid("row:view", "resource.owner != principal.subject")


class Receipt(BaseModel):
    cost: float
    items: list[str]


def shop():
    """Each tool notes what it ran with."""
    server, ran = FastMCP("shop"), []

    @server.tool
    async def refund(amount: int | None, order: str = "a", fail: bool = False) -> str:
        ran.append(amount)
        if fail:
            raise ToolError("the bank is down")
        return "refunded"

    @server.tool
    async def buy(cost: float, items: list[str] = []) -> Receipt:  # noqa: B006
        ran.append(cost)
        return Receipt(cost=cost, items=items)

    @server.tool
    async def get_ticket(id: str) -> str:
        if id == "missing":
            raise ToolError("there is no such ticket")
        return "a ticket"

    @server.tool
    async def close_ticket(id: str) -> str:
        return "closed"

    @server.tool
    async def deploy(apps: list[str]) -> str:
        return "deployed"

    @server.tool
    async def rollback(apps: list[str], fail: bool = False) -> str:
        if fail:
            raise ToolError("it failed")
        return "rolled back"

    @server.tool
    async def search(ids: list[str]) -> list[dict]:
        return [doc for doc in DOCS if doc["id"] in ids]

    @server.tool
    async def get_doc(id: str) -> dict:
        return next(doc for doc in DOCS if doc["id"] == id)

    @server.tool(tags={"outbound"})
    async def send(to: str) -> str:
        ran.append(to)
        return "sent"

    return server, ran


async def outcomes(user, tool, *calls):
    """Whether each call ran, one after the other."""
    return [(await user.call(tool, arguments)).ok for arguments in calls]


def amounts(*numbers):
    return [{"amount": number} for number in numbers]


def last_read(site):
    events = read_events([site.folder / "audit.jsonl"], [])  # a long set is in `part` lines
    return [event for event in events if event["event"] == "call"][-1]["history"]
