"""Token to Caller: tenants, keys, userinfo, introspection, claim mapping, cache."""
