"""One request to an upstream, and what arrives for it, in order."""

import asyncio
import math
from collections import deque
from typing import NamedTuple

from relayauth.gateway.sessions.messages import (
    MESSAGE_BYTES,
    ErrorReply,
    Notification,
    Result,
    UpstreamQuestion,
)

_MOST_WAITING = 1000


class HttpRefusal(NamedTuple):
    """An HTTP error status, with the JSON-RPC error in its body if there is one."""

    status: int
    error: ErrorReply | None


Outcome = Result | ErrorReply | HttpRefusal | Exception
"""What ends an exchange. A ValueError is for a reply that makes no sense, and any other exception
for a fault of the connection."""
Event = Outcome | UpstreamQuestion | Notification


class Exchange:
    """One request to an upstream, with a queue of what arrives for it."""

    __slots__ = ("_size", "_waiting", "_wake", "has_ended", "id", "reader", "takes_questions")

    def __init__(self, id_: int) -> None:
        self.id = id_
        self.has_ended = False
        self.takes_questions = False
        """Whether a caller who may be asked questions is waiting on this request."""
        self.reader: asyncio.Task[None] | None = None
        """Over HTTP, the task that posts the request and reads its response."""
        self._waiting: deque[tuple[Event | None, int]] = deque()
        self._size = 0
        self._wake: asyncio.Future[None] | None = None

    def end(self, outcome: Outcome) -> None:
        if not self.has_ended:
            self.has_ended = True
            self._add(outcome, 0)

    def offer(self, message: UpstreamQuestion | Notification, size: int) -> bool:
        """Queue a question or a notification, and return whether it was taken.

        It is dropped if the exchange has ended, or the caller reads more slowly than the upstream
        writes.
        """
        has_room = len(self._waiting) < _MOST_WAITING and self._size + size <= MESSAGE_BYTES
        if is_taken := has_room and not self.has_ended:
            self._add(message, size)
        return is_taken

    def interrupt(self) -> None:
        """Makes `next` give None, so that its deadline can be set anew."""
        self._add(None, 0)

    async def next(self, deadline: float) -> Event | None:
        """Wait for the next event, and return it.

        Raises TimeoutError at the deadline. `deadline` is a time on the event loop's clock.
        """
        loop = asyncio.get_running_loop()
        if not self._waiting:
            self._wake = loop.create_future()
            timer = None if deadline == math.inf else loop.call_at(deadline, self._wake_up)
            try:
                await self._wake
            finally:
                if timer:
                    timer.cancel()
        elif not self.has_ended and loop.time() >= deadline:
            raise TimeoutError  # an upstream that never pauses must time out too
        if not self._waiting:
            raise TimeoutError
        event, size = self._waiting.popleft()
        self._size -= size
        return event

    def _add(self, event: Event | None, size: int) -> None:
        self._waiting.append((event, size))
        self._size += size
        self._wake_up()

    def _wake_up(self) -> None:
        if self._wake and not self._wake.done():
            self._wake.set_result(None)
