"""Tickets in projects in organizations, behind a function that notes what it is asked."""

import copy
import sys
from types import ModuleType

from fastmcp import FastMCP
from pydantic import BaseModel

DATA = {
    "Project": [
        {"id": "web", "org": "good", "frozen": False, "maintainers": ["maintainer"]},
        {"id": "old", "org": "good", "frozen": True, "maintainers": []},
        {"id": "bad", "org": "suspended", "frozen": False, "maintainers": []},
    ],
    "Ticket": [
        {"id": "T-1", "owner": "user-1", "project": "web"},
        {"id": "T-2", "owner": "user-2", "project": "web"},
        {"id": "T-3", "owner": "user-1", "project": "old"},
        {"id": "T-4", "owner": "user-1", "project": "bad"},
        {"id": "T-5", "owner": "user-1", "project": "gone"},
    ],
}
ENTITIES = {
    "Org": {},
    "Project": {
        "attributes": {"org": "Org", "frozen": "Bool", "maintainers": "Set<String>"},
        "parents": ["org"],
    },
    "Ticket": {"attributes": {"owner": "String", "project": "Project"}, "parents": ["project"]},
}
ON_TICKET = {"resource": {"entity": "Ticket", "argument": "ticket_id"}}
OWNERS = """
@id("owners") permit (principal, action == Action::"delete_ticket", resource)
when { resource.owner == principal.subject || resource.project.maintainers.contains(principal.subject) };
"""
SUSPENDED = '@id("suspended") forbid (principal, action, resource in Org::"suspended");\n'
FROZEN = """
@id("frozen") @reason("The project is frozen")
forbid (principal, action == Action::"delete_ticket", resource) when { resource.project.frozen };
"""


class Change(BaseModel):
    ticket: str
    note: str = ""


class Desk:
    """`rows` can be changed while it serves. `before` is awaited in each load."""

    def __init__(self, monkeypatch):
        self.rows, self.asked, self.ran, self.before = copy.deepcopy(DATA), [], [], None
        self.server = server = FastMCP("helpdesk")
        self.module = ModuleType("helpdesk_rows")
        monkeypatch.setitem(sys.modules, "helpdesk_rows", self.module)

        @server.tool
        def delete_ticket(ticket_id: str) -> str:
            self.ran.append(ticket_id)
            return "deleted"

        @server.tool
        def delete_tickets(ids: list[str]) -> str:
            return "deleted"

        @server.tool
        def move_ticket(change: Change, to: str | None = None) -> str:
            return "moved"

        @server.tool
        def edit_tickets(changes: list[Change]) -> str:
            return "edited"

        @server.tool
        def list_tickets() -> list[dict]:
            return self.rows["Ticket"]

    def source(self, type_, **more):
        async def by_id(ids, tenant):
            self.asked.append((type_, ids))
            rows = copy.deepcopy([row for row in self.rows[type_] if row.get("id") in ids])
            if self.before:
                await self.before()
            return rows

        setattr(self.module, type_, by_id)
        return {"function": f"helpdesk_rows:{type_}", **more}

    def entities(self, declared=ENTITIES, **more):
        return {
            name: {**one, "source": self.source(name, **more)} if name in self.rows else one
            for name, one in declared.items()
        }

    async def start(self, site, policies, **config):
        defaults = {"entities": None, "tools": {"delete_ticket": ON_TICKET}}
        config = defaults | config
        config["entities"] = config["entities"] or self.entities()
        return await site.start(self.server, policies, **config)
