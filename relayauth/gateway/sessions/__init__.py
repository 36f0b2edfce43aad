"""MCP sessions with an upstream: opening and keeping them, and what passes over them."""
