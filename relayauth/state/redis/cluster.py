"""A Redis Cluster, in which all of a tenant's keys have one slot, and so are on one shard.

redis-py's cluster client is not used. It has one retry setting for all commands, and with retries
it sends a script again after a lost connection or a timeout, which could count a call twice.

No connection here sends READONLY. A replica therefore answers nothing, and redirects to its master.
"""

import asyncio
from collections.abc import Awaitable, Iterable, Sequence
from typing import Any, TypeVar

from redis.crc import key_slot
from redis.exceptions import AskError, MovedError, ReadOnlyError, TryAgainError
from redis.exceptions import ConnectionError as RedisConnectionError

from relayauth.config.state import Address, ClusterSeeds
from relayauth.state.redis.servers import (
    DEADLINE,
    FAILURES,
    Kind,
    drop_idle_connections,
    unavailable,
)
from relayauth.state.redis.topology import Topology
from relayauth.store_keys import tenant_in

T = TypeVar("T")
Command = Sequence[str | int]

_NO_TENANT = "@shared"
"""The hash tag of the keys that are no tenant's. In a tenant's tag, `@` would be escaped."""
_LONGEST_PAUSE = 0.05


class Cluster:
    """Sends commands to the shards of a Redis Cluster, and follows its redirections."""

    format_name = f"relayauth:{{{_NO_TENANT}}}:format"

    def __init__(self, seeds: ClusterSeeds) -> None:
        self._topology = Topology(seeds)

    def name_of(self, kind: Kind, key: str) -> str:
        """The name of the Redis key for one of the store's keys, with its tenant as the hash tag.

        Redis hashes only what is in the first braces, so nothing later in a key can move it.
        """
        return f"relayauth:{{{tenant_in(key) or _NO_TENANT}}}:{kind}:{key}"

    async def read(self, names: Sequence[str]) -> list[str | None]:
        """The values of the keys, read with one MGET for each slot, all at once.

        A request reads its tenant's slot and the shared one.
        """
        by_slot: dict[int, list[str]] = {}
        for name in names:
            by_slot.setdefault(_slot_of(name), []).append(name)
        values: dict[str, str | None] = {}
        reading = _all_of(self._read_slot(slot, group) for slot, group in by_slot.items())
        for group, found in zip(by_slot.values(), await _in_time(reading), strict=True):
            values.update(zip(group, found, strict=True))
        return [values[name] for name in names]

    async def evaluate(
        self, script: str, names: Sequence[str], *arguments: str | int, repeatable: bool = False
    ) -> Any:
        declared = list(names) or [self.format_name]  # a script with no keys may run anywhere
        if len(names) > 1:
            # In a slot that is migrating, a script fails halfway if it deletes a key and then uses
            # it. With a key that never exists, it is told to try again until the slot has moved.
            declared.append(names[0].partition("}")[0] + "}:probe")
        command = ("EVAL", script, len(declared), *declared, *arguments)
        return await _in_time(self._run_after_migration(_slot_of(declared[0]), command, repeatable))

    async def close(self) -> None:
        await self._topology.close()

    async def _read_slot(self, slot: int, names: Sequence[str]) -> list[str | None]:
        try:
            return list(await self._run(slot, ("MGET", *names), repeatable=True))
        except TryAgainError:
            # While a slot migrates its keys are on two nodes, and can only be read singly.
            return await _all_of(self._run(slot, ("GET", name), repeatable=True) for name in names)

    async def _run_after_migration(self, slot: int, command: Command, repeatable: bool) -> Any:
        pause = 0.001
        while True:
            try:
                return await self._run(slot, command, repeatable)
            except TryAgainError:
                await asyncio.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE)

    async def _run(self, slot: int, command: Command, repeatable: bool) -> Any:
        """Send a command to the master of its slot, and follow redirections.

        A node that redirects or refuses a command has run none of it.
        """
        importer: Address | None = None
        redirections, has_failed = 0, False
        while True:
            node = importer or await self._topology.master_of(slot)
            try:
                return await self._send(node, command, is_importing=importer is not None)
            except AskError as redirection:
                importer = (redirection.host or node[0], redirection.port)
                if isinstance(redirection, MovedError):
                    self._topology.note_move(slot, importer)
                    importer = None
                redirections += 1
                if redirections > 2:  # two nodes disagree for the moment
                    await asyncio.sleep(_LONGEST_PAUSE)
            except TryAgainError:
                raise
            except FAILURES as error:
                self._topology.note_failure(node)
                is_lost = isinstance(error, RedisConnectionError)
                if is_lost:
                    await drop_idle_connections(self._topology.client_of(node))
                if has_failed or not (isinstance(error, ReadOnlyError) or (is_lost and repeatable)):
                    raise
                importer, has_failed = None, True

    async def _send(self, node: Address, command: Command, is_importing: bool) -> Any:
        client = self._topology.client_of(node)
        if not is_importing:
            return await client.execute_command(*command)  # type: ignore[no-untyped-call]
        # ASKING holds for the next command on the same connection.
        async with client.pipeline(transaction=False) as pipeline:
            pipeline.execute_command("ASKING")
            pipeline.execute_command(*command)
            _, reply = await pipeline.execute(raise_on_error=False)
        if isinstance(reply, Exception):
            raise reply
        return reply


def _slot_of(name: str) -> int:
    return key_slot(name.encode())


async def _in_time(work: Awaitable[T]) -> T:
    try:
        async with asyncio.timeout(DEADLINE):
            return await work
    except FAILURES as error:
        raise unavailable(error) from None


async def _all_of(commands: Iterable[Awaitable[T]]) -> list[T]:
    """Run the commands at once, and give their results or raise the first failure.

    Unlike a plain `gather`, this leaves no command running when another has failed.
    """
    results = []
    for outcome in await asyncio.gather(*commands, return_exceptions=True):
        if isinstance(outcome, BaseException):
            raise outcome
        results.append(outcome)
    return results
