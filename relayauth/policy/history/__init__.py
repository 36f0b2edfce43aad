"""The `history` section held against the operations and the policies. Nothing here has a store."""
