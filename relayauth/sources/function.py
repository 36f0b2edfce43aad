"""Rows from a Python function of the server's own."""

import asyncio
import importlib
import importlib.util
import inspect
import os
import sys
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from itertools import count, islice
from pathlib import Path
from types import ModuleType
from typing import Any

from relayauth.config.limits import LOADED_ENTITIES
from relayauth.config.model import EntityType
from relayauth.config.text import shown
from relayauth.errors import did_you_mean
from relayauth.policy.plans.entities import Found
from relayauth.sources.rows import by_id, field_of, is_object, read

_imports = count()
_FEW = 32


class FunctionRows:
    def __init__(self, name: str, folder: Path, entity: EntityType | None) -> None:
        """Raises ValueError if there is no such function."""
        self._function = _function_named(name, folder)
        self._entity = entity
        # Its own threads, so that a function which hangs holds up no tool and no other source.
        self._threads = ThreadPoolExecutor(16, "relayauth-source")

    async def find(self, ids: list[str], tenant: str, subject: Any) -> Found:
        in_thread = asyncio.get_running_loop().run_in_executor
        if inspect.iscoroutinefunction(self._function):
            rows = self._function(list(ids), tenant)
        else:
            rows = await in_thread(self._threads, self._function, list(ids), tenant)
        if inspect.isawaitable(rows):
            rows = await rows
        if inspect.isasyncgen(rows):
            rows = [row async for row in rows]
        if type(rows) is list and len(rows) <= _FEW and all(type(row) is dict for row in rows):
            return self._found(rows, ids, tenant)
        # A generator, or an attribute of an ORM's object, may still wait for a database.
        return await in_thread(self._threads, self._found, rows, ids, tenant)

    def _found(self, rows: Any, ids: list[str], tenant: str) -> Found:
        if isinstance(rows, Mapping | str) or not isinstance(rows, Iterable):
            raise TypeError(f"it returned a {type(rows).__name__}, not a list of rows")
        if len(rows := list(islice(rows, 2 * LOADED_ENTITIES + 1))) > 2 * LOADED_ENTITIES:
            raise ValueError("it returned too many rows; return only those that are asked for")
        match rows:
            case [only] if not self._entity and is_object(only) and field_of(only, "id") is None:
                return {ids[0]: read(None, only, tenant)}  # one subject is asked for at a time
        return by_id(self._entity, rows, ids, tenant)


def _function_named(text: str, folder: Path) -> Callable[..., Any]:
    source, _, name = text.rpartition(":")
    file = folder / source
    if source.endswith(".py") and not file.is_file():
        raise ValueError(f"there is no file {shown(file)}")
    try:
        with redirect_stdout(sys.stderr):
            module = _module_of(file) if source.endswith(".py") else _imported(source, folder)
    except (Exception, SystemExit) as error:
        raise ValueError(f"importing {source} failed: {type(error).__name__}: {error}") from None
    function: Callable[..., Any] | None = getattr(module, name, None)
    if not callable(function):
        functions = (key for key, value in vars(module).items() if callable(value))
        raise ValueError(f'{source} has no function "{name}"{did_you_mean(name, functions)}')
    try:
        inspect.signature(function).bind([], "")
    except TypeError:
        raise ValueError(f"{name} must take two arguments: ids and tenant") from None
    return function


def _module_of(file: Path) -> ModuleType:
    """The one that the server has imported, if it has: the two must share their state."""
    real = os.path.realpath(file)
    for module in reversed(list(sys.modules.values())):
        path = getattr(module, "__dict__", {}).get("__file__")
        if isinstance(path, str) and path.endswith(file.name) and os.path.realpath(path) == real:
            return module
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


def _imported(name: str, folder: Path) -> ModuleType:
    sys.path.insert(0, str(folder))
    try:
        return importlib.import_module(name)
    finally:
        sys.path.remove(str(folder))
