"""Requests and policies as SMT terms, for cvc5. Only the review commands import this."""
