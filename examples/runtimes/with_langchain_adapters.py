"""langchain-mcp-adapters: one run of an agent, for one user."""

from typing import Any

from langchain.agents import create_agent
from langchain_mcp_adapters.callbacks import Callbacks
from langchain_mcp_adapters.client import MultiServerMCPClient
from mcp.types import CallToolResult, ElicitResult, TextContent
from relayauth_client import RelayedToken, refusal


async def pass_reason_on(request: Any, call: Any) -> Any:
    try:
        return await call(request)
    except Exception as error:
        if not (reason := refusal(error)):
            raise
        return CallToolResult(isError=True, content=[TextContent(type="text", text=reason)])


async def run(model: Any, prompt: str, url: str, token: Any, step_up: Any, confirm: Any) -> str:
    async def ask(_context: Any, question: Any, _origin: Any) -> ElicitResult:
        agreed = await confirm(question.message) is True
        return ElicitResult(action="accept" if agreed else "decline")

    auth = RelayedToken(token, step_up=step_up)
    client = MultiServerMCPClient(
        {"server": {"transport": "streamable_http", "url": url, "auth": auth}},
        callbacks=Callbacks(on_elicitation=ask),
        tool_interceptors=[pass_reason_on],
    )
    # Not `client.session()`: a 401, 403 or 503 ends the session that it comes to.
    agent = create_agent(model, await client.get_tools())
    return (await agent.ainvoke({"messages": prompt}))["messages"][-1].text
