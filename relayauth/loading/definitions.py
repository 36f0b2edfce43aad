"""What a function, class or object of the server's own is made of, for `diff` to compare.

Only code that takes part in a decision is read so: a source, an `auth=` check, a wrapper, a
middleware. Layout, comments and docstrings do not count. Imports are not followed.
"""

import ast
import enum
import inspect
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path, PurePath
from types import FunctionType, MethodType
from typing import Any

_DEEPEST = 5
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)


class Definitions:
    """For one side. Each file is parsed once, while that side's copy of it exists."""

    def __init__(self) -> None:
        self._files: dict[str, ast.Module | None] = {}

    def of(self, value: Any, depth: int = _DEEPEST) -> object:
        """Equal for two values that are written alike and hold the same plain data."""
        if value is None or isinstance(value, str | bytes | int | float | enum.Enum):
            return repr(value)
        if not depth or isinstance(value, PurePath):  # each side has its own folder
            return type(value).__qualname__
        inner = partial(self.of, depth=depth - 1)
        if isinstance(value, Mapping):
            return sorted(repr((inner(key), inner(item))) for key, item in value.items())
        if isinstance(value, set | frozenset):
            return sorted(repr(inner(item)) for item in value)
        if isinstance(value, list | tuple):
            return [inner(item) for item in value]
        if isinstance(value, partial):
            return [inner(part) for part in (value.func, value.args, value.keywords)]
        if isinstance(value, MethodType):
            return inner(value.__func__), inner(value.__self__)
        if isinstance(value, FunctionType):
            return self._code(value), inner(list(_held_by(value)))
        if isinstance(value, type):
            return [self._code(owner) for owner in value.__mro__[:-1]]
        is_given = depth == _DEEPEST or callable(value)  # others may be whole servers or pools
        return self.of(type(value)), inner(getattr(value, "__dict__", None) if is_given else None)

    def named_in(self, file: Path, name: str) -> object:
        """A name at the top of a file, with all that it uses of that file."""
        tree = self._parsed(str(file))
        return tree and _with_what_it_uses(tree, ast.Name(name))

    def _code(self, value: FunctionType | type) -> object:
        try:
            file = (
                value.__code__.co_filename
                if isinstance(value, FunctionType)
                else inspect.getfile(value)
            )
        except (TypeError, OSError):
            return value.__qualname__
        if file.startswith(_INSTALLED) or (tree := self._parsed(file)) is None:
            return value.__qualname__
        line = value.__code__.co_firstlineno if isinstance(value, FunctionType) else None
        nodes = [node for node in ast.walk(tree) if _defines(node, value.__name__, line)]
        return [_with_what_it_uses(tree, node) for node in nodes] or value.__qualname__

    def _parsed(self, file: str) -> ast.Module | None:
        if file not in self._files:
            self._files[file] = None
            with suppress(OSError, SyntaxError, ValueError):
                self._files[file] = tree = ast.parse(Path(file).read_bytes())
                for node in ast.walk(tree):
                    if isinstance(node, _DEFINITIONS) and ast.get_docstring(node) is not None:
                        del node.body[0]
        return self._files[file]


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
    found = [start]
    for node in found:
        names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        found += [one for one in tree.body if one not in found and names & _names_set_by(one)]
    return sorted(map(ast.dump, found))


def _names_set_by(statement: ast.stmt) -> set[str]:
    if isinstance(statement, _DEFINITIONS):
        return {statement.name}
    if isinstance(statement, ast.Assign | ast.AnnAssign | ast.AugAssign):
        targets = statement.targets if isinstance(statement, ast.Assign) else [statement.target]
        return {part.id for one in targets for part in ast.walk(one) if isinstance(part, ast.Name)}
    return set()
