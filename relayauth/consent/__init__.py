"""The optional authorization server and its pages."""
