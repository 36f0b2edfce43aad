"""A short way from an HTTP request to the guard and the relay, past the MCP SDK's transport."""
