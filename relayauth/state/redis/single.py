"""One Redis that holds every key: the server at an address, or the master that Sentinels name."""

import asyncio
import time
from collections.abc import Sequence
from typing import Any

from redis.asyncio import Redis
from redis.asyncio.connection import parse_url
from redis.asyncio.sentinel import Sentinel
from redis.exceptions import ClusterCrossSlotError, ClusterDownError, ReadOnlyError
from redis.exceptions import ConnectionError as RedisConnectionError

from relayauth.config.state import Sentinels, sentinels_of, with_address
from relayauth.errors import UnavailableError
from relayauth.state.redis.servers import (
    DEADLINE,
    FAILURES,
    Kind,
    client_options,
    connect,
    drop_idle_connections,
    unavailable,
)

_SENTINEL_TIMEOUT = 0.5
_MASTER_LASTS = 1
_FORMAT = "relayauth:format"
_NEVER_SET = "relayauth:probe"
_OF_TWO_SLOTS = (_FORMAT, _NEVER_SET)
"""Every script declares these keys. A node of a cluster therefore refuses it before it has run,
and no key is ever written there under a name that has no hash tag."""

# A node that has been demoted still answers reads, but may have missed a revocation. It refuses
# even a write that changes nothing, and so shows what it is.
_READ = """
local probe = redis.pcall('DEL', KEYS[#KEYS])
if type(probe) == 'table' and probe.err:find('READONLY') then return probe end
return redis.call('MGET', unpack(KEYS, 1, #KEYS - 2))
"""


class ClusterNodeError(UnavailableError):
    """The server is a node of a cluster, and has not run the command."""


class SingleServer:
    """Sends commands to one Redis: the server at a URL, or the master that Sentinels name."""

    format_name = _FORMAT

    def __init__(self, url: str) -> None:
        self._url = url
        self._sentinels = sentinels_of(url)
        self._client: Redis | None = None
        self._finder: Sentinel | None = None
        self._master: tuple[str, int] | None = None
        self._ask_again_at = 0.0
        self._asking = asyncio.Lock()

    def name_of(self, kind: Kind, key: str) -> str:
        return f"relayauth:{kind}:{key}"

    async def read(self, names: Sequence[str]) -> list[str | None]:
        return list(await self.evaluate(_READ, names, repeatable=True))

    async def evaluate(
        self, script: str, names: Sequence[str], *arguments: str | int, repeatable: bool = False
    ) -> Any:
        declared = [*names, *_OF_TWO_SLOTS]
        command = ("EVAL", script, len(declared), *declared, *arguments)
        return await self._run(command, repeatable)

    async def close(self) -> None:
        clients = [self._client, *(self._finder.sentinels if self._finder else ())]
        self._client = self._finder = self._master = None
        self._ask_again_at, self._asking = 0, asyncio.Lock()
        for client in filter(None, clients):
            await client.aclose()

    async def _run(self, command: Sequence[str | int], repeatable: bool, again: bool = True) -> Any:
        try:
            if self._sentinels and time.monotonic() >= self._ask_again_at:
                async with asyncio.timeout(DEADLINE), self._asking:
                    await self._follow_master(self._sentinels)
            client = self._client = self._client or connect(self._url)
            async with asyncio.timeout(DEADLINE):
                return await client.execute_command(*command)  # type: ignore[no-untyped-call]
        except FAILURES as error:
            if _is_from_a_cluster(error):
                raise ClusterNodeError(
                    "Redis: the server is a node of a cluster; "
                    "write `state` as redis+cluster://HOST:PORT,HOST:PORT, with no database"
                ) from None
            demoted = isinstance(error, ReadOnlyError)
            if self._client and (demoted or isinstance(error, RedisConnectionError)):
                self._ask_again_at = 0
                await drop_idle_connections(self._client)
                # A write that was sent may have taken effect, unless it was refused.
                if again and (repeatable or demoted):
                    return await self._run(command, repeatable, again=False)
            why = "the server is a replica; `state` must lead to the master" if demoted else error
            raise unavailable(why) from None

    async def _follow_master(self, given: Sentinels) -> None:
        """Ask the Sentinels which server is the master, and connect to it if it has changed.

        They are asked again and again, since a former master goes on answering for some seconds.
        """
        if time.monotonic() < self._ask_again_at:
            return  # another request has just asked
        if self._finder is None:
            tls = {k: v for k, v in parse_url(given.url).items() if k.startswith("ssl")}
            terms = client_options(_SENTINEL_TIMEOUT) | tls | given.credentials
            terms["ssl"] = given.url.startswith("rediss:")
            self._finder = Sentinel(given.addresses, sentinel_kwargs=terms)
        master = await self._finder.discover_master(given.master_name)
        former = self._client
        if master != self._master:
            self._client, self._master = connect(with_address(given.url, master)), master
        self._ask_again_at = time.monotonic() + _MASTER_LASTS
        if former and former is not self._client:
            await former.aclose()


def _is_from_a_cluster(error: Exception) -> bool:
    # The exact type, because a replica that has lost its master raises a subclass.
    is_a_refusal = type(error) in (ClusterCrossSlotError, ClusterDownError)
    return is_a_refusal or "SELECT is not allowed in cluster mode" in str(error)
