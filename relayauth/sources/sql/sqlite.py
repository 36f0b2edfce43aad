"""Looks up rows in a SQLite file on the event loop, which costs far less than a thread does."""

import os
import sqlite3
import time
import weakref
from typing import Any, cast
from urllib.parse import unquote, urlsplit

import sqlalchemy as sa
from sqlalchemy.exc import SQLAlchemyError

# A look-up by key takes a few dozen of SQLite's instructions.
_INSTRUCTIONS_A_TURN = 500
_MOST_TURNS = 4
_MOST_BYTES = 16 * 1024
_PAUSE_SECONDS = 1


class SqliteFile:
    """Makes quick look-ups in one SQLite file. Only the event loop's thread may use it."""

    def __init__(self, engine: sa.Engine) -> None:
        name = str(engine.url.database)
        self._path = unquote(urlsplit(name).path) if name.startswith("file:") else name
        self._engine = engine
        self._inode: tuple[int, int] | None = None
        self._reader: _QuickReader | None = None
        self._paused_until = 0.0

    def was_replaced(self) -> bool:
        """Say whether another file has taken this file's place since the last check.

        If so, the connections are given up, because they would read the old file for ever.
        """
        try:
            found = os.stat(self._path)
            inode = found.st_dev, found.st_ino
        except OSError:
            inode = None
        if inode == self._inode:
            return False
        self._inode, self._reader = inode, None
        self._engine.dispose()
        return True

    def select(self, sql: str, values: list[Any]) -> list[Any] | None:
        """Run a statement, and return its rows.

        Return None if the statement fails, or would hold up other requests, as a lock or a scan
        would.
        """
        if self._reader is None and time.monotonic() < self._paused_until:
            return None
        try:
            self._reader = self._reader or _QuickReader(self._engine)
            return self._reader.select(sql, values)
        except (sqlite3.Error, SQLAlchemyError, ValueError):
            self._reader, self._paused_until = None, time.monotonic() + _PAUSE_SECONDS
            return None


class _QuickReader:
    """A connection that never waits, and gives up on a long statement or a large value."""

    def __init__(self, engine: sa.Engine) -> None:
        pooled = engine.raw_connection()
        self._db = cast(sqlite3.Connection, pooled.driver_connection)
        pooled.detach()
        weakref.finalize(self, pooled.close)
        self._db.execute("PRAGMA busy_timeout = 0")
        self._db.execute("SELECT 1 FROM sqlite_master LIMIT 0")  # reads the schema, however long
        self._db.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, _MOST_BYTES)

    def select(self, sql: str, values: list[Any]) -> list[Any]:
        turns = iter(range(_MOST_TURNS))
        self._db.set_progress_handler(lambda: next(turns, None) is None, _INSTRUCTIONS_A_TURN)
        # Read to the end, or the statement would keep its lock and its view of the file.
        return self._db.execute(sql, values).fetchall()
