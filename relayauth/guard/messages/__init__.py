"""Handles MCP messages, each according to its method."""
