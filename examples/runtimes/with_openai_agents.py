"""OpenAI Agents: one run of an agent, for one user."""

from functools import partial
from typing import Any

import httpx2
from agents import Agent, Runner
from agents.mcp import MCPServerStreamableHttp
from relayauth_client import RelayedToken, refusal


async def keep_reason(response: httpx2.Response) -> None:
    if response.status_code == 503:  # while connecting, the runtime would close it unread
        await response.aread()


async def run(model: Any, prompt: str, url: str, token: Any, step_up: Any) -> str:
    auth = RelayedToken(token, step_up=step_up)
    http_client = partial(httpx2.AsyncClient, event_hooks={"response": [keep_reason]})
    # Never share this object between users: it holds one user's list of tools.
    async with MCPServerStreamableHttp(
        {"url": url, "auth": auth, "httpx_client_factory": http_client},
        cache_tools_list=True,
        client_session_timeout_seconds=300,  # a step-up waits for a person; the default is 5
        failure_error_function=lambda _, error: refusal(error) or "The tool failed.",
    ) as server:
        agent = Agent(name="assistant", model=model, mcp_servers=[server])
        return (await Runner.run(agent, prompt)).final_output
