"""The four layers of authorization, for every entry point. No FastMCP and no HTTP."""
