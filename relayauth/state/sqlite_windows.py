"""Sliding windows in SQLite's tables. Every function runs inside a transaction."""

import sqlite3
from typing import assert_never

from relayauth.windows import Mark, Tallies, Tally, Window, marks_after, tally_between

_TABLES = (
    # A total may pass 64 bits, so it is kept as text.
    """CREATE TABLE IF NOT EXISTS amounts (
        key TEXT NOT NULL, recorded REAL NOT NULL, number INTEGER NOT NULL,
        total_before TEXT NOT NULL, total_after TEXT NOT NULL, expires REAL NOT NULL)""",
    "CREATE INDEX IF NOT EXISTS amounts_by_key ON amounts (key, recorded, number)",
    "CREATE INDEX IF NOT EXISTS amounts_by_expiry ON amounts (expires)",
    """CREATE TABLE IF NOT EXISTS members (
        key TEXT NOT NULL, member TEXT NOT NULL, recorded REAL NOT NULL, expires REAL NOT NULL,
        UNIQUE (key, member))""",
    "CREATE INDEX IF NOT EXISTS members_by_expiry ON members (expires)",
    "CREATE INDEX IF NOT EXISTS members_by_key ON members (key, recorded)",
)

# SQLite counts rows one by one, so `sizes` has the number of rows under each key. Triggers keep it,
# and so it stays right even when an earlier release writes to the same file.
_SIZES = """CREATE TABLE sizes (
    source TEXT NOT NULL, key TEXT NOT NULL, size INTEGER NOT NULL,
    PRIMARY KEY (source, key)) WITHOUT ROWID"""
_KEEP_SIZES = (
    "INSERT INTO sizes SELECT '{table}', key, count(*) FROM {table} GROUP BY key",
    """CREATE TRIGGER {table}_grow AFTER INSERT ON {table} BEGIN
        INSERT INTO sizes VALUES ('{table}', NEW.key, 1)
            ON CONFLICT (source, key) DO UPDATE SET size = size + 1;
    END""",
    """CREATE TRIGGER {table}_shrink AFTER DELETE ON {table} BEGIN
        UPDATE sizes SET size = size - 1 WHERE source = '{table}' AND key = OLD.key;
        DELETE FROM sizes WHERE source = '{table}' AND key = OLD.key AND size = 0;
    END""",
)

_TABLE_OF = {"amounts": "amounts", "uses": "uses", "members": "members", "index": "members"}
_SWEPT_AT_ONCE = 1000
_MARKS = "SELECT number, total_before, total_after, recorded FROM amounts WHERE key = ?"
_FIRST = f"{_MARKS} AND recorded > ? ORDER BY recorded, number LIMIT 1"
_LAST = f"{_MARKS} ORDER BY recorded DESC, number DESC LIMIT 1"
_MEMBERS = "FROM members WHERE key = ? AND recorded > ?"
_USES = "FROM uses WHERE key = ? AND expires > ?"
_PAST_MEMBERS = "FROM members WHERE key = ? AND recorded <= ?"
_PAST_USES = "FROM uses WHERE key = ? AND expires <= ?"
# REPLACE would delete a row without telling the trigger.
_JOIN = """INSERT INTO members VALUES (?, ?, ?, ?) ON CONFLICT (key, member)
    DO UPDATE SET recorded = excluded.recorded, expires = excluded.expires"""


def has_tables(db: sqlite3.Connection) -> bool:
    return db.execute("SELECT 1 FROM sqlite_master WHERE name = 'sizes'").fetchone() is not None


def add_tables(db: sqlite3.Connection) -> None:
    """Add what a file from an earlier release lacks. That release does not mind the additions."""
    for statement in (*_TABLES, _SIZES):
        db.execute(statement)
    for table in ("uses", "members"):
        for statement in _KEEP_SIZES:
            db.execute(statement.format(table=table))


