"""`relayauth access`: who can use a tool, and what people hold and never use."""
