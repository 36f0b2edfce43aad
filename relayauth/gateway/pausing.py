"""Leaves an upstream or the GraphQL API alone for as long as its `Retry-After` asks."""

import math
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import httpx

from relayauth.gateway.failure import UpstreamError
from relayauth.pauses import Pauses, seconds_asked_for


class PausedUpstreamError(UpstreamError):
    """A request is not sent, because the service has asked for a pause."""

    def logged(self) -> UpstreamError:
        return self  # the reply that asked for the pause was logged


class Sender(NamedTuple):
    """Whom the service takes a request to come from."""

    tenant: str | None
    user: Hashable
    """The user, or None if the service cannot tell callers apart. With None, a pause holds for
    every tenant."""

    @property
    def group(self) -> str:
        return "" if self.user is None else self.tenant or ""


class ServicePauses:
    """Notes the pauses that one service asks for, and refuses requests during them."""

    def __init__(self, label: str, clock: Callable[[], float]) -> None:
        self._label, self._clock = label, clock
        self._pauses = Pauses(clock)

    def note(self, sender: Sender, status: int, headers: Mapping[str, str]) -> None:
        if status < 400:
            self._pauses.note_answer(sender.group)
        elif seconds := seconds_asked_for(status, httpx.Headers(dict(headers)), self._clock()):
            self._pauses.begin(sender.group, sender.user, seconds, f"it answered HTTP {status}")

    def refuse_during_one(self, sender: Sender) -> None:
        if pause := self._pauses.of(sender.group, sender.user):
            seconds = math.ceil(pause.until - self._clock())
            raise PausedUpstreamError(
                f"{self._label} has asked for a pause; try again in {seconds} s"
            )
