"""What a session needs of its transport, which is Streamable HTTP or a process's stdio."""

import asyncio
import contextvars
from collections.abc import Coroutine, Iterator, Mapping
from typing import Any, Protocol

from relayauth.gateway.sessions.exchange import Exchange
from relayauth.gateway.sessions.messages import Message

LASTING_SECONDS = 30
"""What has worked for this long is tried again soon when it breaks, and not after a long pause."""


class Receiver(Protocol):
    """The session that a Transport tells of what arrives, and of what is lost."""

    def receive(self, message: Message, size: int, exchange: Exchange | None) -> None:
        """Take a message. `exchange` is the request in whose HTTP response it came, if any."""

    def lose(self, cause: Exception) -> None:
        """End the session and all its requests, because the process has ended."""

    def lose_the_stream(self) -> None:
        """Note that the session's own stream is refused. Requests under way may still end well."""


class Transport(Protocol):
    """Carries one session's messages to an upstream and back."""

    async def open(self, receiver: Receiver) -> None: ...

    def send(self, exchange: Exchange, body: bytes, headers: Mapping[str, str]) -> None:
        """Starts a request. A failure ends the exchange."""

    async def tell(self, body: bytes, headers: Mapping[str, str]) -> None:
        """Sends a notification or an answer. A failure is ignored."""

    async def begin_session(self, headers: Mapping[str, str]) -> None:
        """Begin a legacy session, after its handshake.

        `headers` go with the requests that the transport makes itself.
        """

    @property
    def has_state(self) -> bool:
        """Whether the upstream may keep something that only this transport can reach."""

    async def close(self) -> None: ...


def pauses() -> Iterator[float]:
    """Yield the seconds to wait before each further try."""
    yield from (1, 2, 4, 8, 16)
    while True:
        yield 30


class Background:
    """Tasks that outlive the request which starts them, and that end with their session."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[None]] = set()

    def start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        # In an empty context, so that nothing of a caller's is kept alive or sent on.
        task = asyncio.create_task(work, context=contextvars.Context())
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def cancel(self) -> None:
        while tasks := [task for task in self._tasks if not task.done()]:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
