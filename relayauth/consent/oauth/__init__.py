"""The OAuth endpoints, and the rules of what they grant."""
