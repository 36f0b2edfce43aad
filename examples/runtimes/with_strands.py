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

    def converse() -> str:
        auth = RelayedToken(token, step_up=step_up)
        with MCPClient(url=url, auth_provider=auth, elicitation_callback=ask) as client:
            agent = Agent(model=model, tools=client.list_tools_sync(), callback_handler=None)
            return str(agent(prompt))

    return await asyncio.to_thread(converse)  # connecting blocks, and other users must not wait
