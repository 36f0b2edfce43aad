"""Each dependency of two replicas fails in each way. Only those who need it pay for that."""

import asyncio
from collections import Counter
from contextlib import AsyncExitStack

import pytest

from tests.faults.cluster import TOOL_THAT_NEEDS, Cluster
from tests.faults.relay import FAULTS
from tests.harness import MODERN, Wire, eventually


class Callers:
    """Each call goes to every replica."""

    def __init__(self, cluster, http):
        self.cluster, self._http, self.requests = cluster, http, 0

    async def call(self, tenant, tool, id_="open", *, subject="user", token=None):
        token = token or self.cluster.token(tenant, subject)
        urls = [f"http://127.0.0.1:{port}/mcp" for port in self.cluster.ports]
        self.requests += len(urls)
        wires = [Wire(self._http, url, token, MODERN) for url in urls]
        return await asyncio.gather(*(wire.call(tool, {"id": id_}) for wire in wires))

    async def are_served(self, *call, **options):
        return all(reply.ok for reply in await self.call(*call, **options))

    async def is_served_anywhere(self, *call, **options):
        return any(reply.ok for reply in await self.call(*call, **options))


@pytest.mark.parametrize("dependency", TOOL_THAT_NEEDS)
async def test_a_dependency_that_fails(
    tmp_path, identity_provider, http, postgresql, redis_server, command, dependency
):
    async with AsyncExitStack() as stack:
        cluster = Cluster(stack, tmp_path, identity_provider)
        callers = Callers(await cluster.start(postgresql, redis_server, replicas=2), http)
        tool, revoked = TOOL_THAT_NEEDS[dependency], []

        async def revoke(subject):
            """It may fail while Redis is away. If it says that it has revoked, that must hold."""
            token = cluster.token("acme", subject)
            flags = ["--tenant", "acme", "--subject", subject]
            if (await asyncio.to_thread(command, "revoke", cluster.config, *flags)).code == 0:
                revoked.append(token)

        async def nothing_is_wrongly_allowed():
            calls = [callers.is_served_anywhere("globex", tool, "barred", subject="barred")]
            if tool != "plain":
                calls.append(callers.is_served_anywhere("globex", tool, "locked"))
            calls += [callers.is_served_anywhere("acme", "plain", token=one) for one in revoked]
            return not any(await asyncio.gather(*calls))

        for fault in FAULTS:
            await eventually(lambda: callers.are_served("globex", tool), 60)
            await revoke(f"before-{fault}")
            await cluster.relays[dependency].fail(fault)
            if (dependency, fault) == ("Redis", "killed"):
                redis_server.kill()
            victims = asyncio.gather(*(callers.call("globex", tool) for _ in range(6)))
            others = asyncio.gather(revoke(f"during-{fault}"), nothing_is_wrongly_allowed())
            while not victims.done():
                assert await bystander_is_served(callers, dependency, http), fault
            assert not any(reply.ok for replies in await victims for reply in replies), fault
            assert (await others)[1], fault
            if (dependency, fault) == ("Redis", "killed"):
                await asyncio.to_thread(redis_server.start)
            await cluster.relays[dependency].mend()
        await eventually(lambda: callers.are_served("globex", tool), 60)
        assert len(revoked) >= len(FAULTS) and await nothing_is_wrongly_allowed()
        assert [process.poll() for process in cluster.processes] == [None, None]
        check_the_audit_log(cluster, callers.requests)


async def bystander_is_served(callers, dependency, http):
    await asyncio.sleep(0.05)
    if dependency != "Redis":
        return await callers.are_served("acme", "plain", "bystander")
    # Every call needs the revocations in Redis, but the processes stay alive.
    urls = (f"http://127.0.0.1:{port}/healthz" for port in callers.cluster.ports)
    return [(await http.get(url)).status_code for url in urls] == [200, 200]


def check_the_audit_log(cluster, requests):
    lines, runs = cluster.audit(), cluster.runs()
    assert {id_ for _, id_ in runs} <= {"open", "bystander"}
    ends = [line for line in lines if line["event"] == "call" or line["outcome"] == "refused"]
    assert len({line["request_id"] for line in ends}) == requests
    allowed = Counter(line["tool"] for line in ends if line["outcome"] == "allow")
    assert Counter(tool for tool, _ in runs.elements()) <= allowed
