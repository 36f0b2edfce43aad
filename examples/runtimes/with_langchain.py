"""langchain.mcp: one run of an agent, for one user."""

from typing import Any

from langchain.agents import create_agent
from langchain.mcp import MCPAdapter
from relayauth_client import connect, refusal


async def run(model: Any, prompt: str, url: str, token: Any, step_up: Any, confirm: Any) -> str:
    async def ask(message: str, *_: Any) -> bool:
        return await confirm(message) is True

    client = connect(url, token, step_up=step_up, elicitation_handler=ask)
    async with MCPAdapter(client) as adapter:
        tools = await adapter.list_tools()
        for tool in tools:  # or the model is told only a number
            tool.handle_tool_error = lambda error: refusal(error) or str(error)
        agent = create_agent(model, tools)
        return (await agent.ainvoke({"messages": prompt}))["messages"][-1].text
