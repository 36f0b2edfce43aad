"""Revocations, history, limits, single-use records and grants: one protocol, on SQLite or Redis."""

from pathlib import Path

from relayauth.config.state import is_redis
from relayauth.errors import require_extra
from relayauth.state.sqlite import SqliteStore
from relayauth.state.store import Store


def open_store(location: str) -> Store:
    """The store at a Redis URL or in a SQLite file. It connects on first use."""
    if is_redis(location):
        require_extra("redis", "redis", "state in Redis")
        from relayauth.state.redis.store import RedisStore

        return RedisStore(location)
    return SqliteStore(Path(location))
