"""What a function, class or object of the server's own is made of, for `diff` to compare.

Only code that takes part in a decision is read so: a source, a validator, an `auth=` check, a
wrapper, a middleware. It counts by its syntax tree and by the values of the names that it uses, so
layout, comments and docstrings do not count. Installed code counts by its name, and by what it
was set up with.
"""

import ast
import enum
import hashlib
import inspect
import re
import sysconfig
import time
from collections import deque
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from functools import partial
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_WORDING = ("title", "description", "examples")
_JUST_NOW = 600
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)


class Definitions:
    """Makes digests of the code and data on one side of a comparison.

    Each file is parsed once, while that side's copy of it exists.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder.resolve()
        self._files: dict[str, ast.Module | None] = {}

    def of(self, value: Any) -> object:
        """A digest that is equal for two values that are written alike and hold the same data."""
        try:
            return self._digest(value, {})
        except RecursionError:
            return object()  # it is equal to nothing

    def _digest(self, value: Any, met: dict[int, tuple[Any, str]]) -> str:
        """Hash a value by its parts.

        `met` holds on to each value, so that no other takes its id.
        """
        if _is_a_reading_of_the_clock(value):
            return "now"
        if value is None or isinstance(value, str | bytes | int | float):
            return repr(value).replace(str(self._folder), "")  # each side has its own folder
        if id(value) not in met:
            met[id(value)] = value, "itself"
            parts = [self._digest(part, met) for part in self._parts(value)]
            text = repr(sorted(parts) if isinstance(value, set | frozenset | Mapping) else parts)
            met[id(value)] = value, hashlib.sha256(text.encode()).hexdigest()
        return met[id(value)][1]

    def _parts(self, value: Any) -> list[Any]:
        match value:
            case Mapping():
                return list(value.items())
            case list() | tuple() | set() | frozenset() | deque():
                return list(value)
            case enum.Enum():
                return [value.name, value.value]
            case PurePath():
                return [str(value)]
            case SimpleNamespace():
                return [vars(value)]
            case re.Pattern():
                return [value.pattern, value.flags]
            case partial():
                return [value.func, value.args, value.keywords]
            case MethodType():
                return [value.__func__, value.__self__]
            case staticmethod() | classmethod():
                return [value.__func__]
            case property():
                return [value.fget]
            case FunctionType():
                used = list(_used_by(value)) if is_own(value) else []
                return [self._code(value), used, list(_held_by(value))]
            case type() if is_own(value):
                members = {name: own for name, own in vars(value).items() if _counts(name, own)}
                return [self._code(value), value.__bases__, members]
            case type():
                return [value.__qualname__]
        # What a library's callable holds says what it does, as with `require_scopes("admin")`.
        if is_own(type(value)) or (callable(value) and hasattr(value, "__dict__")):
            names = getattr(type(value), "__slots__", None) or ()
            slots = [getattr(value, name, None) for name in names]
            return [type(value), getattr(value, "__dict__", None), slots]
        # Of other libraries' objects, a Decimal or a date is a value, and a pool or a lock is not.
        is_a_value = isinstance(value, Hashable) and type(value).__hash__ is not object.__hash__
        text = re.sub(r" at 0x[0-9a-f]+", "", repr(value)) if is_a_value else None
        return [type(value), text]

    def named_in(self, file: Path, name: str) -> object:
        """The code that defines a name at the top of a file, with all that it uses of that file."""
        tree = self._parsed(str(file))
        return tree and _with_what_it_uses(tree, ast.Name(name))

    def _code(self, value: FunctionType | type) -> object:
        if not is_own(value) or (tree := self._parsed(_file_of(value))) is None:
            return value.__qualname__
        line = value.__code__.co_firstlineno if isinstance(value, FunctionType) else None
        nodes = [node for node in ast.walk(tree) if _defines(node, value.__name__, line)]
        code = [_with_what_it_uses(tree, node) for node in nodes]
        above = Path(_file_of(value)).parents[: str(value.__module__).count(".") + 2]
        imported = [self._imported_in(node, above) for node in nodes]
        return (code, imported) if nodes else value.__qualname__

    def _imported_in(self, code: ast.AST, above: Sequence[Path]) -> list[str]:
        """The server's own files that the code imports only when it runs, each as a whole.

        `above` has the folders from the code's file up to the root of its package.
        """
        names: list[str] = []
        for node in ast.walk(code):
            if isinstance(node, ast.Import | ast.ImportFrom):
                package = getattr(node, "module", None) or ""
                names += [package, *(f"{package}.{alias.name}" for alias in node.names)]
        stems = (name.strip(".").replace(".", "/") for name in names if name)
        files = (f"{stem}{end}" for stem in stems for end in (".py", "/__init__.py"))
        folders = (self._folder, self._folder / "src", *above)
        trees = (self._parsed(str(folder / name)) for name in files for folder in folders)
        return [ast.dump(tree) for tree in trees if tree]

    def _parsed(self, file: str) -> ast.Module | None:
        if file not in self._files:
            self._files[file] = None
            with suppress(OSError, SyntaxError, ValueError):
                self._files[file] = tree = ast.parse(Path(file).read_bytes())
                for node in ast.walk(tree):
                    if isinstance(node, _DEFINITIONS) and ast.get_docstring(node) is not None:
                        del node.body[0]
                    elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("Field"):
                        node.keywords = [word for word in node.keywords if word.arg not in _WORDING]
        return self._files[file]


def is_own(value: FunctionType | type | ModuleType) -> bool:
    """Whether a value is the server's own code, and not that of an installed library."""
    package = value.__name__ if isinstance(value, ModuleType) else str(value.__module__)
    file = _file_of(value)
    is_ours = package.partition(".")[0] == "relayauth"
    return bool(file) and not (is_ours or file.startswith((*_INSTALLED, "<frozen")))


