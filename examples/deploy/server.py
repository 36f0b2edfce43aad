"""A small server to deploy. Put your own in its place."""

from fastmcp import FastMCP

mcp = FastMCP("orders")


@mcp.tool
def order_status(order: str) -> str:
    """Say how far an order has come."""
    return f"{order} is on its way"


@mcp.tool
def refund(order: str, amount: int) -> str:
    """Give a customer money back."""
    return f"Refunded {amount} for {order}"
