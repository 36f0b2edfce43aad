"""Importing the server that a config names, to serve it or to review it."""
