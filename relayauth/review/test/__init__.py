"""`relayauth test`."""
