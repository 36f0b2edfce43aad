"""HTTP: the bearer token, origins, error responses and the routes beside MCP."""
