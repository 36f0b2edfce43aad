"""What the store needs of the Redis servers behind it, and how it connects to one of them."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Literal, Protocol

from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import RedisError

from relayauth.errors import UnavailableError

Kind = Literal["record", "uses", "turn"]

_TIMEOUT = 2
_CONNECTIONS = 50
DEADLINE = 2 * _TIMEOUT
"""The seconds that a whole command may take. The client's timeouts are for each read, which a
trickle would pass."""
FAILURES = (RedisError, OSError, ValueError)


class Servers(Protocol):
    """The Redis servers behind the store: a single master, or a cluster.

    A command raises UnavailableError if it gets no answer.

    Only a `repeatable` command is sent again after it may have taken effect.
    """

    format_name: str
    """The name of the Redis key that marks the stored format."""

    def name_of(self, kind: Kind, key: str) -> str:
        """The name of the Redis key that holds this kind of data for one of the store's keys."""

    async def read(self, names: Sequence[str]) -> list[str | None]:
        """The value of each string, from a master."""

    async def evaluate(
        self, script: str, names: Sequence[str], *arguments: str | int, repeatable: bool = False
    ) -> Any:
        """Run a script on the keys of one tenant. Its KEYS may have more names after these."""

    async def close(self) -> None: ...


def client_options(timeout: float) -> dict[str, Any]:
    """The options for a Redis client, which turn its retries off.

    The client must never retry by itself, since it cannot know what is safe to repeat.
    """
    return {
        "decode_responses": True,
        "socket_timeout": timeout,
        "socket_connect_timeout": timeout,
        "retry": Retry(NoBackoff(), 0),
    }


def connect(url: str) -> Redis:
    return Redis.from_pool(
        BlockingConnectionPool.from_url(
            url, max_connections=_CONNECTIONS, timeout=_TIMEOUT, **client_options(_TIMEOUT)
        )
    )


async def drop_idle_connections(client: Redis) -> None:
    """Close the client's connections that are not in use.

    After a restart or a failover, every idle connection leads to the wrong place.
    """
    with suppress(RedisError, OSError):
        await client.connection_pool.disconnect(inuse_connections=False)


def unavailable(why: Exception | str) -> UnavailableError:
    return UnavailableError(f"Redis: {str(why) or 'no answer in time'}")
