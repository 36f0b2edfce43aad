"""A configuration together with the server that it names, for the commands."""

import importlib
import importlib.util
import sys
import traceback
from contextlib import redirect_stdout
from itertools import count
from pathlib import Path
from typing import Any

from fastmcp import FastMCP

from relayauth.auth import add_remote_tools, protect
from relayauth.config.load import read_settings
from relayauth.config.settings import Settings
from relayauth.config.text import shown
from relayauth.errors import ConfigError, Finding, did_you_mean
from relayauth.guard.catalog import Catalog
from relayauth.guard.install import Installed, installed_on
from relayauth.guard.side_doors import side_doors
from relayauth.policy.engine import Engine
from relayauth.policy.sources import read_policies

_imports = count()


async def examine(path: Path, *, offline: bool = True) -> tuple[Engine | None, list[Finding]]:
    """Every fault and warning at once, and the engine if one could be built. Contacts nobody."""
    reading = read_settings(path, offline=offline)
    settings, findings = reading.settings, list(reading.findings)
    try:
        if settings:
            server = load_server(settings)
            if installed_on(server) is None:
                add_remote_tools(server, settings, None)
            catalog = Catalog(server)
            components = await catalog.components()
            operations = [await catalog.operation(component) for component in components]
            policies = read_policies(settings.policies, settings.tenants)
            engine = Engine(settings, policies, operations, server.name)
            findings += side_doors(server, settings, components)
            findings += policies.findings if reading.broken_types else engine.findings
            return engine, sorted(set(findings))
    except ConfigError as error:
        findings += error.findings
    if reading.policies:
        findings += read_policies(reading.policies).findings
    return None, sorted(set(findings))


async def load_engine(path: Path) -> Engine:
    """The engine that serving would use. Raises ConfigError where serving would."""
    engine, findings = await examine(path)
    faults = [finding for finding in findings if not finding.warning]
    if faults or engine is None:
        raise ConfigError(faults)
    return engine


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
            return FastMCP("relayauth")
        raise fault('"server" is missing: name the FastMCP server, as in server.py:mcp')
    source, colon, name = settings.server.rpartition(":")
    if not colon or not name.isidentifier():
        source, name = settings.server, "mcp"
    file = settings.path.parent / source
    if source.endswith(".py") and not file.is_file():
        raise fault(f"there is no file {shown(file)}")
    try:
        with redirect_stdout(sys.stderr):  # a print in the server must not end up in a report
            module = _import(source, file, settings.path.parent)
    except ConfigError:
        raise
    except Exception as error:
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


def _import(source: str, file: Path, folder: Path) -> object:
    """A file is imported afresh each time, so that two versions of it can be compared."""
    sys.path.insert(0, str(file.parent if source.endswith(".py") else folder))
    spec = importlib.util.spec_from_file_location(f"relayauth_server_{next(_imports)}", file)
    if not source.endswith(".py") or spec is None or spec.loader is None:
        return importlib.import_module(source)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
