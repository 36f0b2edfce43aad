"""The nodes of a Redis Cluster, and which of them is the master of each slot."""

import asyncio
import random
from typing import Any

from redis.asyncio import Redis
from redis.crc import REDIS_CLUSTER_HASH_SLOTS
from redis.exceptions import ClusterDownError

from relayauth.config.state import Address, ClusterSeeds, with_address
from relayauth.flight import SingleFlight
from relayauth.state.redis.servers import FAILURES, connect, drop_idle_connections, unavailable

_ANSWER_WITHIN = 1
"""A node that is silent for this many seconds is passed over, and the next one is asked."""


class Topology:
    """Keeps track of the master of each slot, and has a client for each node.

    What is known here may be out of date. A node redirects a command that is not for it.
    """

    def __init__(self, seeds: ClusterSeeds) -> None:
        self._seeds = seeds
        self._clients: dict[Address, Redis] = {}
        self._masters: list[Address | None] = [None] * REDIS_CLUSTER_HASH_SLOTS
        self._nodes = set(seeds.addresses)
        self._failed: set[Address] = set()
        self._asking: SingleFlight[None] = SingleFlight(isolated=True)

    def client_of(self, node: Address) -> Redis:
        if node not in self._clients:
            self._clients[node] = connect(with_address(self._seeds.url, node))
        return self._clients[node]

    async def master_of(self, slot: int) -> Address:
        """The address of the node that serves a slot.

        Only the commands for a node that has failed wait while the cluster is asked anew.
        """
        if self._masters[slot] is None or self._masters[slot] in self._failed:
            await self._asking.run(None, self._ask_the_cluster)
        if (master := self._masters[slot]) is None:
            raise ClusterDownError(f"no node of the cluster serves slot {slot}")
        return master

    def note_move(self, slot: int, master: Address) -> None:
        self._masters[slot] = master
        self._nodes.add(master)

    def note_failure(self, node: Address) -> None:
        self._failed.add(node)

    async def close(self) -> None:
        await asyncio.gather(*self._asking.cancel(), return_exceptions=True)
        clients, self._clients = self._clients, {}
        for client in clients.values():
            await client.aclose()

    async def _ask_the_cluster(self) -> None:
        # The order is random, so that a node which is cut off from the rest is not always believed.
        nodes = random.sample(list(self._nodes), len(self._nodes))
        why = ""
        for node in sorted(nodes, key=lambda node: node in self._failed):
            try:
                async with asyncio.timeout(_ANSWER_WITHIN):
                    ranges = await self.client_of(node).execute_command("CLUSTER", "SLOTS")  # type: ignore[no-untyped-call]
            except FAILURES as error:
                why = str(error) or "no answer in time"
                continue
            if ranges:
                return await self._believe(node, ranges)
            why = "the node knows of no slots"
        if "cluster support disabled" in why:
            raise unavailable("the server is not in a cluster; write `state` as redis://HOST:PORT")
        raise unavailable(f"no node of the cluster says where its slots are: {why}")

    async def _believe(self, asked: Address, ranges: list[Any]) -> None:
        masters: list[Address | None] = [None] * REDIS_CLUSTER_HASH_SLOTS
        nodes = set(self._seeds.addresses)
        for first, last, *serving in ranges:
            # The master comes first. A node with no host is on the host of the node that was asked.
            addresses = [(host or asked[0], int(port)) for host, port, *_ in serving]
            masters[first : last + 1] = [addresses[0]] * (last + 1 - first)
            nodes.update(addresses)
        gone = [self._clients[node] for node in self._nodes - nodes if node in self._clients]
        self._masters, self._nodes, self._failed = masters, nodes, set()
        for client in gone:
            await drop_idle_connections(client)
