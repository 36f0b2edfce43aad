"""Caller and request to Decision or Plan. No network, no FastMCP."""
