"""The keys under which the state store keeps records and windows."""

from urllib.parse import quote


def key_of(*parts: str) -> str:
    """Parts are escaped, so no subject or id can pose as another key."""
    return ":".join(quote(part, safe="", errors="surrogatepass") for part in parts)
