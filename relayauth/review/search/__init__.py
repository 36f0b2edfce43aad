"""Finding a request that meets a condition, for `check` and `diff`."""
