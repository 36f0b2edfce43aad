"""Ends a wait on a database that has gone silent, as a database does in a failover."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import sqlalchemy as sa

_of_this_thread = threading.local()


class Attempt:
    """One piece of work in a thread, whose connection can be cut from outside that thread.

    The driver then fails at once. SQLAlchemy takes that for a lost database, and gives up the
    pool's other connections too.
    """

    def __init__(self) -> None:
        self.is_abandoned = False
        self._lock = threading.Lock()
        self._socket: socket.socket | None = None

    @contextmanager
    def running(self) -> Iterator[None]:
        _of_this_thread.attempt = self
        try:
            yield
        finally:
            _of_this_thread.attempt = None
            self.hold(None)

    def abandon(self) -> None:
        with self._lock:
            self.is_abandoned = True
            self._cut()

    def hold(self, descriptor: int | None) -> None:
        """Remember the socket that this attempt is using, so that `abandon` can cut it.

        The descriptor is duplicated, because the driver may close its own, and another file could
        then get that number.
        """
        with self._lock:
            if self._socket:
                self._socket.close()
            self._socket = None
            if descriptor is not None:
                self._socket = socket.socket(fileno=socket.dup(descriptor))
            if self.is_abandoned:
                self._cut()

    def _cut(self) -> None:
        if self._socket:
            with suppress(OSError):  # the other side has closed it already
                self._socket.shutdown(socket.SHUT_RDWR)


def follow_connections(engine: sa.Engine) -> None:
    """Have the engine give each connection's socket to the Attempt that is using it.

    This works for the drivers that reveal their socket, as psycopg and psycopg2 do.
    """

    def hold(connection: Any, *_: object) -> None:
        attempt: Attempt | None = getattr(_of_this_thread, "attempt", None)
        if attempt and hasattr(connection, "fileno"):
            attempt.hold(connection.fileno())

    # This listener goes ahead of SQLAlchemy's own, which send statements on a new connection.
    sa.event.listen(engine, "connect", hold, insert=True)
    sa.event.listen(engine, "checkout", hold)
