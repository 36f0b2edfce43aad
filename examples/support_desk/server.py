"""A support desk. Who may do what, and how much of it, is in cedar/ and not here."""

import asyncio
import csv
import io
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import sqlalchemy as sa
from desk_database import open_database, teams, tickets
from fastmcp import FastMCP
from fastmcp.exceptions import ToolError
from pydantic import BaseModel

from relayauth import filter_rows
from relayauth.sql import row_condition

LARGEST_PAGE = 100
HANDBOOK = {
    "shipping/late-parcels": "Apologize, and offer a voucher.",
    "shipping-fraud/signs": "Many parcels go to one new address.",
}


@asynccontextmanager
async def with_a_database(_server: FastMCP[Any]) -> AsyncIterator[None]:
    engine = open_database()
    yield
    open_database.cache_clear()
    engine.dispose()


mcp = FastMCP("support-desk", lifespan=with_a_database)


class Ticket(BaseModel):
    id: int
    team: str
    confidential: bool
    subject: str
    card: str


class Page(BaseModel):
    items: list[Ticket]
    total: int


class Hit(BaseModel):
    id: int
    subject: str


def _fetch(query: sa.Select[Any]) -> list[dict[str, Any]]:
    with open_database().connect() as connection:
        return [dict(row) for row in connection.execute(query).mappings()]


@mcp.tool
def list_tickets(limit: int = 20, offset: int = 0) -> Page:
    """List tickets, a page at a time."""
    if not 1 <= limit <= LARGEST_PAGE or offset < 0:
        raise ToolError(f"limit is from 1 to {LARGEST_PAGE}, and offset is not negative")
    # The total leaves unfiltered, so the condition must be exact.
    visible = row_condition("Ticket", tickets, related={"Group": teams}, require_exact=True).clause
    page = sa.select(tickets).where(visible).order_by(tickets.c.id).limit(limit).offset(offset)
    count = sa.select(sa.func.count().label("total")).select_from(tickets).where(visible)
    (counted,) = _fetch(count)
    return Page(items=[Ticket(**row) for row in _fetch(page)], total=counted["total"])


@mcp.tool
def search_tickets(text: str) -> list[Hit]:
    """Find tickets by their subject. Like a search index, this knows nothing of teams."""
    matches = tickets.c.subject.icontains(text, autoescape=True)
    query = sa.select(tickets.c.id, tickets.c.subject).where(matches).order_by(tickets.c.id)
    return [Hit(**row) for row in _fetch(query.limit(LARGEST_PAGE))]


@mcp.tool
def get_ticket(id: int) -> Ticket | None:
    """Read a ticket."""
    found = _fetch(sa.select(tickets).where(tickets.c.id == id))
    return Ticket(**found[0]) if found else None


@mcp.tool
async def export_tickets() -> str:
    """Export tickets as CSV."""
    rows = await asyncio.to_thread(_fetch, sa.select(tickets).order_by(tickets.c.id))
    text = io.StringIO()
    writer = csv.DictWriter(text, ["id", "subject", "card"], extrasaction="ignore")
    writer.writeheader()
    for row in await filter_rows("Ticket", rows):
        writer.writerow({name: _as_plain_text(value) for name, value in row.items()})
    return text.getvalue()


def _as_plain_text(value: object) -> str:
    """A spreadsheet would run a customer's text that begins like a formula."""
    text = str(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


@mcp.tool
def refund(ticket: int, amount: int) -> str:
    """Pay an amount back to the customer of a ticket."""
    return f"Refunded {amount} on ticket {ticket}"


@mcp.tool(tags={"outbound"})
def send_email(to: str, text: str) -> str:
    """Send an email to anyone."""
    return f"Sent {len(text)} characters to {to}"


@mcp.tool
def read_article(path: str) -> str | None:
    """Read an article of the handbook, such as shipping/late-parcels."""
    return HANDBOOK.get(path)


@mcp.tool
def write_article(path: str, text: str) -> str:
    """Write an article of the handbook. It is kept until the server stops."""
    HANDBOOK[path] = text
    return f"Wrote {path}"
