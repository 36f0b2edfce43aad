"""Imports one of the server's own functions or models, which a source names as `file.py:name`."""

import importlib
import importlib.util
import os
import sys
from contextlib import redirect_stdout
from itertools import count
from pathlib import Path
from types import ModuleType
from typing import Any

from relayauth.config.text import shown
from relayauth.errors import did_you_mean
from relayauth.sources.packages import find_module, place_in_a_package

_imports = count()
_packages: dict[str, Path] = {}
"""The folder of each package that only a source has caused to be imported, by its name."""


def object_named(text: str, folder: Path, what: str) -> Any:
    """Import and return the object that `text` names, as `file.py:name` or `module:name`.

    Raises ValueError if that fails. `what` is the message's word for the object, such as "model".
    """
    source, _, name = text.rpartition(":")
    file = folder / source
    if source.endswith(".py") and not file.is_file():
        raise ValueError(f"there is no file {shown(file)}")
    try:
        with redirect_stdout(sys.stderr):
            module = _module_of(file) if source.endswith(".py") else _imported(source, folder)
    except (Exception, SystemExit) as error:
        raise ValueError(f"importing {source} failed: {type(error).__name__}: {error}") from None
    found = getattr(module, name, None)
    if found is None or (what == "function" and not callable(found)):
        others = (key for key, value in vars(module).items() if callable(value))
        raise ValueError(f'{source} has no {what} "{name}"{did_you_mean(name, others)}')
    return found


def _module_of(file: Path) -> ModuleType:
    """Return the module of a Python file, importing it only if the server has not done so.

    The server and the source must share one module, so that they share its state.
    """
    real = os.path.realpath(file)
    for module in reversed(list(sys.modules.values())):
        path = getattr(module, "__dict__", {}).get("__file__")
        if isinstance(path, str) and path.endswith(file.name) and os.path.realpath(path) == real:
            return module
    _forget_namesakes(file)
    if place := place_in_a_package(file):
        if (top := place.name.partition(".")[0]) not in sys.modules:
            _packages[top] = place.root / top
        return _imported(place.name, place.root)
    if file.stem not in sys.modules and file.stem.isidentifier():
        found = importlib.util.find_spec(file.stem)
        if found and found.origin and os.path.realpath(found.origin) == real:
            return importlib.import_module(file.stem)
    spec = importlib.util.spec_from_file_location(f"relayauth_source_{next(_imports)}", file)
    assert spec and spec.loader  # its name ends in .py
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(file.parent))
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[spec.name]
        raise
    finally:
        sys.path.remove(str(file.parent))
    return module


def _forget_namesakes(file: Path) -> None:
    """Forget a package that has the name of the file's own, as the other side of a diff has."""
    folders = (file.parent.resolve() / file.name).parents
    for top in {folder.name for folder in folders} & _packages.keys():
        if _packages[top] not in folders:
            del _packages[top]
            for name in [name for name in sys.modules if name.partition(".")[0] == top]:
                del sys.modules[name]


def _imported(name: str, folder: Path) -> ModuleType:
    found = find_module(name, folder)
    root = str(found[0] if found else folder)
    sys.path.insert(0, root)
    try:
        return importlib.import_module(name)
    finally:
        sys.path.remove(root)
