"""The server that a configuration names, loaded for the commands."""

import sys
import traceback
from contextlib import redirect_stdout
from typing import Any

from fastmcp import FastMCP

from relayauth.auth import protect
from relayauth.config.settings import Settings
from relayauth.config.text import shown
from relayauth.errors import ConfigError, Finding, did_you_mean
from relayauth.guard.install import Installed, installed_on
from relayauth.review.importing import import_afresh, source_and_name


def protected_server(settings: Settings) -> tuple[FastMCP[Any], Installed]:
    server = load_server(settings)
    installed = installed_on(server) or protect(server, settings)
    if not installed.runtime.settings.path.samefile(settings.path):
        message = f"the server protects itself with another file, {installed.runtime.settings.path}"
        raise ConfigError([settings.finding(("server",), message)])
    return server, installed


def load_server(settings: Settings) -> FastMCP[Any]:
    def fault(message: str) -> ConfigError:
        return ConfigError([settings.finding(("server",), message)])

    if settings.server is None:
        if settings.has_remote_tools:
            return FastMCP("relayauth", dereference_schemas=False)
        raise fault('"server" is missing: name the FastMCP server, as in server.py:mcp')
    source, name = source_and_name(settings.server)
    file = settings.path.parent / source
    if source.endswith(".py") and not file.is_file():
        raise fault(f"there is no file {shown(file)}")
    try:
        with redirect_stdout(sys.stderr):  # a print in the server must not end up in a report
            module = import_afresh(source, file, settings.path.parent)
    except ConfigError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(file)]
        message = f"importing the server failed: {type(error).__name__}: {error}"
        if line := lines[-1] if lines else getattr(error, "lineno", None):
            raise ConfigError([Finding(shown(file), line, message)]) from None
        raise fault(message) from None
    servers = {key: value for key, value in vars(module).items() if isinstance(value, FastMCP)}
    if name not in servers:
        hint = did_you_mean(name, servers) or "".join(f'; it has "{key}"' for key in servers)
        raise fault(f'{source} has no FastMCP server named "{name}"{hint}')
    return servers[name]
