"""Who can use one tool: the rules in words, and the answer for each person."""
