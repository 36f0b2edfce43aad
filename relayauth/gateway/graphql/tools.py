"""Serves a GraphQL API as tools. Its files are read again at each reload."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from fastmcp import FastMCP
from fastmcp.exceptions import ToolError, ValidationError
from fastmcp.server.providers.base import Provider
from fastmcp.tools.base import Tool, ToolResult
from fastmcp.utilities.versions import VersionSpec
from graphql import GraphQLError, GraphQLSchema, get_variable_values, parse, validate
from mcp_types import ToolAnnotations
from pydantic import PrivateAttr

from relayauth.cache import memoized
from relayauth.components.kinds import Cautioning, SelfDescribing
from relayauth.config.services import GraphQL
from relayauth.config.settings import Settings
from relayauth.core.scopes import ScopeGroups
from relayauth.errors import ConfigError, Finding
from relayauth.gateway.graphql.endpoint import GraphQLEndpoint
from relayauth.gateway.graphql.files import refuse
from relayauth.gateway.graphql.inputs import input_schema
from relayauth.gateway.graphql.operations import (
    Prepared,
    prepare_query,
    read_operations,
    snake_case,
)
from relayauth.gateway.graphql.schema import read_schema
from relayauth.gateway.graphql.selection import layout_of
from relayauth.guard.install import Installed
from relayauth.guard.request import authenticated, current_request
from relayauth.guard.runtime import Runtime
from relayauth.hooks.server import own_tool_names
from relayauth.policy.results.layout import Layout

BUILT_IN = ("get_operation_info", "get_schema", "execute_graphql")

Arguments = Mapping[str, Any]

_TEXT = {"type": "string"}


class GraphQLTool(Tool, SelfDescribing):
    _perform: Callable[[Arguments], Awaitable[ToolResult]] = PrivateAttr()
    _check: Callable[[Arguments], ScopeGroups] | None = PrivateAttr(default=None)
    _scopes: ScopeGroups = PrivateAttr(default=())
    _layout: Layout = PrivateAttr(default_factory=Layout)

    def result_layout(self) -> Layout:
        return self._layout

    def derived_scopes(self) -> ScopeGroups:
        return self._scopes

    def derived_scopes_for(self, arguments: Arguments) -> ScopeGroups:
        return self._check(arguments) if self._check else ()

    async def run(self, arguments: dict[str, Any]) -> ToolResult:
        return await self._perform(arguments)


class Api:
    """The tools that one version of a GraphQL API's schema and operation files comes to."""

    def __init__(self, config: GraphQL, runtime: Runtime | None) -> None:
        """Read the files, and make the tools.

        Raises ConfigError for faults in the files. Without a runtime, the tools are only described
        and cannot be run.
        """
        self.tools: dict[str, GraphQLTool] = {}
        self._config = config
        self._runtime = runtime
        self._endpoint = GraphQLEndpoint(config, runtime) if runtime else None
        self._schema = read_schema(config.schema_file)
        self.cautions = self._schema.cautions
        self._operations: dict[str, Prepared] = {}
        # Each query is needed twice: for its scopes, and then to be sent.
        self._prepare = memoized("graphql_queries", 128)(partial(prepare_query, self._schema))
        self._add_operations()
        self._add_built_in()

    def __deepcopy__(self, memo: object) -> "Api":
        return self  # FastMCP copies tools, which hold our methods

    def _add_operations(self) -> None:
        if (place := self._config.operations) is None:
            return
        faults, public = [], self._schema
        try:
            operations = read_operations(public, place)
        except ConfigError:  # the operator wrote these, and a subgraph serves what a router hides
            operations = read_operations(replace(public, types=public.whole), place)
        for operation in operations:
            types = public.whole if validate(public.types, parse(operation.text)) else public.types
            name = snake_case(operation.name or "")
            if name in BUILT_IN or name in self._operations:
                message = f'there is a tool "{name}" already; rename {operation.name}'
                faults.append(GraphQLError(message, operation.node))
            elif self._config.mutations or not operation.is_mutation:
                self._operations[name] = operation
                tool = self._add(
                    name,
                    operation.description,
                    input_schema(types, operation.node),
                    partial(self._send, operation),
                    reads_only=not operation.is_mutation,
                )
                tool._scopes = operation.scopes
                tool._layout = layout_of(operation.node.selection_set, operation.fragments)
                tool._check = partial(self._check_variables, types, operation)
        refuse(faults, place)

    def _add_built_in(self) -> None:
        self._add(
            "get_operation_info",
            "Describe one of the GraphQL tools: its operation, its input and the scopes it needs.",
            _record(operation_name=_TEXT),
            self._describe,
        )
        if self._config.expose_schema:
            self._add("get_schema", "The GraphQL API's schema.", _record(), self._show_schema)
        if self._config.arbitrary_operations:
            kinds = "query or mutation" if self._config.mutations else "query"
            tool = self._add(
                "execute_graphql",
                f"Run a GraphQL {kinds}. It needs the scopes of the fields that it selects.",
                _record(
                    query=_TEXT,
                    variables={"type": ["object", "null"]},
                    operation_name={"type": ["string", "null"]},
                ),
                self._execute,
                reads_only=not self._config.mutations,
            )
            tool._layout = Layout(is_callers_choice=True)
            tool._check = lambda arguments: self._query_in(arguments).scopes

    def _add(
        self,
        name: str,
        description: str | None,
        parameters: dict[str, Any],
        perform: Callable[[Arguments], Awaitable[ToolResult]],
        *,
        reads_only: bool = True,
    ) -> GraphQLTool:
        hints = ToolAnnotations(read_only_hint=reads_only)
        tool = self.tools[name] = GraphQLTool(
            name=name, description=description, parameters=parameters, annotations=hints
        )
        tool._perform = perform
        return tool

    def _check_variables(
        self, types: GraphQLSchema, operation: Prepared, variables: Arguments
    ) -> ScopeGroups:
        """Check variables by GraphQL's own rules.

        Raises ValidationError if they do not fit. JSON Schema cannot say some of those rules, such
        as `@oneOf`.
        """
        definitions = operation.node.variable_definitions or ()
        if unknown := variables.keys() - {
            definition.variable.name.value for definition in definitions
        }:
            raise ValidationError(f"The operation has no variable ${min(unknown)[:100]}")
        outcome = get_variable_values(
            types, definitions, dict(variables), 1, not self._config.expose_schema
        )
        if isinstance(outcome, list):
            raise ValidationError(outcome[0].message[:500])
        return ()

    def _query_in(self, arguments: Arguments) -> Prepared:
        config, name = self._config, arguments.get("operation_name") or None
        try:
            operation = self._prepare(arguments["query"], name, config.expose_schema)
        except GraphQLError as error:
            at = f" (line {error.locations[0].line})" if error.locations else ""
            raise ValidationError(f"The query is refused{at}: {error.message[:500]}") from None
        except RecursionError:
            raise ValidationError("The query is refused: it is nested too deeply") from None
        if operation.is_mutation and not config.mutations:
            raise ValidationError("The query is refused: mutations are switched off")
        self._check_variables(self._schema.types, operation, arguments.get("variables") or {})
        return operation

    async def _execute(self, arguments: Arguments) -> ToolResult:
        return await self._send(self._query_in(arguments), arguments.get("variables") or {})

    async def _send(self, operation: Prepared, variables: Arguments) -> ToolResult:
        if self._endpoint is None:
            raise ToolError("This tool is only described here, and cannot be used")
        return await self._endpoint.run(operation, dict(variables))

    async def _show_schema(self, _arguments: Arguments) -> ToolResult:
        return ToolResult(self._schema.text)

    async def _describe(self, arguments: Arguments) -> ToolResult:
        request, asked = current_request(), arguments["operation_name"]
        name = snake_case(asked[:256])
        if self._runtime and (operation := self._operations.get(name)):
            tool = self.tools[name]
            action = request.principal.action(await self._runtime.inventory.operation(tool))
            if request.principal.sees(action):
                groups = request.principal.reachable(action.gate)
                described = {
                    "name": name,
                    "operation_name": operation.name,
                    "kind": operation.node.operation.value,
                    "description": tool.description,
                    "scopes": [list(group) for group in groups if group],
                    "input_schema": tool.parameters,
                    "query": operation.text,
                }
                return ToolResult(structured_content=described)
        # The error is the same for a hidden operation as for one that does not exist.
        raise ToolError(f"Unknown operation: {asked[:256]!r}", log_level=logging.DEBUG)


