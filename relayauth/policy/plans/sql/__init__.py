"""A row Plan as SQL. It may let in too much, and says so, but never loses a permitted row.

A test is true, false or unknown, and each function here selects the rows for which it is surely
the answer that is wanted. So an unknown goes against the caller, as it does in the row filter.
"""
