"""The guard's HTTP side: the bearer token, origins, error responses and the routes beside MCP."""
