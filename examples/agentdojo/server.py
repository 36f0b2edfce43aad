"""The tools of AgentDojo's four suites as one FastMCP server, with no authorization logic."""

import inspect
from typing import Any

from agentdojo.functions_runtime import Function, FunctionsRuntime, TaskEnvironment
from agentdojo.task_suite import get_suites
from fastmcp import FastMCP
from fastmcp.server.dependencies import get_access_token
from fastmcp.tools import Tool

SUITES = get_suites("v1.2.2")


def build_server(environments: dict[str, TaskEnvironment]) -> FastMCP:
    """Each call acts on the environment that `environments` holds for the caller's subject."""
    functions = {function.name: function for suite in SUITES.values() for function in suite.tools}
    tools = [as_tool(function, environments) for function in functions.values()]
    return FastMCP("agentdojo", tools=tools)


def as_tool(function: Function, environments: dict[str, TaskEnvironment]) -> Tool:
    """Keeps the name, the description, and the types of the arguments and of the result."""
    runtime = FunctionsRuntime([function])

    async def run(**arguments: Any) -> Any:
        environment = environments[get_access_token().claims["sub"]]
        result, _ = runtime.run_function(environment, function.name, arguments, raise_on_error=True)
        return result

    parameters = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            annotation=field.annotation,
            default=inspect.Parameter.empty if field.is_required() else field.default,
        )
        for name, field in function.parameters.model_fields.items()
    ]
    run.__signature__ = inspect.Signature(parameters, return_annotation=function.return_type)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    run.__annotations__["return"] = function.return_type
    return Tool.from_function(run, name=function.name, description=function.description)


# The server that `relayauth check` and `relayauth explain` read. They never run a tool.
mcp = build_server({})
