"""An MCP server over stdio with no authorization. It could be written in any language."""

import json

from fastmcp import FastMCP

mcp = FastMCP("notes")

NOTES = [
    {"id": "n1", "department": "network", "text": "Rotate the VPN keys"},
    {"id": "n2", "department": "finance", "text": "Close the quarter"},
]


@mcp.tool(output_schema=None)
def search(text: str = "", limit: int = 20) -> str:
    """Find notes."""
    return json.dumps([note for note in NOTES if text in note["text"]][:limit])


@mcp.tool
def delete(id: str) -> str:
    """Delete a note."""
    NOTES[:] = [note for note in NOTES if note["id"] != id]
    return f"deleted {id}"


if __name__ == "__main__":
    mcp.run(show_banner=False, log_level="WARNING")
