"""Finds rows in a SQL database. This package needs the `sql` extra."""
