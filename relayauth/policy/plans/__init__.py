"""Plans: partial evaluation of policies, and what is left as Python, SQL or words."""
