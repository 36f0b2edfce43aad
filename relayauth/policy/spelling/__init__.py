"""One spelling for each value, in arguments, policy literals, claims and stored rows alike."""
