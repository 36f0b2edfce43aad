"""All that decides whether a call may run. Begin with `authorize.py`.

Nothing here reads a file, a clock or the network: every fact comes in with the `Request`.
"""
