"""The error for whatever keeps a service behind us from answering."""

import logging

from fastmcp.exceptions import ToolError

from relayauth.components.kinds import SafeToShow
from relayauth.errors import RelayAuthError
from relayauth.repeats import outages


class UpstreamError(ToolError, RelayAuthError, SafeToShow):
    """An upstream or a GraphQL API could not answer.

    The message is for the caller. `detail` may name hosts and files, and is for the operator.
    """

    def __init__(self, message: str, detail: str = "") -> None:
        super().__init__(message, log_level=logging.DEBUG)
        self.detail = detail

    @property
    def in_full(self) -> str:
        return f"{self} ({self.detail})" if self.detail else str(self)

    def logged(self) -> "UpstreamError":
        outages.warning("%s", self.in_full)
        return self


class BadReplyError(UpstreamError):
    """The service was reached, and did not give what was asked for."""


def unreachable(service: str, error: BaseException) -> UpstreamError:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    cause = error.__cause__ or error
    kind = BadReplyError if isinstance(error, ValueError) else UpstreamError
    return kind(f"{service} is unavailable", f"{type(cause).__name__}: {cause}"[:500])


def too_slow(service: str, seconds: float) -> UpstreamError:
    return UpstreamError(f"{service} did not answer in {seconds:g} s; the request is not repeated")


class RefusedError(BadReplyError):
    """The service answered with an HTTP error status.

    It is never passed on as a 401 or 403, because the caller's own token is not what was refused.
    """

    def __init__(self, service: str, status: int) -> None:
        what = "refused the gateway's credentials" if status in (401, 403) else "is unavailable"
        super().__init__(f"{service} {what}: it answered HTTP {status}")
