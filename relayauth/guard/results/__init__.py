"""FastMCP's results as JSON for the row filter, and back."""
