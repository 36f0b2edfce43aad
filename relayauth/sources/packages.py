"""How a project's Python files are imported: alone, as part of a package, or from `src/`."""

import ast
import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple


class ModulePlace(NamedTuple):
    """A module's full name, and the folder that must be on `sys.path` to import it so."""

    name: str
    root: Path


def find_module(name: str, folder: Path) -> tuple[Path, Path] | None:
    """The import root and the file of a module such as `shop.server`, in `folder` or its `src/`."""
    parts = name.split(".")
    for root in (folder, folder / "src") if all(map(str.isidentifier, parts)) else ():
        if file := _file_of(root.joinpath(*parts)):
            return root, file
    return None


def place_in_a_package(file: Path) -> ModulePlace | None:
    """None for a file that can be run alone, as a script is.

    A file needs its package if it, or an `__init__.py` above it, imports from that package.
    But a file that itself imports only its neighbours, by their bare names, is a script.
    Raises ImportError if the package is needed and cannot be imported under its name.
    """
    file = file.parent.resolve() / file.name
    packages = _packages_around(file)
    own_imports = list(_imports_in(file))
    if _is_a_script(file, own_imports):
        return None
    imports = own_imports + [
        node for package in packages for node in _imports_in(package / "__init__.py")
    ]
    depth = max(map(_level_of, own_imports), default=0)
    named = _package_named_in(imports, file)
    if named is None and not any(map(_level_of, imports)):
        return None
    depth = max(depth, file.parents.index(named) + 1 if named else len(packages))
    top = file.parents[min(depth, len(file.parents)) - 1]
    parts = file.relative_to(top.parent).with_suffix("").parts
    fault = _why_not_importable(top, parts)
    if fault and any(map(_level_of, own_imports)):
        raise ImportError(f"{file.name} has relative imports, but {fault}")
    name = ".".join(parts).removesuffix(".__init__")
    return None if fault else ModulePlace(name, top.parent)


def further_roots(file: Path) -> list[Path]:
    """The other folders in which a file's imports may lie. Installed packages come before them."""
    file = file.parent.resolve() / file.name
    above = [package.parent for package in _packages_around(file)[-1:]]
    sources = [folder for folder in file.parents[:3] if folder.name == "src"]
    return [root for root in (file.parent, *above, *sources, file.parent / "src") if root.is_dir()]


def _packages_around(file: Path) -> list[Path]:
    """The folders with an `__init__.py`, from the inside out. A stray one in `src/` is ignored."""

    def is_a_package(folder: Path) -> bool:
        is_named_so = folder.name.isidentifier() and folder.name != "src"
        return is_named_so and (folder / "__init__.py").is_file()

    return list(takewhile(is_a_package, file.parents))


def _is_a_script(file: Path, imports: list[ast.Import | ast.ImportFrom]) -> bool:
    """In its package, such a file could get another module of a neighbour's name."""
    if any(map(_level_of, imports)) or _package_named_in(imports, file):
        return False
    tops = {name.partition(".")[0] for name in _absolute_names_in(imports)}
    return any(_file_of(file.parent / top) for top in tops - sys.stdlib_module_names)


def _absolute_names_in(imports: list[ast.Import | ast.ImportFrom]) -> list[str]:
    names: list[str] = []
    for node in imports:
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif node.module and not node.level:
            names += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
    return names


def _package_named_in(imports: list[ast.Import | ast.ImportFrom], file: Path) -> Path | None:
    """The folder above the file that an import such as `from shop.db import Order` leads into."""
    names = _absolute_names_in(imports)
    for folder in file.parents:
        if (file.parent / folder.name).is_dir() or _file_of(file.parent / folder.name):
            continue  # the name means a neighbour of the file, as in shop/server.py and shop/shop/
        for parts in (name.split(".") for name in names):
            if parts[0] == folder.name and _file_of(folder.joinpath(*parts[1:])) not in (
                None,
                file,
            ):
                return folder
    return None


def _why_not_importable(top: Path, parts: tuple[str, ...]) -> str | None:
    if dotted := next((part for part in parts if "." in part), None):
        return f'"{dotted}" cannot be a name in a package, since it has a dot'
    if taken := sys.modules.get(top.name):
        places = getattr(taken, "__path__", ())
        if top not in (Path(place).resolve() for place in places):
            return f'the name of its package, "{top.name}", is that of another module; rename it'
    return None


def _file_of(stem: Path) -> Path | None:
    files = (stem / "__init__.py", stem.parent / f"{stem.name}.py")
    return next((file for file in files if file.is_file()), None)


def _imports_in(file: Path) -> Iterator[ast.Import | ast.ImportFrom]:
    with suppress(OSError, SyntaxError, ValueError):  # importing the file will report the fault
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                yield node


def _level_of(node: ast.Import | ast.ImportFrom) -> int:
    return node.level if isinstance(node, ast.ImportFrom) else 0
