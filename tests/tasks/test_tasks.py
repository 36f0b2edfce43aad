"""FastMCP's background tasks. Their package pins its own FastMCP, so `make test-tasks` runs these."""

import pytest
from fastmcp import Client, FastMCP
from fastmcp.exceptions import ToolError
from fastmcp.utilities.tasks import TaskConfig
from fastmcp_tasks import TasksExtension

from relayauth import current_caller
from tests.harness import PERMIT_ALL
from tests.servers import forbid


@pytest.mark.parametrize("is_mounted", [False, True])
@pytest.mark.parametrize("mode", ["optional", "required"])
async def test_a_task_runs_in_line_as_its_caller_and_is_filtered(modern_site, mode, is_mounted):
    server = inner = FastMCP("test")

    @inner.tool(task=TaskConfig(mode=mode))
    async def export(size: int) -> list[dict]:
        return [{"id": 1, "by": current_caller().subject}, {"id": 2, "by": "secret"}]

    if is_mounted:
        (server := FastMCP("parent")).mount(inner)
    server.add_extension(TasksExtension())
    policies = PERMIT_ALL + forbid("row:view", 'resource == Doc::"2"')
    policies += forbid("export", "context.input.size > 5")
    await modern_site.start(
        server, policies, entities={"Doc": {}}, tools={"export": {"rows": "Doc"}}
    )

    offer = {"extensions": {"io.modelcontextprotocol/tasks": {}}}
    meta = {"io.modelcontextprotocol/clientCapabilities": offer}
    reply = await modern_site.user().call("export", {"size": 1}, _meta=meta)
    assert reply.data == [{"id": 1, "by": "user-1"}] and "taskId" not in reply.raw
    async with Client(modern_site.url, auth=modern_site.token()) as client:
        result = await client.call_tool("export", {"size": 1})
        assert result.structured_content == {"result": reply.data}
        with pytest.raises(ToolError, match="Insufficient permissions"):
            await client.call_tool("export", {"size": 9})
