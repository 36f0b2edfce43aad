"""Serves tools that come from elsewhere: MCP upstreams and GraphQL operations."""

from typing import Any

from fastmcp import FastMCP

from relayauth.config.settings import Settings
from relayauth.errors import require_extra
from relayauth.guard.install import Installed
from relayauth.hooks.server import respell_uris


def attach(server: FastMCP[Any], settings: Settings, installed: Installed | None) -> None:
    """Add the tools of the configured upstreams and GraphQL API to a server.

    Without `installed` the tools are only described, from files, and no service is contacted.
    """
    # GraphQL comes first, since of two tools with one name the earlier provider's wins, and
    # GraphQL's tools are reviewed.
    if settings.graphql:
        require_extra("graphql", "graphql", "The graphql section")
        from relayauth.gateway.graphql.tools import Operations

        server.add_provider(Operations(server, settings, installed))
    if settings.upstreams:
        from relayauth.gateway.components import respelt
        from relayauth.gateway.install import install_relay
        from relayauth.gateway.provider import Upstreams

        upstreams = Upstreams(server, settings, installed)
        server.add_provider(upstreams)
        respell_uris(server, respelt)
        if installed:
            install_relay(installed.runtime, upstreams)
