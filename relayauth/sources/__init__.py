"""Rows by id, from a file, a function, SQL or a URL."""
