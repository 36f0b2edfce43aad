"""Translates between MCP over HTTP and `access`."""
