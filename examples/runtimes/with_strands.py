"""Strands Agents: one run of an agent, for one user."""

import asyncio
from typing import Any

from mcp.types import ElicitResult
from relayauth_client import RelayedToken
from strands import Agent
from strands.tools.mcp import MCPClient


async def run(model: Any, prompt: str, url: str, token: Any, step_up: Any, confirm: Any) -> str:
    async def ask(_context: Any, question: Any) -> ElicitResult:
        agreed = await confirm(question.message) is True
        return ElicitResult(action="accept" if agreed else "decline")

    auth = RelayedToken(token, step_up=step_up)
    client = MCPClient(url=url, auth_provider=auth, elicitation_callback=ask)
    await asyncio.to_thread(client.start)  # these block, and other users' runs must not wait
    try:
        tools = await asyncio.to_thread(client.list_tools_sync)
        agent = Agent(model=model, tools=tools, callback_handler=None)
        return str(await agent.invoke_async(prompt))
    finally:
        await asyncio.to_thread(client.stop, None, None, None)
