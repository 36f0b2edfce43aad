"""`relayauth demo`: the examples with stand-in providers, and a tour of each over real HTTP."""
