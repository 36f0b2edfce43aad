"""State in Redis, shared by replicas."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeVar

from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.connection import parse_url
from redis.asyncio.retry import Retry
from redis.asyncio.sentinel import Sentinel
from redis.backoff import NoBackoff
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import ReadOnlyError, RedisError

from relayauth.config.state import Sentinels, sentinels_of
from relayauth.errors import UnavailableError
from relayauth.state.batching import Batcher
from relayauth.state.redis_windows import RedisWindows, milliseconds
from relayauth.state.store import FORMAT
from relayauth.windows import Step, Tallies, Window

T = TypeVar("T")

_TIMEOUT = 2
_CONNECTIONS = 50
_SENTINEL_TIMEOUT = 0.5
_MASTER_LASTS = 1
_FORMAT_KEY = "relayauth:format"
_NEVER_SET = "relayauth:probe"
_RECORDS = "relayauth:record:"

# A node that has been demoted still answers reads, but may have missed a revocation. It refuses
# even a write that changes nothing, and so shows what it is.
_READ = """
local probe = redis.pcall('DEL', KEYS[1])
if type(probe) == 'table' and probe.err:find('READONLY') then return probe end
return redis.call('MGET', unpack(KEYS, 2))
"""

# A value goes with "=" before it, so that the empty string can stand for absence.
_SWAP = """
local now = redis.call('GET', KEYS[1])
if (now and '=' .. now or '') ~= ARGV[1] then return 0 end
if ARGV[2] == '' then redis.call('DEL', KEYS[1])
elseif ARGV[3] == '' then redis.call('SET', KEYS[1], ARGV[2]:sub(2))
else redis.call('SET', KEYS[1], ARGV[2]:sub(2), 'PX', ARGV[3]) end
return 1
"""


class RedisStore:
    def __init__(self, url: str) -> None:
        self._url = url
        self._sentinels = sentinels_of(url)
        self._client: Redis | None = None
        self._finder: Sentinel | None = None
        self._master: tuple[str, int] | None = None
        self._ask_again_at = 0.0
        self._asking = asyncio.Lock()
        self._windows = RedisWindows(self._run_script)
        self._batcher = Batcher(self._windows.store)

    async def read(self, *keys: str) -> list[str | None]:
        names = [_NEVER_SET, _FORMAT_KEY, *(_RECORDS + key for key in keys)]
        found, *values = await self._run("EVAL", _READ, len(names), *names, repeatable=True)
        if found is None:
            await self._run("SET", _FORMAT_KEY, FORMAT, "NX", repeatable=True)
        elif found != str(FORMAT):
            raise UnavailableError(f"Redis holds format {found}, from a later relayauth; upgrade")
        return list(values)

    async def swap(self, key: str, old: str | None, new: str | None, ttl: float | None) -> bool:
        values = ("" if value is None else f"={value}" for value in (old, new))
        lasts = "" if ttl is None else milliseconds(ttl)
        return bool(await self._run("EVAL", _SWAP, 1, _RECORDS + key, *values, lasts))

    async def tallies(self, tenant: str, windows: Sequence[Window]) -> Tallies:
        return await self._windows.tallies(tenant, windows)

    async def transact(self, step: Step[T]) -> T:
        return await self._batcher.run(step, step.tenant, [window.key for window in step.windows])

    async def close(self) -> None:
        await self._batcher.finish()
        clients = [self._client, *(self._finder.sentinels if self._finder else ())]
        self._client = self._finder = self._master = None
        self._ask_again_at, self._asking = 0, asyncio.Lock()
        for client in filter(None, clients):
            await client.aclose()

    async def _run_script(
        self, tenant: str, script: str, keys: list[str], argument: str, repeatable: bool
    ) -> str:
        return str(
            await self._run("EVAL", script, len(keys), *keys, argument, repeatable=repeatable)
        )

    async def _run(self, *command: str | int, repeatable: bool = False, again: bool = True) -> Any:
        try:
            if self._sentinels and time.monotonic() >= self._ask_again_at:
                async with asyncio.timeout(2 * _TIMEOUT), self._asking:
                    await self._follow_master(self._sentinels)
            client = self._client = self._client or _connect(self._url)
            # Its own timeouts are for each read, so a server that trickles would pass them all.
            async with asyncio.timeout(2 * _TIMEOUT):
                return await client.execute_command(*command)  # type: ignore[no-untyped-call]
        except (RedisError, OSError, ValueError) as error:
            demoted = isinstance(error, ReadOnlyError)
            if self._client and (demoted or isinstance(error, RedisConnectionError)):
                # After a restart or a failover, every idle connection leads to the wrong place.
                self._ask_again_at = 0
                with suppress(RedisError, OSError):
                    await self._client.connection_pool.disconnect(inuse_connections=False)
                # A write that was sent may have taken effect, unless it was refused.
                if again and (repeatable or demoted):
                    return await self._run(*command, again=False)
            why = "the server is a replica; `state` must lead to the master" if demoted else error
            raise UnavailableError(f"Redis: {str(why) or 'no answer in time'}") from None

    async def _follow_master(self, given: Sentinels) -> None:
        """Asked again and again, since a former master goes on answering for some seconds."""
        if time.monotonic() < self._ask_again_at:
            return  # another request has just asked
        if self._finder is None:
            tls = {k: v for k, v in parse_url(given.url).items() if k.startswith("ssl")}
            terms = _options(_SENTINEL_TIMEOUT) | tls | given.credentials
            terms["ssl"] = given.url.startswith("rediss:")
            self._finder = Sentinel(given.addresses, sentinel_kwargs=terms)
        master = await self._finder.discover_master(given.master_name)
        former = self._client
        if master != self._master:
            self._client, self._master = _connect(given.url_of(*master)), master
        self._ask_again_at = time.monotonic() + _MASTER_LASTS
        if former and former is not self._client:
            await former.aclose()


def _options(timeout: float) -> dict[str, Any]:
    return {
        "decode_responses": True,
        "socket_timeout": timeout,
        "socket_connect_timeout": timeout,
        "retry": Retry(NoBackoff(), 0),
    }


def _connect(url: str) -> Redis:
    return Redis.from_pool(
        BlockingConnectionPool.from_url(
            url, max_connections=_CONNECTIONS, timeout=_TIMEOUT, **_options(_TIMEOUT)
        )
    )
