"""The server that a configuration names, loaded for the commands."""

import importlib
import importlib.util
import sys
import traceback
from contextlib import redirect_stdout
from itertools import count
from pathlib import Path
from types import ModuleType
from typing import Any

from fastmcp import FastMCP
from mcp.server import MCPServer

from relayauth.auth import protect
from relayauth.config.fields import source_and_name
from relayauth.config.settings import Settings
from relayauth.config.text import shown
from relayauth.errors import ConfigError, Finding, RelayAuthError, did_you_mean
from relayauth.guard.install import Installed, installed_on, require_fastmcp
from relayauth.sources.packages import find_module, further_roots, place_in_a_package

_imports = count()
_last: list[tuple[list[Path], frozenset[str]]] = []
"""The folders added to `sys.path` for the last server, and the modules that were there before."""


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
        if settings.has_remote_tools or settings.decisions or settings.actions:
            return FastMCP("relayauth", dereference_schemas=False)
        raise fault('"server" is missing: name the FastMCP server, as in server.py:mcp')
    source, name = source_and_name(settings.server)
    file = settings.path.parent / source
    if source.endswith(".py") and not file.is_file():
        raise fault(f"there is no file {shown(file)}")
    if not source.endswith(".py") and (found := find_module(source, settings.path.parent)):
        file = found[1]
    try:
        with redirect_stdout(sys.stderr):  # a print in the server must not end up in a report
            module = import_afresh(source, file, settings.path.parent)
    except ConfigError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        real = file.resolve()
        lines = [frame.lineno for frame in frames if Path(frame.filename).resolve() == real]
        message = f"importing the server failed: {type(error).__name__}: {error}"
        if line := lines[-1] if lines else getattr(error, "lineno", None):
            raise ConfigError([Finding(shown(file), line, message)]) from None
        raise fault(message) from None
    servers = {key: value for key, value in vars(module).items() if isinstance(value, FastMCP)}
    if name not in servers and isinstance(vars(module).get(name), MCPServer):
        try:
            require_fastmcp(vars(module)[name])
        except RelayAuthError as error:
            raise fault(str(error)) from None
    if name not in servers:
        hint = did_you_mean(name, servers) or "".join(f'; it has "{key}"' for key in servers)
        raise fault(f'{source} has no FastMCP server named "{name}"{hint}')
    return servers[name]


def import_afresh(source: str, file: Path, folder: Path) -> ModuleType:
    """Import a server, after forgetting the modules of the one that was imported before.

    `source` is a module's name, or ends in .py and stands for `file`.
    """
    while _last:
        _forget(*_last.pop())
    is_file = source.endswith(".py")
    place = place_in_a_package(file) if is_file else None
    if is_file:
        first, further = [place.root if place else file.parent], further_roots(file)
    else:
        found = find_module(source, folder)
        first, further = list(dict.fromkeys([found[0] if found else folder, folder])), []
    further = [root for root in dict.fromkeys(further) if str(root) not in sys.path]
    _last.append(([*first, *further], frozenset(sys.modules)))
    sys.path[:] = [*map(str, first), *sys.path, *map(str, further)]
    importlib.invalidate_caches()
    if place:
        return importlib.import_module(place.name)
    spec = importlib.util.spec_from_file_location(f"relayauth_server_{next(_imports)}", file)
    if not is_file or spec is None or spec.loader is None:
        return importlib.import_module(source)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _forget(homes: list[Path], before: frozenset[str]) -> None:
    """Take the last server's modules out of `sys.modules`, and its folders out of `sys.path`.

    Otherwise the next server's `import models` would get this one's.
    """
    own = []
    for name in sys.modules.keys() - before:
        top, module = name.partition(".")[0], sys.modules[name]
        known = getattr(module, "__dict__", {})
        places = [known.get("__file__"), *(() if "." in name else known.get("__path__", ()))]
        if top not in before and any(
            Path(place) == home / f"{top}.py" or Path(place).is_relative_to(home / top)
            for home in homes
            for place in places
            if isinstance(place, str)
        ):
            own.append(name)
    # A subpackage with no __init__.py has no file, and goes with the package around it.
    inside = tuple(f"{name}." for name in own)
    for name in {*own, *(name for name in sys.modules if name.startswith(inside))}:
        del sys.modules[name]
    for home in map(str, homes):
        if home in sys.path:
            sys.path.remove(home)
