"""Rows from a SQL database. It needs the `sql` extra."""
