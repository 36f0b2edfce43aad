import asyncio
import io
import logging
import re
import ssl
import subprocess
import sys
from contextlib import AsyncExitStack, ExitStack
from dataclasses import dataclass
from types import SimpleNamespace

import httpx2
import pytest
from hypothesis import HealthCheck, settings

from relayauth import cli, repeats
from tests.harness import LEGACY, MODERN, NODE, RedisServer, Site, need_node_package

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
logging.getLogger("fastmcp").handlers.clear()  # its tracebacks are slow to draw

_NO_ROOTS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # loading the system's takes 20 ms a client


@pytest.fixture(autouse=True)
def no_outage_has_been_logged():
    repeats.said.clear()


@pytest.fixture(params=[MODERN, LEGACY], ids=["modern", "legacy"])
def era(request):
    return request.param


@pytest.fixture
async def http():
    async with httpx2.AsyncClient(timeout=60, verify=_NO_ROOTS, trust_env=False) as client:
        yield client
        # A cancelled request may still be closing the pool's old connections. If the event loop
        # ended first, they would be left to the garbage collector, which would fail a later test.
        if ending := [task for task in asyncio.all_tasks() if task.cancelling()]:
            await asyncio.wait(ending, timeout=1)


@pytest.fixture
async def modern_site(tmp_path, identity_provider, http):
    """For what does not depend on the era, or has only one."""
    async with AsyncExitStack() as stack:
        yield Site(stack, tmp_path, identity_provider, http, MODERN)


@pytest.fixture
def site(modern_site, era):
    """The test runs once in each era."""
    modern_site.era = era
    return modern_site


@dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture
def command(capfd, monkeypatch):
    """Runs `relayauth ...` in this process. From an async test, go through asyncio.to_thread."""

    def run(*arguments, stdin=b""):
        data = stdin if isinstance(stdin, bytes) else stdin.encode()
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
        capfd.readouterr()
        code = cli.run([str(argument) for argument in arguments])
        return Outcome(code, *capfd.readouterr())

    return run


@pytest.fixture
def conformance_suite(tmp_path):
    """Its script. It imports `fs.globSync`, which Node 20 lacks, for a command that is not run."""
    package = need_node_package("@modelcontextprotocol/conformance")
    (folder := tmp_path / "suite" / "dist").mkdir(parents=True)
    for name in ("package.json", "requirements"):
        (folder.parent / name).symlink_to(package / name)
    (folder.parent / "node_modules").symlink_to(NODE / "node_modules")
    script = (package / "dist/index.js").read_text()
    (folder / "index.mjs").write_text(re.sub(r"globSync as \w+,", "", script, count=1))
    return folder / "index.mjs"


@pytest.fixture
def redis_server(tmp_path_factory):
    with ExitStack() as stack:
        server = RedisServer(stack, tmp_path_factory.mktemp("redis"))
        server.start()
        yield server


@pytest.fixture(scope="session")
def shared_redis_cluster(tmp_path_factory):
    from tests.state.redis_cluster import RedisCluster

    with ExitStack() as stack:
        yield RedisCluster(stack, tmp_path_factory).start()


@pytest.fixture
def redis_cluster(shared_redis_cluster):
    """Three empty masters. A test that kills a node starts a cluster of its own."""
    shared_redis_cluster.flush()
    return shared_redis_cluster


@pytest.fixture(scope="session")
def postgresql():
    from tests.postgresql import started

    with started() as engine:
        yield engine


@pytest.fixture
def kept_demo():
    """`relayauth demo --keep`. `until(text)` gives what it prints, up to a line with that text."""
    command = [sys.executable, "-m", "relayauth", "demo", "--keep"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:

        def until(text):
            printed = ""
            for line in process.stdout:
                printed += line
                if text in line:
                    break
            return printed

        yield SimpleNamespace(until=until, process=process)
        process.terminate()
