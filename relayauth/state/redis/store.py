"""The store's records and windows, on whichever Redis servers the config names."""

from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from relayauth.config.state import cluster_behind, cluster_of
from relayauth.errors import UnavailableError
from relayauth.state.batching import Batcher, StepBatch
from relayauth.state.redis.cluster import Cluster
from relayauth.state.redis.servers import Servers
from relayauth.state.redis.single import ClusterNodeError, SingleServer
from relayauth.state.redis.windows import RedisWindows, milliseconds
from relayauth.state.store import FORMAT
from relayauth.windows import Step, Tallies, Window

T = TypeVar("T")

_MARK_FORMAT = "return redis.call('SET', KEYS[1], ARGV[1], 'NX')"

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
    """The Store in Redis: on one server, behind Sentinels, or in a cluster."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._single = SingleServer(url)
        seeds = cluster_of(url)
        self._cluster = Cluster(seeds) if seeds else None
        self._windows = RedisWindows()
        self._batcher = Batcher(self._store)

    async def read(self, *keys: str) -> list[str | None]:
        return await self._on_servers(lambda servers: _read(servers, keys))

    async def swap(self, key: str, old: str | None, new: str | None, ttl: float | None) -> bool:
        values = ["" if value is None else f"={value}" for value in (old, new)]
        lasts = "" if ttl is None else milliseconds(ttl)

        async def swap_on(servers: Servers) -> bool:
            names = [servers.name_of("record", key)]
            return bool(await servers.evaluate(_SWAP, names, *values, lasts))

        return await self._on_servers(swap_on)

    async def tallies(self, windows: Sequence[Window]) -> Tallies:
        return await self._on_servers(lambda servers: self._windows.tallies(servers, windows))

    async def transact(self, step: Step[T]) -> T:
        return await self._batcher.run(step, step.tenant, [window.key for window in step.windows])

    async def close(self) -> None:
        await self._batcher.finish()
        await self._single.close()
        if self._cluster:
            await self._cluster.close()

    async def _store(self, batch: StepBatch) -> None:
        await self._on_servers(lambda servers: self._windows.store(servers, batch))

    async def _on_servers(self, work: Callable[[Servers], Awaitable[T]]) -> T:
        """Do the work on the single server or on the cluster, whichever is in use.

        If a plain URL turns out to lead to a cluster, the cluster is used from then on.
        """
        if self._cluster is None:
            try:
                return await work(self._single)
            except ClusterNodeError:
                if (seeds := cluster_behind(self._url)) is None:
                    raise
                self._cluster = self._cluster or Cluster(seeds)
        return await work(self._cluster)


async def _read(servers: Servers, keys: Sequence[str]) -> list[str | None]:
    names = [servers.name_of("record", key) for key in keys]
    found, *values = await servers.read([servers.format_name, *names])
    if found is None:
        await servers.evaluate(_MARK_FORMAT, [servers.format_name], FORMAT, repeatable=True)
    elif found != str(FORMAT):
        raise UnavailableError(f"Redis holds format {found}, from a later relayauth; upgrade")
    return values
