"""The entry point: a configuration, put in front of a server."""

import os
import time
from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Self, TypeVar

from fastmcp import FastMCP

from relayauth.config.load import read_settings, stop_everyone
from relayauth.config.settings import Settings
from relayauth.errors import ConfigError, quiet_if_uncaught
from relayauth.guard.install import Installed, install, withhold
from relayauth.policy.cedar.files import read_policies

Server = TypeVar("Server", bound=FastMCP[Any])

under_review = ContextVar("relayauth.under_review", default=False)
"""True while a review command imports a server, which will not be served. The server's own config
then needs no secrets, and is not applied, since the config under review may be another."""


class RelayAuth:
    """A loaded config, which can protect a FastMCP server. Make one with `from_file`."""

    _settings: Settings

    @classmethod
    def from_file(cls, path: str | os.PathLike[str] = "relayauth.yaml") -> Self:
        """Load the config file at `path`, and parse its policies.

        Raises ConfigError with every fault in the config, and every policy that does not parse.

        Faults in only some tenants' files raise nothing: those get 503, and the log says why.
        The policies are validated against the server's tools when the server starts.
        """
        reading = read_settings(Path(path), reviewing=under_review.get())
        settings, findings = reading.without_broken_tenants(), list(reading.findings)
        tenants = reading.files.tenants if reading.files else {}
        if reading.policies:
            known = settings or reading.settings
            shadow = known.shadow if known else None
            findings += read_policies(reading.policies, tenants or None, shadow).findings
        if settings is None or stop_everyone(findings, tenants):
            quiet_if_uncaught()
            raise ConfigError(findings)
        self = cls()
        self._settings = settings
        return self

    def protect(self, server: Server) -> Server:
        """Guard the server, for every transport and for tools added later."""
        if under_review.get():
            withhold(server, self._settings.path)
        else:
            protect(server, self._settings)
        return server


def add_remote_tools(server: FastMCP[Any], settings: Settings, installed: Installed | None) -> None:
    """Add the tools of the config's MCP upstreams and GraphQL APIs to the server.

    Without `installed` the tools are only described, for the commands that contact nobody.
    """
    if settings.has_remote_tools:
        from relayauth import gateway

        gateway.attach(server, settings, installed)


def protect(
    server: FastMCP[Any], settings: Settings, clock: Callable[[], float] = time.time
) -> Installed:
    """Install the guard in the server, and add what else the config turns on.

    That is any of remote tools, the consent server, approvals and the AuthZEN routes.
    """
    installed = install(server, settings, clock)
    add_remote_tools(server, settings, installed)
    if settings.consent:
        from relayauth.consent.routes import attach

        attach(installed)
    if settings.approvals:
        from relayauth.approvals import routes as approvals

        approvals.attach(installed)
    if settings.decisions:
        from relayauth.decisions.routes import routes

        installed.verifier.routes += routes(installed.runtime)
    return installed
