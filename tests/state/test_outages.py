"""A store that is down gives 503, and service resumes by itself."""

import asyncio
import json
import resource
import socket
import subprocess
import threading
from contextlib import ExitStack, suppress

import httpx2
import pytest

from tests.harness import (
    LEGACY,
    MODERN,
    RESOURCE,
    Wire,
    eventually,
    free_port,
    running,
    serve_command,
    write_project,
)
from tests.servers import YES, counting_server, with_health_routes


async def test_a_state_file_that_vanishes_is_not_replaced_by_an_empty_one(site):
    server, ran = counting_server()
    await site.start(server)
    revoked, user = site.user("user-2"), site.user()
    await site.installed.runtime.resolver.revocations.subject("acme", "user-2", 60)
    (site.folder / ".relayauth").rename(site.folder / "away")
    for wire in (revoked, user):
        reply = await wire.call("act")
        assert (reply.status, reply.headers["retry-after"]) == (503, "1")
    (site.folder / "away").rename(site.folder / ".relayauth")
    assert [(await wire.call("act")).status for wire in (revoked, user)] == [401, 200]
    assert ran == ["act"]


async def test_a_server_started_while_redis_is_down_recovers(site, redis_server):
    redis_server.kill()
    await site.start(counting_server()[0], state=redis_server.url)
    assert (await site.user().call("act")).status == 503
    redis_server.start()
    assert (await site.user().call("act")).ok


SERVER = """
from fastmcp import FastMCP
from relayauth import current_caller
mcp = FastMCP("test")
def note():
    with open("ran", "a") as file:
        print(current_caller().subject, file=file)
for name in ("act", "limited", "risky"):
    mcp.tool(note, name=name)
"""


class Cluster:
    def __init__(self, folder, provider, http, state):
        self.folder, self.provider, self.http = folder, provider, http
        (folder / "server.py").write_text(SERVER)
        config = {
            "resource": RESOURCE,
            "server": "server.py:mcp",
            "state": state,
            "audit": "audit.jsonl",
        }
        config |= {
            "tenants": {"acme": {"issuer": provider.issuer}},
            "tools": {"limited": {"rate_limit": "5/1h"}, "risky": {"confirm": True}},
        }
        self.config = write_project(folder, config)

    def start(self, stack, *flags):
        port = free_port()
        process = stack.enter_context(
            running(
                serve_command(self.config, port, *flags),
                port,
                cwd=self.folder,
                stderr=subprocess.DEVNULL,
            )
        )
        return process, f"http://127.0.0.1:{port}"

    def wires(self, origins, subject, era=MODERN):
        token = self.provider.token(subject, audience=RESOURCE)
        return [Wire(self.http, f"{origin}/mcp", token, era, answer=YES) for origin in origins]

    def runs_of(self, subject):
        return (self.folder / "ran").read_text().split().count(subject)

    async def check_that_they_agree(self, origins, command):
        for era in (MODERN, LEGACY):
            wires = self.wires(origins, f"limited-{era}", era)
            for wire in wires:
                await wire.open()
            replies = await asyncio.gather(
                *(wire.call("limited") for _ in range(6) for wire in wires)
            )
            assert sum(reply.ok for reply in replies) == self.runs_of(f"limited-{era}") == 5
            await asyncio.to_thread(command, "revoke", self.config, "--subject", f"limited-{era}")
            assert [(await wire.call("act")).status for wire in wires * 2] == [401] * 4
        first, second = self.wires(origins, "confirming")
        asked = (await first.request("tools/call", {"name": "risky"})).result
        params = {
            "name": "risky",
            "requestState": asked["requestState"],
            "inputResponses": dict.fromkeys(asked["inputRequests"], YES),
        }
        assert (await second.request("tools/call", params)).ok
        for wire in (first, second) * 2:
            assert "used already" in (await wire.request("tools/call", params)).text
        assert self.runs_of("confirming") == 1