def _file_of(value: FunctionType | type | ModuleType) -> str:
    try:
        return inspect.getfile(value)
    except (TypeError, OSError):
        return ""


def _is_a_reading_of_the_clock(value: object) -> bool:
    """Whether a value looks like a time that was read from a clock a moment ago.

    An example is the moment of import, which the two sides never share.
    """
    seconds = value.timestamp() if isinstance(value, datetime) and value.microsecond else value
    if not isinstance(seconds, float) or seconds == round(seconds, 2):
        return False
    return any(0 <= clock() - seconds < _JUST_NOW for clock in (time.time, time.monotonic))


def _counts(name: str, member: object) -> bool:
    """Whether a member of a class is the author's, and so is compared.

    Python and libraries put members of their own into a class, under names such as `__dict__`.
    """
    return isinstance(member, FunctionType) or not name.startswith(("__", "_abc_", "_sa_"))


def _used_by(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """The globals that a function names, as they are now.

    For a module of the server's own, the members that the function names are given.
    """
    names = sorted(set(_names_in(function.__code__)))
    spaces = [function.__globals__]
    for space in spaces:
        for name in (name for name in names if name in space and not name.startswith("__")):
            if not isinstance(value := space[name], ModuleType):
                yield name, value
            elif is_own(value) and not any(vars(value) is known for known in spaces):
                spaces.append(vars(value))


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)


def _held_by(function: FunctionType) -> Iterator[Any]:
    yield from (function.__defaults__, function.__kwdefaults__)
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a variable that was never set
            yield cell.cell_contents


def _defines(node: ast.AST, name: str, line: int | None) -> bool:
    if isinstance(node, ast.Lambda):
        return node.lineno == line
    if not isinstance(node, _DEFINITIONS):
        return False
    first = min(part.lineno for part in (node, *node.decorator_list))
    return node.name == name if line is None else first == line


def _with_what_it_uses(tree: ast.Module, start: ast.AST) -> list[str]:
    """A node as text, with the top-level statements that set the names which it uses.

    An object of a library shows no data, so the statement that made it counts.
    """
    found = [start]
    for node in found:
        names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        setting = (other for other in tree.body if names & _names_set_by(other))
        found += [statement for statement in setting if statement not in found]
    return sorted(map(ast.dump, found))


def _names_set_by(statement: ast.stmt) -> set[str]:
    if isinstance(statement, _DEFINITIONS):
        return {statement.name}
    stores = (
        part for part in ast.walk(statement) if isinstance(getattr(part, "ctx", None), ast.Store)
    )
    return {part.id for store in stores for part in ast.walk(store) if isinstance(part, ast.Name)}
