"""Grants and keys in the state store."""
