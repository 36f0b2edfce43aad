"""Carries a caller's requests to an upstream, and its replies back, as JSON-RPC messages."""
