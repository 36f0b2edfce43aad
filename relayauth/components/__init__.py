"""The server's tools, resources and prompts, as policies know them."""
