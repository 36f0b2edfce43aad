"""State in Redis, shared by replicas."""

import math
import secrets
from collections.abc import Sequence
from typing import Any

from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import RedisError

from relayauth.errors import UnavailableError
from relayauth.state.store import FORMAT, Allowance

_FORMAT_KEY = "relayauth:format"
_RECORDS = "relayauth:record:"
_USES = "relayauth:uses:"

# A value goes with "=" before it, so that the empty string can stand for absence.
_SWAP = """
local now = redis.call('GET', KEYS[1])
if (now and '=' .. now or '') ~= ARGV[1] then return 0 end
if ARGV[2] == '' then redis.call('DEL', KEYS[1])
elseif ARGV[3] == '' then redis.call('SET', KEYS[1], ARGV[2]:sub(2))
else redis.call('SET', KEYS[1], ARGV[2]:sub(2), 'PX', ARGV[3]) end
return 1
"""

# Each use is a member scored by when it stops counting, on Redis's clock and not a replica's.
_SPEND = """
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
for i, key in ipairs(KEYS) do
  redis.call('ZREMRANGEBYSCORE', key, '-inf', now)
  local limit = tonumber(ARGV[2 * i])
  local blocking = redis.call('ZRANGE', key, -limit, -limit, 'WITHSCORES')
  if blocking[2] then return {i, blocking[2] - now} end
end
for i, key in ipairs(KEYS) do
  local lasts = tonumber(ARGV[2 * i + 1])
  redis.call('ZADD', key, now + lasts, ARGV[1])
  if redis.call('PTTL', key) < lasts then redis.call('PEXPIRE', key, lasts) end
end
return {}
"""


class RedisStore:
    def __init__(self, url: str) -> None:
        self._url = url
        self._client: Redis | None = None

    async def read(self, *keys: str) -> list[str | None]:
        names = [_FORMAT_KEY, *(_RECORDS + key for key in keys)]
        found, *values = await self._run("MGET", *names, repeatable=True)
        if found is None:
            await self._run("SET", _FORMAT_KEY, FORMAT, "NX", repeatable=True)
        elif found != str(FORMAT):
            raise UnavailableError(f"Redis holds format {found}, from a later relayauth; upgrade")
        return list(values)

    async def swap(self, key: str, old: str | None, new: str | None, ttl: float | None) -> bool:
        values = ("" if value is None else f"={value}" for value in (old, new))
        lasts = "" if ttl is None else _milliseconds(ttl)
        return bool(await self._run("EVAL", _SWAP, 1, _RECORDS + key, *values, lasts))

    async def spend(self, allowances: Sequence[Allowance]) -> tuple[Allowance, float] | None:
        keys = [_USES + allowance.key for allowance in allowances]
        terms = [n for one in allowances for n in (one.limit, _milliseconds(one.seconds))]
        refused = await self._run("EVAL", _SPEND, len(keys), *keys, secrets.token_hex(8), *terms)
        return (allowances[refused[0] - 1], refused[1] / 1000) if refused else None

    async def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            await client.aclose()

    async def _run(self, *command: str | int, repeatable: bool = False) -> Any:
        try:
            if self._client is None:
                # No retries: a swap or a spend that was sent may have taken effect.
                pool = BlockingConnectionPool.from_url(
                    self._url,
                    decode_responses=True,
                    timeout=2,
                    socket_timeout=2,
                    socket_connect_timeout=2,
                    retry=Retry(NoBackoff(), 0),
                )
                self._client = Redis.from_pool(pool)
            return await self._client.execute_command(*command)  # type: ignore[no-untyped-call]
        except (RedisError, OSError, ValueError) as error:
            if repeatable and isinstance(error, RedisConnectionError) and self._client:
                # After a restart of Redis every idle connection is dead.
                await self._client.connection_pool.disconnect(inuse_connections=False)
                return await self._run(*command)
            raise UnavailableError(f"Redis: {error}") from None


def _milliseconds(seconds: float) -> int:
    return max(1, math.ceil(seconds * 1000))