@pytest.mark.slow
async def test_replicas_agree_and_killing_redis_or_one_of_them_lets_nothing_through(
    tmp_path, identity_provider, http, redis_server, command
):
    cluster = Cluster(tmp_path, identity_provider, http, redis_server.url)
    with ExitStack() as stack:
        (first, one), (_, other) = cluster.start(stack), cluster.start(stack)
        await cluster.check_that_they_agree([one, other], command)
        good, revoked = cluster.wires([one, other], "good"), cluster.wires([one, other], "revoked")
        assert [(await wire.call("act")).status for wire in revoked] == [200, 200]
        assert (
            await asyncio.to_thread(command, "revoke", cluster.config, "--subject", "revoked")
        ).code == 0
        seen, is_over = {"good": [], "revoked": []}, asyncio.Event()

        async def load(name, wire):
            while not is_over.is_set():
                with suppress(httpx2.TransportError):
                    seen[name].append((await wire.call("act")).status)
                await asyncio.sleep(0.01)

        async def until(status):
            start = len(seen["good"])
            await eventually(lambda: seen["good"][start:][-6:] == [status] * 6)

        tasks = [
            asyncio.create_task(load(name, wire))
            for name, wires in [("good", good), ("revoked", revoked)]
            for wire in wires
        ]
        await until(200)
        redis_server.kill()
        await until(503)
        runs = cluster.runs_of("good")
        await until(503)
        assert cluster.runs_of("good") == runs
        assert [
            (await http.get(f"{one}/{path}")).status_code for path in ("healthz", "readyz")
        ] == [200, 503]
        assert (
            await asyncio.to_thread(command, "revoke", cluster.config, "--subject", "good")
        ).code == 1
        await asyncio.to_thread(redis_server.start)
        await until(200)
        first.kill()
        await until(200)
        is_over.set()
        await asyncio.gather(*tasks)
        assert (set(seen["good"]), set(seen["revoked"]), seen["revoked"][-1]) == (
            {200, 503},
            {401, 503},
            401,
        )
        assert cluster.runs_of("revoked") == 2


@pytest.mark.slow
async def test_workers_share_one_state_file_and_one_audit_log(
    tmp_path, identity_provider, http, command
):
    cluster = Cluster(tmp_path, identity_provider, http, "state.db")
    with ExitStack() as stack:
        _, origin = cluster.start(stack, "--workers", 2)
        await cluster.check_that_they_agree([origin, origin], command)
    lines = [json.loads(line) for line in (tmp_path / "audit.jsonl").read_text().splitlines()]
    assert sum(line["event"] == "call" and line["outcome"] == "limited" for line in lines) == 14


@pytest.mark.slow
async def test_workers_end_when_their_parent_is_killed(tmp_path, identity_provider, http):
    cluster = Cluster(tmp_path, identity_provider, http, "state.db")
    with ExitStack() as stack:
        parent, origin = cluster.start(stack, "--workers", 2)
        assert (await cluster.wires([origin], "someone")[0].call("act")).ok
        parent.kill()

        def port_is_free():
            with suppress(OSError), socket.create_server(("127.0.0.1", httpx2.URL(origin).port)):
                return True

        await eventually(port_is_free, 60)


async def test_the_store_writes_while_every_shared_thread_is_busy(modern_site):
    await modern_site.start(counting_server()[0], tools={"act": {"rate_limit": "5/1h"}})
    user, loop, release = modern_site.user(), asyncio.get_running_loop(), threading.Event()
    assert (await user.call("act")).ok
    busy = [loop.run_in_executor(None, release.wait) for _ in range(64)]
    try:
        assert (await user.call("act")).ok
    finally:
        release.set()
        await asyncio.gather(*busy)


@pytest.mark.slow
async def test_a_full_audit_disk_is_not_ready_and_its_torn_line_costs_no_other(
    tmp_path, identity_provider, http
):
    cluster, log = Cluster(tmp_path, identity_provider, http, "state.db"), tmp_path / "audit.jsonl"
    room = 1 << 20  # a limit on file size, which stands in for the disk's
    log.write_text("\n" * (room - 100))

    def start(stack, largest):
        process, origin = cluster.start(stack)
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (largest, resource.RLIM_INFINITY))
        return process, f"{origin}/readyz", cluster.wires([origin], "someone")[0]

    with ExitStack() as stack:
        _, readyz, user = start(stack, room)
        assert (await user.call("act")).status == (await http.get(readyz)).status_code == 503
    with ExitStack() as stack:
        process, readyz, user = start(stack, room)
        assert (await http.get(readyz)).status_code == 503
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        assert (await http.get(readyz)).status_code == 200
        assert (await user.call("act")).ok
    torn, *whole = log.read_text().strip().split("\n")
    assert len(torn) == 100
    assert [json.loads(line)["event"] for line in whole] == ["verification", "call"]


async def test_an_audit_device_that_takes_nothing_is_not_ready(modern_site):
    await modern_site.start(counting_server()[0], audit="/dev/full", app=with_health_routes)
    assert (await modern_site.http.get(f"{modern_site.origin}/readyz")).status_code == 503
