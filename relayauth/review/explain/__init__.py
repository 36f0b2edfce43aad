"""`relayauth explain`."""
