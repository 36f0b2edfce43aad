"""One request whose token has been verified."""

import logging
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fastmcp.exceptions import ToolError
from mcp import MCPError
from mcp.server.session import ServerSession

from relayauth.access.loader import Loader
from relayauth.access.principal import Principal
from relayauth.access.shadow import Shadow
from relayauth.audit.fields import Fields
from relayauth.audit.log import AuditLog
from relayauth.caller import Caller
from relayauth.errors import RelayAuthError
from relayauth.guard.http.errors import HttpError
from relayauth.guard.version import PolicyVersion
from relayauth.identity.provider.downstream import SubjectToken
from relayauth.identity.token import VerifiedToken
from relayauth.windows import Windows

SCOPE_KEY = "relayauth.request"


class DeniedError(Exception):
    """Ends a call. The message is for the caller."""


class ApprovalNeededError(DeniedError):
    """Ends a call whose request for approval is pending or denied. `meta` is for programs."""

    def __init__(self, message: str, meta: dict[str, Any]) -> None:
        super().__init__(message)
        self.meta = meta


class RefusedToolError(ToolError):
    """The guard's refusal of a call, sent as the tool's result for the model to read."""


class RelayedError(ToolError):
    """An upstream's JSON-RPC error, on its way through FastMCP, which would keep only a text."""

    def __init__(self, name: str, error: MCPError) -> None:
        super().__init__(f"{name} failed: {error.message}", log_level=logging.DEBUG)
        self.error = error


class Shown(NamedTuple):
    """What a person was asked to confirm or approve, as it is kept until the call comes again."""

    digest: str
    defaults: dict[str, Any]
    is_second: bool


class ConfirmationReply(NamedTuple):
    """What a modern request brings back from the round that asked a question."""

    ticket: str | None = None
    answer: Any = None
    shown: Shown | None = None
    round: str | None = None
    """The name of the record that says what the call has added to history, and who approved it."""


@dataclass(slots=True, eq=False)
class McpRequest:
    """One request with its verified caller, and the version of the policies that judges it.

    It is made anew from each request's own token. Nothing of it is kept in MCP session state.
    """

    audit: AuditLog
    version: PolicyVersion
    verified: VerifiedToken
    principal: Principal
    request_id: str
    token: str = field(repr=False)
    store: Windows = field(kw_only=True)
    clock: Callable[[], float] = field(kw_only=True)
    tenant_hint: str | None = None
    session: ServerSession | None = None
    """The SDK's view of the client, while an MCP message is handled."""
    reply: ConfirmationReply = field(default=ConfirmationReply())
    first_round_at: float | None = None
    """When a modern call first asked a question, if this request continues it."""
    decided: bool = False
    """Whether the request has been decided.

    Then no HTTP error will come, and the response may begin.
    """
    inner_requests: int = 0
    """How many calls and lists the server's own code has asked for, since the call was decided."""
    http_error: HttpError | None = None
    """The HTTP error to send in place of the SDK's response."""

    @property
    def caller(self) -> Caller:
        return self.principal.caller

    @property
    def subject(self) -> SubjectToken:
        return self.version.subject(self.verified, self.token)

    @property
    def shadow(self) -> Shadow | None:
        other = self.principal.shadow
        return Shadow(self.principal, other, self.record) if other else None

    def loader(self) -> Loader:
        return self.version.loader(self.verified, self.token)

    def refuse(self, error: HttpError) -> None:
        """Have this HTTP error sent in place of the response, unless the request is decided.

        It is too late for a call that a running tool makes, which gets only its JSON-RPC error.
        """
        if not self.decided:
            self.http_error = error

    def record(self, event: str, *shared: Fields, **values: object) -> None:
        """Write an audit line about this request. Raises UnavailableError if that fails."""
        values |= {"request_id": self.request_id, "token_id": self.verified.token_id}
        self.audit.record(event, self.principal.audit_identity, *shared, **values)

    def record_call(self, **values: object) -> None:
        self.record("call", self.principal.audit_claims, **values)


authenticated: ContextVar[McpRequest | None] = ContextVar("relayauth.request", default=None)


def current_request() -> McpRequest:
    if (request := authenticated.get()) is None:
        raise RelayAuthError("there is no caller: this is not a request to a protected server")
    return request


def current_caller() -> Caller:
    """The caller of the tool, resource or prompt that is running."""
    return current_request().caller
