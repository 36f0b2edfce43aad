"""Finds the values that a call will run with, and holds the call to those values."""
