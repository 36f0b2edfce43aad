"""A support desk. Who may do what, and how much of it, is in cedar/ and not here."""

from fastmcp import FastMCP
from pydantic import BaseModel

mcp = FastMCP("support-desk")


class Ticket(BaseModel):
    id: int
    subject: str
    confidential: bool = False


TICKETS = {
    1: Ticket(id=1, subject="The parcel came late"),
    2: Ticket(id=2, subject="Our card was stolen, and here is its number", confidential=True),
}


@mcp.tool
def get_ticket(id: int) -> Ticket | None:
    """Read a ticket."""
    return TICKETS.get(id)


@mcp.tool
def refund(order: str, amount: int) -> str:
    """Pay an amount back to the customer who placed an order."""
    return f"Refunded {amount} on order {order}"


@mcp.tool(tags={"outbound"})
def send_email(to: str, text: str) -> str:
    """Send an email to anyone."""
    return f"Sent {len(text)} characters to {to}"