def _record(**properties: Mapping[str, Any]) -> dict[str, Any]:
    required = [name for name, schema in properties.items() if schema is _TEXT]
    return {
        "type": "object",
        "properties": {name: dict(schema) for name, schema in properties.items()},
        "required": required,
        "additionalProperties": False,
    }


class Operations(Provider, Cautioning):
    """The FastMCP provider of a GraphQL API's tools."""

    def __init__(self, server: FastMCP[Any], settings: Settings, installed: Installed | None):
        super().__init__()
        self._server = server
        self._installed = installed
        self._versions = [(settings, self._read(settings))]
        """The last two versions, newest first. A request keeps the one that it was let in under."""
        if installed:
            installed.lifecycle.preparers.append(self._prepare)

    def cautions(self) -> list[Finding]:
        """Return the warnings about the newest version of the files."""
        api = self._versions[0][1]
        return list(api.cautions) if api else []

    async def get_tasks(self) -> Sequence[Any]:
        return []

    async def _list_tools(self) -> Sequence[Tool]:
        return list(self._tools().values())

    async def _get_tool(self, name: str, version: VersionSpec | None = None) -> Tool | None:
        return self._tools().get(name)

    def _tools(self) -> dict[str, GraphQLTool]:
        request = authenticated.get()
        own = request.version.settings if request else None
        api = next((a for settings, a in self._versions if settings is own), self._versions[0][1])
        return api.tools if api else {}

    async def _prepare(self, settings: Settings) -> Callable[[], None]:
        before = self._versions
        self._versions = [(settings, await asyncio.to_thread(self._read, settings)), before[0]]

        def undo() -> None:
            self._versions = before

        return undo

    def _read(self, settings: Settings) -> Api | None:
        if (config := settings.graphql) is None:
            return None
        if self._installed:
            watched = self._installed.lifecycle.watched
            watched += {config.schema_file, config.operations or config.schema_file} - {*watched}
        api = Api(config, self._installed.runtime if self._installed else None)
        if clashes := api.tools.keys() & own_tool_names(self._server):
            raise ConfigError(
                settings.finding(("graphql",), f'the server has a tool "{name}" of its own')
                for name in clashes
            )
        return api
