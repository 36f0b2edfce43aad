"""One request that has been let in."""

from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from relayauth.audit.log import AuditLog
from relayauth.caller import Caller
from relayauth.errors import RelayAuthError
from relayauth.guard.refusal import Refusal
from relayauth.guard.version import Seat, Version
from relayauth.identity.verified import Verified

SCOPE_KEY = "relayauth.admission"


class Shown(NamedTuple):
    """What a person was asked to confirm. It travels in the sealed request state."""

    digest: str
    defaults: dict[str, Any]
    is_second: bool


@dataclass(slots=True, eq=False)
class Admission:
    """Made anew from each request's own token. Nothing of it is kept in MCP session state."""

    audit: AuditLog
    version: Version
    verified: Verified
    seat: Seat
    request_id: str
    token: str = field(repr=False)
    tenant_hint: str | None = None
    decided: bool = False
    """Once true, no refusal will come, and the HTTP response may begin."""
    refusal: Refusal | None = None
    """The HTTP answer that replaces the in-band one."""
    ticket: str | None = None
    answer: Any = None
    """`ticket` and `answer` are the client's reply to a confirmation, if the request has one."""
    shown: Shown | None = None

    @property
    def caller(self) -> Caller:
        return self.verified.caller

    def refuse(self, refusal: Refusal) -> None:
        """Too late for a call that a running tool makes; that gets only its in-band error."""
        if not self.decided:
            self.refusal = refusal

    def record(self, event: str, *encoded: str, **fields: object) -> None:
        self.audit.record(
            event, f'"request_id":"{self.request_id}"', self.seat.who, *encoded, **fields
        )


admitted: ContextVar[Admission | None] = ContextVar("relayauth.admission", default=None)


def current_admission() -> Admission:
    if (admission := admitted.get()) is None:
        raise RelayAuthError("there is no caller: this is not a request to a protected server")
    return admission


def current_caller() -> Caller:
    """The caller of the tool, resource or prompt that is running."""
    return current_admission().caller
