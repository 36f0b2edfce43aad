"""What is remembered of calls and rows. Begin with `call_history.py`."""
