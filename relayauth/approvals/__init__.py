"""Requests for a person's yes, which are answered outside the MCP client."""
