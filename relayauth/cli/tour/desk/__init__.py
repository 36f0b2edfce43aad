"""The demo's support desk. Unlike the example of that name, it needs no database and no extra."""
