"""Loads rows by id from a file, a function, a SQL database or a URL."""
