"""A real Redis Cluster on loopback, and raw commands for tests that look inside a Redis."""

import signal
import time
from contextlib import contextmanager

import redis

from tests.harness import RedisServer, free_port

SLOTS = 16384
PASSWORD = "p@ss/word"
CREDENTIALS = ":p%40ss%2Fword@"


def raw_client(location):
    """A blocking client for what `state` names, be it one Redis or a cluster."""
    if "+cluster" not in location:
        return redis.Redis.from_url(location, decode_responses=True)
    first_node = location.replace("+cluster", "").split(",")[0]
    return redis.RedisCluster.from_url(first_node, decode_responses=True)


def wait_until(check):
    deadline = time.monotonic() + 60
    while not check():
        assert time.monotonic() < deadline, "the cluster never settled"
        time.sleep(0.03)


class Node(RedisServer):
    def __init__(self, stack, folder, node_timeout):
        super().__init__(stack, folder)
        self.address, self.bus_port = f"127.0.0.1:{self.port}", free_port()
        self._options = ["--cluster-enabled", "yes", "--cluster-port", self.bus_port]
        self._options += ["--cluster-node-timeout", node_timeout]
        self._options += ["--cluster-require-full-coverage", "no"]
        self._options += ["--cluster-allow-replica-migration", "no"]
        self._options += ["--requirepass", PASSWORD, "--masterauth", PASSWORD]
        self._options += ["--repl-diskless-sync-delay", 0]

    def start(self):
        super().start(*self._options)

    @contextmanager
    def frozen(self):
        """The node's connections stay open, and it answers nothing."""
        self._process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._process.send_signal(signal.SIGCONT)

    def tell(self, *words):
        with redis.Redis(
            "127.0.0.1", self.port, password=PASSWORD, decode_responses=True
        ) as client:
            return client.execute_command(*words)

    @property
    def id(self):
        return self.tell("CLUSTER", "MYID")

    @property
    def is_serving(self):
        info = self.tell("CLUSTER", "INFO")
        return "cluster_state:ok" in info and f"cluster_slots_ok:{SLOTS}" in info


class RedisCluster:
    """Three masters, each with a third of the slots. `node_timeout` is in milliseconds."""

    def __init__(self, stack, folders, node_timeout=15_000):
        self._new_node = lambda: Node(stack, folders.mktemp("node"), node_timeout)
        self.nodes = [self._new_node() for _ in range(3)]
        self.url = f"redis+cluster://{CREDENTIALS}{','.join(node.address for node in self.nodes)}"

    def start(self):
        for index, node in enumerate(self.nodes):
            node.start()
            node.tell("CLUSTER", "SET-CONFIG-EPOCH", index + 1)
            node.tell("CLUSTER", "ADDSLOTS", *range(SLOTS * index // 3, SLOTS * (index + 1) // 3))
            self._introduce(node, self.nodes[:index])
        wait_until(lambda: all(node.is_serving for node in self.nodes))
        return self

    def flush(self):
        for node in self.nodes:
            node.tell("FLUSHALL")

    def slot_of(self, tag):
        return self.nodes[0].tell("CLUSTER", "KEYSLOT", tag)

    def master_of(self, tag):
        slot, ranges = self.slot_of(tag), self.nodes[0].tell("CLUSTER", "SLOTS")
        (port,) = (master[1] for first, last, master, *_ in ranges if first <= slot <= last)
        return next(node for node in self.nodes if node.port == port)

    def add_replica(self, master):
        replica = self._new_node()
        replica.start()
        self._introduce(replica, self.nodes)
        wait_until(lambda: replica.is_serving)
        replica.tell("CLUSTER", "REPLICATE", master.id)
        wait_until(lambda: replica.tell("ROLE")[3] == "connected")
        for node in self.nodes:
            wait_until(lambda node=node: node.tell("CLUSTER", "REPLICAS", master.id))
        return replica

    def _introduce(self, node, others):
        for other in others:
            node.tell("CLUSTER", "MEET", "127.0.0.1", other.port, other.bus_port)


class Migration:
    """Moves a tag's slot to another master in the steps of `redis-cli --cluster reshard`."""

    def __init__(self, cluster, tag):
        self._cluster, self._slot = cluster, cluster.slot_of(tag)
        self.source = cluster.master_of(tag)
        self.target = next(node for node in cluster.nodes if node is not self.source)

    def begin(self):
        self.target.tell("CLUSTER", "SETSLOT", self._slot, "IMPORTING", self.source.id)
        self.source.tell("CLUSTER", "SETSLOT", self._slot, "MIGRATING", self.target.id)

    def move_keys(self, most=1000):
        if names := self.source.tell("CLUSTER", "GETKEYSINSLOT", self._slot, most):
            destination = ("127.0.0.1", self.target.port, "", 0, 5000, "AUTH", PASSWORD)
            self.source.tell("MIGRATE", *destination, "KEYS", *names)

    def finish(self):
        self.move_keys()
        owner = self.target.id
        for node in dict.fromkeys([self.target, self.source, *self._cluster.nodes]):
            node.tell("CLUSTER", "SETSLOT", self._slot, "NODE", owner)
