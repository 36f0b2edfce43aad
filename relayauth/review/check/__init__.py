"""`relayauth check`."""
