"""Google ADK: one run of an agent, for one user."""

from typing import Any

import httpx2
from google.adk.agents import LlmAgent
from google.adk.runners import InMemoryRunner
from google.adk.tools.mcp_tool import McpToolset, StreamableHTTPConnectionParams
from mcp.types import ElicitResult
from relayauth_client import RelayedToken


async def run(model: Any, prompt: str, url: str, token: Any, step_up: Any, confirm: Any) -> str:
    async def ask(_context: Any, question: Any) -> ElicitResult:
        agreed = await confirm(question.message) is True
        return ElicitResult(action="accept" if agreed else "decline")

    relayed = RelayedToken(token, step_up=step_up)

    def http_client(headers: Any = None, timeout: Any = None, auth: Any = None) -> Any:
        return httpx2.AsyncClient(headers=headers, timeout=timeout, auth=relayed)

    server = StreamableHTTPConnectionParams(url=url, httpx_client_factory=http_client)
    tools = McpToolset(connection_params=server, elicitation_callback=ask)
    try:
        # Listed here, since an agent that is refused the list goes on silently with no tools.
        agent = LlmAgent(name="assistant", model=model, tools=await tools.get_tools())
        events = await InMemoryRunner(agent).run_debug(prompt, quiet=True)
        return events[-1].content.parts[0].text
    finally:
        await tools.close()
