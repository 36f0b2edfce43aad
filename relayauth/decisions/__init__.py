"""The AuthZEN routes: a trusted service asks what the policies would answer."""
