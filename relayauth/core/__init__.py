"""All that decides whether a call may run. Begin with `authorize`."""
