"""The ways in which an upstream can answer a call, a read or a request for a prompt."""

from typing import NamedTuple

from relayauth.gateway.sessions.connections import Lease
from relayauth.gateway.sessions.messages import Members


class Complete(NamedTuple):
    """A final result, with no `resultType` and no `_meta` key of the protocol's own."""

    result: Members
    is_modern: bool
    """Whether the upstream gave the result in the modern era."""


class NeedsInput(NamedTuple):
    """A result with questions, which a modern client is to answer by sending its request again."""

    result: Members


class TaskBegun(NamedTuple):
    """The upstream goes on in the background. The result is in the client's own era."""

    result: Members
    lease: Lease
    """The lease has ended, and only says which session has the task."""


Outcome = Complete | NeedsInput | TaskBegun
