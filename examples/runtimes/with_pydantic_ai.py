"""Pydantic AI: one run of an agent, for one user."""

from typing import Any

from pydantic_ai import Agent, ModelRetry, ToolFailed
from pydantic_ai.mcp import MCPToolset
from relayauth_client import connect, refusal


async def pass_reason_on(_context: Any, call: Any, name: str, arguments: Any) -> Any:
    try:
        return await call(name, arguments)
    except ModelRetry as error:  # a second of these in a row would end the run
        if not (reason := refusal(error)):
            raise
        raise ToolFailed(reason) from error


async def run(model: Any, prompt: str, url: str, token: Any, step_up: Any, confirm: Any) -> str:
    async def ask(message: str, *_: Any) -> bool:
        return await confirm(message) is True

    # The handler goes to `connect`. MCPToolset would take any answer, even None, for a yes.
    client = connect(url, token, step_up=step_up, elicitation_handler=ask)
    tools = MCPToolset(client, tool_error_behavior="failed", process_tool_call=pass_reason_on)
    return (await Agent(model, toolsets=[tools]).run(prompt)).output
