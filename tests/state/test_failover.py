"""Real Redis processes change roles under a running server."""

import asyncio
import socket
import subprocess
from contextlib import ExitStack, suppress

import pytest
import redis

from relayauth.config.load import load_settings
from relayauth.errors import ConfigError
from tests.harness import RESOURCE, RedisServer, eventually, free_port, running, write_project
from tests.servers import YES, counting_server, with_health_routes

LIMITED = {"act": {"rate_limit": "1000/1h"}}
PASSWORD = "p@ss/word"


def tell(port, *words, password=PASSWORD):
    with redis.Redis("127.0.0.1", port, password=password, decode_responses=True) as client:
        return client.execute_command(*words)


@pytest.fixture
async def pair(tmp_path_factory):
    """A master, and a replica that has caught up with it."""
    with ExitStack() as stack:
        first, second = (RedisServer(stack, tmp_path_factory.mktemp("redis")) for _ in range(2))
        options = ["--requirepass", PASSWORD, "--masterauth", PASSWORD]
        options += ["--repl-diskless-sync-delay", 0]
        first.start(*options)
        second.start(*options, "--replicaof", "127.0.0.1", first.port)
        await eventually(lambda: tell(second.port, "ROLE")[3] == "connected")
        yield first, second


@pytest.fixture
def modern_site(pair, modern_site):
    """Asks for `pair` first, so that the server stops before its Redis."""
    return modern_site


class OneName:
    """As a DNS name does, it moves new connections and leaves old ones where they are."""

    def __init__(self, port):
        self.port = port

    async def __call__(self, reader, writer):
        async def copy(source, sink):
            with suppress(ConnectionError):
                while data := await source.read(65536):
                    sink.write(data)
            sink.close()

        theirs = await asyncio.open_connection("127.0.0.1", self.port)
        await asyncio.gather(copy(reader, theirs[1]), copy(theirs[0], writer))


async def ready(site):
    return (await site.http.get(f"{site.origin}/readyz")).status_code


@pytest.mark.slow
async def test_service_follows_a_failover_behind_one_name(site, pair, command):
    (first, second), name = pair, OneName(pair[0].port)
    listener = socket.create_server(("127.0.0.1", 0))
    state = f"redis://:p%40ss%2Fword@127.0.0.1:{listener.getsockname()[1]}/0"
    proxy = await asyncio.start_server(name, sock=listener)
    await site.start(counting_server()[0], state=state, tools=LIMITED, app=with_health_routes)
    user, other = site.user(), site.user("user-2")
    assert (await other.call("act")).ok
    assert all(reply.ok for reply in await asyncio.gather(*(other.call("act") for _ in range(8))))
    tell(second.port, "REPLICAOF", "NO", "ONE")
    tell(first.port, "REPLICAOF", "127.0.0.1", free_port())  # cut off, so it learns of nothing
    assert (await user.call("act")).status == await ready(site) == 503
    name.port = second.port
    assert (
        await asyncio.to_thread(command, "revoke", site.config, "--subject", "user-2")
    ).code == 0
    assert (await other.call("act")).status == 401
    assert (await user.call("act")).ok
    assert await ready(site) == 200
    proxy.close()


@pytest.mark.slow
@pytest.mark.parametrize("how", ["crash", "command"])
async def test_service_follows_the_master_that_sentinel_names(modern_site, pair, command, how):
    (first, second), site, port = pair, modern_site, free_port()
    (config := site.folder / "sentinel.conf").write_text(
        f"port {port}\nbind 127.0.0.1\nrequirepass watch\ndir {site.folder}\n"
        f"sentinel monitor main 127.0.0.1 {first.port} 1\nsentinel auth-pass main {PASSWORD}\n"
        "sentinel down-after-milliseconds main 1000\nsentinel failover-timeout main 2000\n"
    )

    def sentinel(*words):
        return tell(port, "SENTINEL", *words, password="watch")

    hosts = f"127.0.0.1:{free_port()},127.0.0.1:{port}"  # the first of them is down
    state = f"redis+sentinel://:p%40ss%2Fword@{hosts}/main/3?sentinel_password=watch"
    with running(["redis-server", config, "--sentinel"], port, stdout=subprocess.DEVNULL):
        await eventually(lambda: "'ok'" in str(sentinel("REPLICAS", "main")))
        await site.start(counting_server()[0], state=state, tools=LIMITED, app=with_health_routes)
        user, other = site.user(), site.user("user-2")
        assert (await user.call("act")).ok and (await other.call("act")).ok
        assert "db3" in tell(first.port, "INFO", "keyspace")
        first.kill() if how == "crash" else sentinel("FAILOVER", "main")
        await eventually(lambda: sentinel("MASTERS")[0]["port"] == str(second.port))
        revoking = asyncio.to_thread(command, "revoke", site.config, "--subject", "user-2")
        assert (await revoking).code == 0

        async def revoked():
            return (await other.call("act")).status == 401

        await eventually(revoked)
        assert (await user.call("act")).ok
        assert await ready(site) == 200
    await eventually(lambda: _is(ready(site), 503))  # nobody can say who the master is


async def _is(answer, expected):
    return await answer == expected


@pytest.mark.slow
async def test_a_redis_that_takes_no_writes_is_not_ready(modern_site, pair):
    site, port = modern_site, pair[0].port
    state = f"redis://:p%40ss%2Fword@127.0.0.1:{port}"
    tools = {"act": {"confirm": True}}
    await site.start(counting_server()[0], state=state, tools=tools, app=with_health_routes)
    user = site.user(answer=YES)
    for setting, broken, mended in [("min-replicas-to-write", 5, 0), ("maxmemory", 1, 0)]:
        tell(port, "CONFIG", "SET", setting, broken)
        assert (await user.call("act")).status == await ready(site) == 503
        tell(port, "CONFIG", "SET", setting, mended)
        assert (await user.call("act")).status == await ready(site) == 200


@pytest.mark.parametrize("rest", ["host", "host/", ",host/main", "host:port/main", "host/main/x"])
def test_a_bad_sentinel_url_is_named_without_its_password(tmp_path, rest):
    config = {"resource": RESOURCE, "tenants": {"acme": {"issuer": "https://a.example"}}}
    path = write_project(tmp_path, config | {"state": f"redis+sentinel://:hunter2@{rest}"})
    with pytest.raises(ConfigError, match=r"write it as redis\+sentinel://HOST:PORT") as caught:
        load_settings(path)
    assert "hunter2" not in str(caught.value)
