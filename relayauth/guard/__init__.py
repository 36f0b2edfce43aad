"""The only place that knows FastMCP's hooks and ASGI: verifier, middleware, challenges, results."""
