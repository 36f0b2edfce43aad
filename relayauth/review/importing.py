"""Importing a server, so that two versions of it can stand in one process."""

import importlib
import importlib.util
import sys
from itertools import count
from pathlib import Path
from types import ModuleType

_imports = count()
_last: list[tuple[Path, frozenset[str]]] = []
"""The last server's folder, and the modules that there were before it was imported."""


def source_and_name(server: str) -> tuple[str, str]:
    """`server.py:app` in two. The name may be left out, and a path may hold a colon."""
    source, colon, name = server.rpartition(":")
    return (source, name) if colon and name.isidentifier() else (server, "mcp")


def import_afresh(source: str, file: Path, folder: Path) -> ModuleType:
    """`source` is a module's name, or ends in .py and stands for `file`."""
    while _last:
        _forget(*_last.pop())
    is_file = source.endswith(".py")
    home = file.parent if is_file else folder
    _last.append((home, frozenset(sys.modules)))
    sys.path.insert(0, str(home))
    importlib.invalidate_caches()
    spec = importlib.util.spec_from_file_location(f"relayauth_server_{next(_imports)}", file)
    if not is_file or spec is None or spec.loader is None:
        return importlib.import_module(source)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _forget(home: Path, before: frozenset[str]) -> None:
    """Otherwise the next server's `import models` would get this one's."""
    own = []
    for name in sys.modules.keys() - before:
        top, module = name.partition(".")[0], sys.modules[name]
        known = getattr(module, "__dict__", {})
        places = [known.get("__file__"), *(() if "." in name else known.get("__path__", ()))]
        if top not in before and any(
            Path(place) == home / f"{top}.py" or Path(place).is_relative_to(home / top)
            for place in places
            if isinstance(place, str)
        ):
            own.append(name)
    for name in own:
        del sys.modules[name]
    if str(home) in sys.path:
        sys.path.remove(str(home))
