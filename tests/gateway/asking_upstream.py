"""A modern MCP server over stdio, whose one tool asks a question."""

import mcp_types as types
from fastmcp import Context, FastMCP

server = FastMCP("quiz")


@server.tool
def colour(ctx: Context) -> str | types.InputRequiredResult:
    if ctx.input_responses:
        return ctx.input_responses["q"].content["value"]
    schema = {"type": "object", "properties": {"value": {"type": "string"}}}
    params = types.ElicitRequestFormParams(message="Which colour?", requested_schema=schema)
    return types.InputRequiredResult(input_requests={"q": types.ElicitRequest(params=params)})


server.run(show_banner=False)
