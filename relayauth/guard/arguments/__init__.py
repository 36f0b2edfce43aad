"""The values that a call will run with, and holding it to them."""
