"""Events to JSON lines, metrics and spans."""
