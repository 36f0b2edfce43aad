"""Deployments of three applications. Who may see which is in cedar/, not here."""

from fastmcp import FastMCP
from pydantic import BaseModel

mcp = FastMCP("deployments")


class Deployment(BaseModel):
    id: int
    app: str
    host: str


@mcp.tool
def list_deployments() -> list[Deployment]:
    """List the deployments."""
    return [
        Deployment(id=1, app="app-alpha", host="alpha.internal.example"),
        Deployment(id=2, app="app-beta", host="beta.internal.example"),
        Deployment(id=3, app="app-gamma", host="gamma.internal.example"),
    ]


@mcp.tool
def restart(app: str) -> str:
    """Restart an application."""
    return f"Restarted {app}"
