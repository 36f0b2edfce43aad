"""For the agent runtime: relay a user's token to a protected server.

This folder is also built alone, as `relayauth_client`. So its modules import one another
relatively, and must load without relayauth, FastMCP or the MCP SDK.
"""

from ._approval import Approval, wait_for_approval
from ._connect import connect
from ._errors import RelayAuthError, refusal
from ._token import RelayedToken

__all__ = ["Approval", "RelayAuthError", "RelayedToken", "connect", "refusal", "wait_for_approval"]
