"""How the processes of `relayauth serve` end."""

import asyncio
import os
import signal
from contextlib import contextmanager, suppress

import httpx2
import pytest

from tests.harness import (
    MODERN,
    PERMIT_ALL,
    RESOURCE,
    Wire,
    eventually,
    free_port,
    running,
    serve_command,
    write_project,
)

pytestmark = pytest.mark.slow

SERVER = """
import multiprocessing, os, pathlib, sqlite3, time
from fastmcp import FastMCP
mcp = FastMCP("test")

@mcp.tool
def pid() -> int:
    return os.getpid()

@mcp.tool
async def end_a_child() -> int:
    child = multiprocessing.get_context("fork").Process(target=time.sleep, args=[2])
    child.start()
    time.sleep(0.5)
    child.terminate()
    child.join()
    return os.getpid()

@mcp.tool
async def block():
    (holder := sqlite3.connect("locked.db")).execute("BEGIN EXCLUSIVE")
    pathlib.Path("blocked").touch()
    sqlite3.connect("locked.db", timeout=3600).execute("BEGIN EXCLUSIVE")  # no signal ends this
"""


@contextmanager
def served(folder, provider, *flags):
    """Gives the process, and a function that calls a tool on a new connection."""
    (folder / "server.py").write_text(SERVER)
    tenants = {"acme": {"issuer": provider.issuer}, "globex": {"isuer": "misspelt"}}
    config = {"resource": RESOURCE, "server": "server.py:mcp", "tenants": tenants}
    port, token = free_port(), provider.token("user-1", audience=RESOURCE)

    async def call(tool):
        async with httpx2.AsyncClient(timeout=120) as http:
            return (await Wire(http, f"http://127.0.0.1:{port}/mcp", token, MODERN).call(tool)).data

    command = serve_command(write_project(folder, config), port, *flags)
    with (folder / "log").open("w") as log, running(command, port, cwd=folder, stderr=log) as one:
        yield one, call


async def test_a_worker_that_cannot_start_stops_the_server_only_if_no_other_serves(
    tmp_path, identity_provider
):
    policies, log, pids = tmp_path / "cedar/policies.cedar", tmp_path / "log", set()

    async def a_new_worker():
        found = set(await asyncio.gather(*(call("pid") for _ in range(4)))) - pids
        pids.update(found)
        return found

    with served(tmp_path, identity_provider, "--workers", 2) as (parent, call):
        while len(pids) < 2:
            await eventually(a_new_worker, 120)
        first, second = pids
        policies.write_text("forbid (")
        os.kill(first, signal.SIGKILL)
        await eventually(lambda: "A worker cannot start" in log.read_text(), 120)
        assert await call("pid") == second
        policies.write_text(PERMIT_ALL)
        (third,) = await eventually(a_new_worker, 120)
        policies.write_text("forbid (")
        for worker in (second, third):
            os.kill(worker, signal.SIGKILL)
        assert await asyncio.to_thread(parent.wait, 120) != 0
    assert "no worker could start" in log.read_text()


async def test_a_server_that_is_stuck_still_ends_on_a_signal(tmp_path, identity_provider):
    with served(tmp_path, identity_provider) as (process, call):
        stuck = asyncio.create_task(call("block"))
        await eventually((tmp_path / "blocked").exists, 120)
        process.terminate()
        assert await asyncio.to_thread(process.wait, 120) == 0
        with suppress(httpx2.TransportError):
            await stuck


async def test_a_worker_that_is_stopped_does_not_keep_the_server(tmp_path, identity_provider):
    with served(tmp_path, identity_provider, "--workers", 2) as (parent, call):
        os.kill(await call("pid"), signal.SIGSTOP)
        parent.terminate()
        assert await asyncio.to_thread(parent.wait, 120) == 0


async def test_a_signal_to_a_tools_own_child_does_not_end_the_server(tmp_path, identity_provider):
    with served(tmp_path, identity_provider) as (process, call):
        assert await call("end_a_child") == process.pid
        await asyncio.sleep(17)  # past the deadline that a signal to the server would set
        assert process.poll() is None
