"""A tenant that takes all that it can of a pool leaves room for another."""

import asyncio
import gc
import threading
import weakref

from fastmcp import FastMCP

from relayauth.access.offload import offload, working_for
from tests.harness import LEGACY, eventually


async def start(site, server):
    globex = {"issuer": "globex", "jwks_uri": f"{site.provider.issuer}/jwks"}
    await site.start(server, tenants={"acme": {"issuer": site.provider.issuer}, "globex": globex})
    return site.token(), site.token(iss="globex")


def server_that_waits():
    server, released, waiting = FastMCP("test"), threading.Event(), []

    @server.tool
    def in_a_thread(waits: bool) -> str:
        if waits:
            waiting.append(1)
            released.wait(120)
        return "done"

    return server, released, waiting


async def test_the_threads_of_tools(modern_site):
    server, released, waiting = server_that_waits()
    acme, globex = map(modern_site.wire, await start(modern_site, server))
    calls = asyncio.gather(*(globex.call("in_a_thread", {"waits": True}) for _ in range(45)))
    try:
        await eventually(lambda: len(waiting) >= 20)
        assert (await acme.call("in_a_thread", {"waits": False})).ok
        assert len(waiting) == 20
    finally:
        released.set()
    assert all(reply.ok for reply in await calls)


async def test_a_servers_only_tenant_may_have_all_of_them(modern_site):
    server, released, waiting = server_that_waits()
    user = (await modern_site.start(server)).user()
    calls = asyncio.gather(*(user.call("in_a_thread", {"waits": True}) for _ in range(40)))
    try:
        await eventually(lambda: len(waiting) == 40)
    finally:
        released.set()
    assert all(reply.ok for reply in await calls)


async def test_open_requests(modern_site, monkeypatch, caplog):
    monkeypatch.setattr("relayauth.guard.pools.descriptors", lambda: 16)
    server, released, waiting = server_that_waits()
    acme, globex = map(modern_site.wire, await start(modern_site, server))
    calls = asyncio.gather(*(globex.call("in_a_thread", {"waits": True}) for _ in range(6)))
    try:
        await eventually(lambda: len(waiting) == 6)
        for _ in range(5):
            assert (await globex.call("in_a_thread", {"waits": False})).status == 503
        assert (await acme.call("in_a_thread", {"waits": False})).ok
    finally:
        released.set()
    assert all(reply.ok for reply in await calls)
    assert (await globex.call("in_a_thread", {"waits": False})).ok
    assert caplog.text.count('tenant "globex" has its share of the open requests') == 1


async def test_legacy_sessions(modern_site, monkeypatch):
    monkeypatch.setattr("relayauth.guard.pools.DEFAULT_MAX_SESSIONS", 6)
    site = modern_site
    acme, globex = await start(site, FastMCP("test"))
    *opened, refused = (site.wire(globex, era=LEGACY) for _ in range(4))
    assert [await wire.open() for wire in opened] == [None] * 3
    assert (await refused.open()).status == 503
    assert await site.wire(acme, era=LEGACY).tools() == await site.wire(globex).tools() == []
    for wire in opened:
        await site.http.delete(site.url, headers=wire.wire_headers())

    async def opens():
        return await refused.open() is None

    await eventually(opens)


async def test_the_threads_for_large_requests():
    released = threading.Event()

    async def work(tenant, job):
        working_for.set(tenant)
        return await offload(job)

    stuck = asyncio.gather(*(work("globex", released.wait) for _ in range(20)))
    try:
        await asyncio.sleep(0)
        assert await asyncio.wait_for(work("acme", lambda: "done"), 60) == "done"
    finally:
        released.set()
    await stuck


async def test_an_open_session_keeps_no_old_version_of_the_config(modern_site):
    site = await modern_site.start(FastMCP("test"))
    assert await (user := site.wire(site.token(), era=LEGACY)).tools() == []
    old = weakref.ref(site.installed.runtime.version)
    assert await site.installed.lifecycle.reload()
    assert await user.tools() == []
    await eventually(lambda: gc.collect() is not None and old() is None)
