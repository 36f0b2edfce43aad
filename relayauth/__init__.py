"""Authorization for MCP servers: relayed tokens, Cedar policies, filtered results."""

from importlib import import_module
from typing import TYPE_CHECKING

from relayauth.caller import Caller
from relayauth.errors import ConfigError, RelayAuthError

if TYPE_CHECKING:
    from relayauth.auth import RelayAuth
    from relayauth.gateway.tokens import downstream_token
    from relayauth.guard.request import current_caller
    from relayauth.guard.results.exports import filter_rows

__all__ = [
    "Caller",
    "ConfigError",
    "RelayAuth",
    "RelayAuthError",
    "current_caller",
    "downstream_token",
    "filter_rows",
]

# Loaded on first use: FastMCP takes a second to import, and `relayauth --help` has no need of it.
_HOMES = {
    "RelayAuth": "relayauth.auth",
    "current_caller": "relayauth.guard.request",
    "filter_rows": "relayauth.guard.results.exports",
    "downstream_token": "relayauth.gateway.tokens",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'relayauth' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
