"""Calls to identity providers, their signing keys, and the bounds on both."""
