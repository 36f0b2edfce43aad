"""State in one SQLite file, shared by the workers of a machine."""

import asyncio
import os
import sqlite3
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from relayauth.cache import memoized
from relayauth.errors import UnavailableError
from relayauth.state import sqlite_windows
from relayauth.state.batching import Batcher, StepBatch
from relayauth.state.store import FORMAT
from relayauth.windows import Step, Tallies, Window

if sys.platform != "win32":
    import fcntl

T = TypeVar("T")

_TABLES = (
    "CREATE TABLE records (key TEXT PRIMARY KEY, value TEXT NOT NULL, expires REAL) WITHOUT ROWID",
    "CREATE INDEX records_by_expiry ON records (expires)",
    "CREATE TABLE uses (key TEXT NOT NULL, expires REAL NOT NULL)",
    "CREATE INDEX uses_by_key ON uses (key, expires)",
    "CREATE INDEX uses_by_expiry ON uses (expires)",
    f"PRAGMA user_version = {FORMAT}",
)
_LOCK_WAIT = 5


class SqliteStore:
    """The Store in a SQLite file.

    Reads run on the event loop and never wait; all that can wait runs in one thread.

    In WAL mode a reader is not held up by writers, and a look-up by key takes a tenth of the
    time that handing it to a thread would.
    """

    def __init__(self, path: Path, clock: Callable[[], float] = time.time) -> None:
        self._path = str(path)
        self._clock = clock
        # Not the loop's default pool, which slow tools and filters can fill.
        self._thread = ThreadPoolExecutor(1, "relayauth-state")
        self._writer: sqlite3.Connection | None = None
        self._reader: sqlite3.Connection | None = None
        self._inode: int | None = None
        self._batcher = Batcher(self._store)

    async def read(self, *keys: str) -> list[str | None]:
        return await self._reading(lambda db: self._select(db, keys), is_one_query=True)

    async def swap(self, key: str, old: str | None, new: str | None, ttl: float | None) -> bool:
        def work(db: sqlite3.Connection) -> bool:
            now = self._clock()
            db.execute("DELETE FROM records WHERE expires <= ?", (now,))
            sqlite_windows.sweep(db, now)
            if self._select(db, (key,)) != [old]:
                return False
            if new is None:
                db.execute("DELETE FROM records WHERE key = ?", (key,))
            else:
                expires = None if ttl is None else now + ttl
                db.execute("REPLACE INTO records VALUES (?, ?, ?)", (key, new, expires))
            return True

        return await self._in_thread(work, write=True)

    async def tallies(self, windows: Sequence[Window]) -> Tallies:
        return await self._reading(lambda db: self._tallies(db, windows), is_one_query=False)

    async def transact(self, step: Step[T]) -> T:
        """Run a step, and return its result once its changes are stored.

        The file has one writer at a time. All steps that wait for it share the next flush.
        """
        return await self._batcher.run(step, self._path, [self._path])

    async def close(self) -> None:
        await self._batcher.finish()
        self._reader = None
        await asyncio.wrap_future(self._thread.submit(self._disconnect))

    async def _store(self, batch: StepBatch) -> None:
        def work(db: sqlite3.Connection) -> None:
            batch.work_on(tallies := self._tallies(db, batch.windows))
            sqlite_windows.write_changes(db, tallies, self._clock())

        await self._in_thread(work, write=True)

    def _tallies(self, db: sqlite3.Connection, windows: Sequence[Window]) -> Tallies:
        now = self._clock()
        return {window: sqlite_windows.read_tally(db, window, now) for window in windows}

    async def _reading(self, work: Callable[[sqlite3.Connection], T], *, is_one_query: bool) -> T:
        if (reader := self._reader) is not None:
            with suppress(OSError, sqlite3.Error):
                if os.stat(self._path).st_ino == self._inode:
                    if is_one_query:
                        return work(reader)
                    with reader:
                        reader.execute("BEGIN")  # so that all of the queries see one moment
                        return work(reader)
        return await self._in_thread(work, write=False)

    def _select(self, db: sqlite3.Connection, keys: Sequence[str]) -> list[str | None]:
        rows = db.execute(_select_of(len(keys)), keys).fetchall()
        if not rows:
            return [None] * len(keys)
        now = self._clock()
        live = {key: value for key, value, expires in rows if expires is None or expires > now}
        return [live.get(key) for key in keys]

    async def _in_thread(self, work: Callable[[sqlite3.Connection], T], *, write: bool) -> T:
        def run() -> T:
            try:
                db = self._connection()
                with db:
                    if write:
                        with _next_in_line(f"{self._path}-turn"):
                            db.execute("BEGIN IMMEDIATE")
                    else:
                        db.execute("BEGIN")
                    return work(db)
            except (OSError, sqlite3.Error) as error:
                self._disconnect()
                raise UnavailableError(f"the state file {self._path}: {error}") from None

        try:
            async with asyncio.timeout(_LOCK_WAIT * 2):
                return await asyncio.wrap_future(self._thread.submit(run))
        except TimeoutError:
            raise UnavailableError(f"the state file {self._path} is locked") from None

    def _connection(self) -> sqlite3.Connection:
        if self._inode is None:
            os.makedirs(os.path.dirname(self._path) or ".", mode=0o700, exist_ok=True)
            with suppress(FileExistsError):
                os.close(os.open(self._path, os.O_CREAT | os.O_EXCL | os.O_RDWR, 0o600))
        # A file that vanished is not made anew: an empty one would undo every revocation.
        inode = os.stat(self._path).st_ino
        if self._writer is None or inode != self._inode:
            self._disconnect()
            self._writer = self._connect(_LOCK_WAIT)
            self._prepare(self._writer)
            self._reader = self._connect(0)
            self._inode = inode
        return self._writer

    def _connect(self, wait: float) -> sqlite3.Connection:
        return sqlite3.connect(
            self._path, timeout=wait, isolation_level=None, check_same_thread=False
        )

    def _prepare(self, db: sqlite3.Connection) -> None:
        # Workers that start together race to switch the mode, and SQLite does not wait for that.
        for _ in range(_LOCK_WAIT * 20):
            try:
                db.execute("PRAGMA journal_mode = WAL")
                break
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                    raise
                time.sleep(0.05)
        db.execute("PRAGMA synchronous = FULL")
        if _format_of(db) == 0:
            with db:
                db.execute("BEGIN IMMEDIATE")
                for statement in _TABLES if _format_of(db) == 0 else ():
                    db.execute(statement)
        if (found := _format_of(db)) != FORMAT:
            raise sqlite3.DatabaseError(f"it has format {found}, from a later relayauth; upgrade")
        if not sqlite_windows.has_tables(db):
            with db:
                db.execute("BEGIN IMMEDIATE")
                if not sqlite_windows.has_tables(db):
                    sqlite_windows.add_tables(db)

    def _disconnect(self) -> None:
        # The reader may be in use on the event loop: it closes when its last reference goes.
        self._reader = None
        if self._writer is not None:
            self._writer.close()
            self._writer = None


@contextmanager
def _next_in_line(path: str) -> Iterator[None]:
    """Keep other workers from asking for the write lock until this one has it.

    SQLite has no queue for that lock: a worker that waits only tries again now and then, so a busy
    worker could take it back every time. The line is only for fairness, and a worker that cannot
    lock this file goes on without.
    """
    with ExitStack() as stack:
        if sys.platform != "win32":
            with suppress(OSError):
                descriptor = os.open(path, os.O_CREAT | os.O_RDONLY, 0o600)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
                # Closing would not be enough if a tool had forked meanwhile.
                stack.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)
        yield


@memoized("select_of", 64)
def _select_of(count: int) -> str:
    """The query that reads the records of `count` keys.

    Up to 32 keys get a UNION, since for IN, SQLite would build a temporary table each time.
    """
    if not 0 < count <= 32:
        return f"SELECT * FROM records WHERE key IN ({','.join('?' * count)})"
    return " UNION ALL ".join(["SELECT * FROM records WHERE key = ?"] * count)


def _format_of(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])
