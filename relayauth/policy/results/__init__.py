"""Where a result has its rows' attributes and guarded fields."""
