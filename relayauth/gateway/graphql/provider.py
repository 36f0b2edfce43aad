"""The GraphQL tools as a FastMCP provider, read again at each reload."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any

from fastmcp import FastMCP
from fastmcp.server.providers.base import Provider
from fastmcp.tools.base import Tool
from fastmcp.utilities.versions import VersionSpec

from relayauth.config.settings import Settings
from relayauth.errors import ConfigError
from relayauth.gateway.graphql.tools import Api, GraphQLTool
from relayauth.guard.install import Installed
from relayauth.guard.request import authenticated
from relayauth.hooks.server import own_tool_names


class Operations(Provider):
    def __init__(self, server: FastMCP[Any], settings: Settings, installed: Installed | None):
        super().__init__()
        self._server = server
        self._installed = installed
        self._versions = [(settings, self._read(settings))]
        """The last two, newest first: a request keeps the version that it was let in under."""
        if installed:
            installed.lifecycle.preparers.append(self._prepare)

    async def get_tasks(self) -> Sequence[Any]:
        return []

    async def _list_tools(self) -> Sequence[Tool]:
        return list(self._tools().values())

    async def _get_tool(self, name: str, version: VersionSpec | None = None) -> Tool | None:
        return self._tools().get(name)

    def _tools(self) -> dict[str, GraphQLTool]:
        request = authenticated.get()
        own = request.version.settings if request else None
        return next((t for settings, t in self._versions if settings is own), self._versions[0][1])

    async def _prepare(self, settings: Settings) -> Callable[[], None]:
        before = self._versions
        self._versions = [(settings, await asyncio.to_thread(self._read, settings)), before[0]]

        def undo() -> None:
            self._versions = before

        return undo

    def _read(self, settings: Settings) -> dict[str, GraphQLTool]:
        if (config := settings.graphql) is None:
            return {}
        if self._installed:
            watched = self._installed.lifecycle.watched
            watched += {config.schema_file, config.operations or config.schema_file} - {*watched}
        tools = Api(config, self._installed.runtime if self._installed else None).tools
        if clashes := tools.keys() & own_tool_names(self._server):
            raise ConfigError(
                settings.finding(("graphql",), f'the server has a tool "{name}" of its own')
                for name in clashes
            )
        return tools