def read_tally(db: sqlite3.Connection, window: Window, now: float) -> Tally:
    inside = (window.key, now - window.seconds)
    match window.kind:
        case "amounts":
            if (first := db.execute(_FIRST, inside).fetchone()) is None:
                return Tally()
            return tally_between(_mark(first), _mark(db.execute(_LAST, (window.key,)).fetchone()))
        case "uses":
            return _read_uses(db, window, now)
        case "members":
            members = frozenset(row[0] for row in db.execute(f"SELECT member {_MEMBERS}", inside))
            return Tally(len(members), members=members)
        case "index":
            (past,) = db.execute(f"SELECT count(*) {_PAST_MEMBERS}", inside).fetchone()
            return Tally(_rows_under(db, "members", window.key) - past)
        case _:
            assert_never(window.kind)


def write_changes(db: sqlite3.Connection, tallies: Tallies, now: float) -> None:
    changed = {window: tally for window, tally in tallies.items() if tally.is_changed}
    for window, tally in changed.items():
        _write(db, window, tally, now)
    if changed:
        written = sum(len(tally.new_amounts) + len(tally.new_members) for tally in changed.values())
        sweep(db, now, _SWEPT_AT_ONCE + written)


def sweep(db: sqlite3.Connection, now: float, most: int = _SWEPT_AT_ONCE) -> None:
    """Delete expired entries, but not so many at once that a call would notice."""
    for table in ("amounts", "members", "uses"):
        expired = f"SELECT rowid FROM {table} WHERE expires <= ? LIMIT ?"
        db.execute(f"DELETE FROM {table} WHERE rowid IN ({expired})", (now, most))


def _rows_under(db: sqlite3.Connection, table: str, key: str) -> int:
    """How many rows a table has under a key.

    That includes the rows that have left their window, but have not been swept yet.
    """
    row = db.execute("SELECT size FROM sizes WHERE source = ? AND key = ?", (table, key)).fetchone()
    return int(row[0]) if row else 0


def _read_uses(db: sqlite3.Connection, window: Window, now: float) -> Tally:
    (past,) = db.execute(f"SELECT count(*) {_PAST_USES}", (window.key, now)).fetchone()
    count = _rows_under(db, "uses", window.key) - past
    blocking = db.execute(
        f"SELECT expires {_USES} ORDER BY expires LIMIT 1 OFFSET ?",
        (window.key, now, max(0, count - window.limit)),
    ).fetchone()
    return Tally(count, wait=blocking[0] - now if blocking else window.seconds)


def _write(db: sqlite3.Connection, window: Window, tally: Tally, now: float) -> None:
    key, expires = window.key, now + window.seconds
    if tally.is_cleared:
        db.execute(f"DELETE FROM {_TABLE_OF[window.kind]} WHERE key = ?", (key,))
    match window.kind:
        case "amounts":
            last = db.execute(_LAST, (key,)).fetchone()
            recorded = max(now, last[3]) if last else now  # the clock may have been put back
            rows = [
                (key, recorded, number, str(before), str(after), recorded + window.seconds)
                for number, before, after in marks_after(last and _mark(last), tally.new_amounts)
            ]
            db.executemany("INSERT INTO amounts VALUES (?, ?, ?, ?, ?, ?)", rows)
        case "uses":
            uses = [(key, expires)] * len(tally.new_amounts)
            db.executemany("INSERT INTO uses VALUES (?, ?)", uses)
        case "members" | "index":
            members = [(key, member, now, expires) for member in tally.new_members]
            db.executemany(_JOIN, members)
            # After a reload has shortened the window, rows leave it long before they expire.
            past = f"SELECT rowid {_PAST_MEMBERS} LIMIT {_SWEPT_AT_ONCE}"
            db.execute(f"DELETE FROM members WHERE rowid IN ({past})", (key, now - window.seconds))
        case _:
            assert_never(window.kind)


def _mark(row: tuple[int, str, str, float]) -> Mark:
    return Mark(row[0], int(row[1]), int(row[2]))
