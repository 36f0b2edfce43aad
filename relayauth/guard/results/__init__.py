"""Turns FastMCP's results into JSON for the row filter, and back."""
