"""The gateway before a server with FastMCP's own background tasks."""

from fastmcp import Client, FastMCP
from fastmcp.utilities.tasks import TaskConfig
from fastmcp_tasks import TasksExtension

from tests.gateway.conftest import modern_site as modern_site
from tests.gateway.conftest import peers as peers
from tests.gateway.peers import start_gateway
from tests.harness import PERMIT_ALL
from tests.servers import forbid


async def test_a_client_follows_an_upstreams_task_and_gets_only_its_rows(modern_site, peers):
    server = FastMCP("jobs")
    server.add_extension(TasksExtension())

    @server.tool(task=TaskConfig(mode="required"))
    async def export() -> list[dict]:
        return [{"id": 1}, {"id": 2, "by": "secret"}]

    upstream = await peers(server)
    await start_gateway(
        modern_site,
        PERMIT_ALL + forbid("row:view", 'resource == Doc::"2"'),
        upstreams={"jobs": {"url": upstream.url}},
        entities={"Doc": {}},
        tools={"jobs_export": {"rows": "Doc"}},
    )
    async with Client(modern_site.url, auth=modern_site.token()) as client:
        assert (await client.call_tool("jobs_export")).structured_content == {"result": [{"id": 1}]}
    assert upstream.asked("tasks/get")
