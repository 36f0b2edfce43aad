"""Taking up changed files while the server runs."""
