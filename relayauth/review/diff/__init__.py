"""`relayauth diff`."""
