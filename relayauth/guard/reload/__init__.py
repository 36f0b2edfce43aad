"""Takes up changed files while the server runs."""
