"""Policies compiled to closures, for answers on which no tool runs: rows, AuthZEN and step-up."""
