"""MCP messages: what is done with each method."""
