"""A source that hangs, asks for a pause or goes silent costs only those who need it."""

import asyncio
import threading
from contextlib import asynccontextmanager, suppress

import pytest
from starlette.responses import Response

from relayauth.errors import UnavailableError
from relayauth.policy.cedar.files import parse_policies
from relayauth.policy.plans.plan import Plan, Residual
from tests.gateway.peers import answering
from tests.harness import PERMIT_ALL, eventually
from tests.sources.test_sql import TABLE, fill, of_tickets, owner, tickets

TOOLS = {"delete_tickets": {"resource": {"entity": "Ticket", "argument": "ids"}}}


async def start(site, desk, source):
    acme = {"issuer": site.provider.issuer}
    globex = {"issuer": "globex", "jwks_uri": f"{site.provider.issuer}/jwks"}
    entities = {"Ticket": {"attributes": {"owner": "String"}, "source": source}}
    tenants = {"acme": acme, "globex": globex}
    await desk.start(site, PERMIT_ALL, entities=entities, tools=TOOLS, tenants=tenants)
    return site.user(), site.user(iss="globex")


def delete(user, *ids):
    return user.call("delete_tickets", {"ids": list(ids)})


@pytest.mark.parametrize(("kind", "share"), [("url", 64), ("function", 16)])
async def test_a_tenant_whose_loads_hang_leaves_room_for_another(
    modern_site, desk, peers, kind, share
):
    released, hung = threading.Event(), []

    async def answer(request):
        _, tenant, id_ = request.url.path.split("/")
        if tenant == "globex":
            hung.append(id_)
            await eventually(released.is_set, 120)
        return {"id": id_, "owner": "someone"}

    def by_id(ids, tenant):
        if tenant == "globex":
            hung.append(ids)
            released.wait(120)
        return [{"id": id_, "owner": "someone"} for id_ in ids]

    desk.module.by_id, peer = by_id, await peers(answering(answer), "/{tenant}/{id}")
    source = {"url": peer.url} if kind == "url" else {"function": "helpdesk_rows:by_id"}
    acme, globex = await start(modern_site, desk, source | {"timeout": 60})
    batches = [[f"{call}-{n}" for n in range(4)] for call in range(40)]
    calls = [asyncio.create_task(delete(globex, *ids)) for ids in batches]
    try:
        await eventually(lambda: len(hung) >= share)
        assert (await delete(acme, "T-1")).ok
        assert len(hung) == share
    finally:
        released.set()
    assert all(reply.ok for reply in await asyncio.gather(*calls))


@pytest.mark.parametrize("status", [429, 503])
async def test_a_source_is_left_alone_for_as_long_as_it_asks(modern_site, desk, peers, status):
    asked = []

    async def answer(request):
        asked.append(request.url.path)
        if len(asked) == 1:
            return Response(status_code=status, headers={"Retry-After": "600"})
        return {"id": "T-1", "owner": "someone"}

    peer = await peers(answering(answer), "/{tenant}/{id}")
    acme, globex = await start(modern_site, desk, {"url": peer.url})
    for _ in range(3):
        reply = await delete(globex, "T-1")
        assert (reply.status, int(reply.headers["retry-after"]) > 300) == (503, True)
    assert (await delete(acme, "T-1")).ok
    assert asked == ["/globex/T-1", "/acme/T-1"]
    modern_site.clock.advance(601)
    assert (await delete(globex, "T-1")).ok


@asynccontextmanager
async def relay_to(port):
    """Gives its own port, and a function after which the open connections swallow all."""
    writers, silent = [], set()

    async def copy(reader, writer):
        with suppress(OSError):
            while data := await reader.read(65536):
                if writer not in silent:
                    writer.write(data)

    async def serve(reader, writer):
        from_database, to_database = await asyncio.open_connection("127.0.0.1", port)
        writers.extend((writer, to_database))
        await asyncio.gather(copy(reader, to_database), copy(from_database, writer))

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        try:
            yield server.sockets[0].getsockname()[1], lambda: silent.update(writers)
        finally:
            for writer in writers:
                writer.close()


async def test_postgresql_whose_connections_go_silent_is_back_by_itself(tmp_path, postgresql):
    with postgresql.begin() as db:
        db.exec_driver_sql(TABLE.replace("tickets", "failing_over"))
        db.exec_driver_sql("INSERT INTO failing_over VALUES (1, 'ann', 'acme')")

    async def answers(count):
        loads = (owner(source, ["1", str(n + 2)], fresh=True) for n in range(count))
        return await asyncio.gather(*loads, return_exceptions=True)

    async def all_are_answered():
        return await answers(20) == ["ann"] * 20

    async with relay_to(postgresql.url.port) as (port, fail_over):
        source = tickets(tmp_path, str(postgresql.url.set(port=port)), "failing_over", timeout=1)
        for _ in range(2):
            await eventually(all_are_answered)
            fail_over()
            assert any(isinstance(one, UnavailableError) for one in await answers(20))
        await eventually(all_are_answered)


async def test_sqlite_takes_the_condition_of_over_a_thousand_policies(tmp_path):
    fill(tmp_path / "rows.db", "owner-1009")
    permits = 'permit (principal, action, resource) when {{ resource.owner == "owner-{}" }};'

    def plan_of(count):
        policies = parse_policies("".join(map(permits.format, range(count))), "f", "f")
        residuals = [Residual(policy, policy.condition) for policy in policies]
        return Plan.of(residuals, of_tickets())

    source = tickets(tmp_path)
    assert await source.ids("acme", plan_of(1010), None, 10) == [1]
    assert await source.ids("acme", plan_of(1009), None, 10) == []


async def test_a_503_that_only_says_when_a_rate_limit_resets_is_no_pause(modern_site, desk, peers):
    failure = Response(status_code=503, headers={"X-RateLimit-Reset": "3000"})
    replies = [failure, {"id": "T-1", "owner": "someone"}]

    async def answer(request):
        return replies.pop(0)

    acme, _ = await start(modern_site, desk, {"url": (await peers(answering(answer), "/{id}")).url})
    assert [(await delete(acme, "T-1")).status for _ in range(2)] == [503, 200]


async def test_an_apps_own_url_with_an_async_driver_can_be_used(tmp_path, postgresql):
    fill(tmp_path / "rows.db", "ann")
    with postgresql.begin() as db:
        db.exec_driver_sql(TABLE.replace("tickets", "of_an_async_app"))
        db.exec_driver_sql("INSERT INTO of_an_async_app VALUES (1, 'ann', 'acme')")
    url = postgresql.url.set(drivername="postgresql+asyncpg", query={"ssl": "disable"})
    assert await owner(tickets(tmp_path, str(url), "of_an_async_app"), ["1"]) == "ann"
    assert await owner(tickets(tmp_path, "sqlite+aiosqlite:///rows.db"), ["1"]) == "ann"
