"""The generator's menu is held to the libraries, so that a new class of theirs cannot go unseen."""

import ast
import re
from pathlib import Path
from typing import get_args

import fastmcp
import pytest
import sqlalchemy as sa
from pydantic import TypeAdapter
from pydantic_core.core_schema import CoreSchemaType
from sqlalchemy.dialects import postgresql, sqlite

from tests.generated import arguments, columns, layers


def subclasses_in_fastmcp(*roots):
    """Read from the source, since some modules import packages that are not installed."""
    bases = {}
    for path in Path(fastmcp.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            # The `Provider` in dependencies.py is the base class of injected parameters.
            if isinstance(node, ast.ClassDef) and path.name not in (
                "example.py",
                "dependencies.py",
            ):
                names = (ast.unparse(base).partition("[")[0].split(".")[-1] for base in node.bases)
                bases.setdefault(node.name, set()).update(names)
    found = set(roots)
    while more := {name for name in bases.keys() - found if bases[name] & found}:
        found |= more
    return found


def test_every_provider_transform_and_middleware_is_on_the_menu_or_declared():
    shipped = subclasses_in_fastmcp("Provider", "Transform", "Middleware")
    assert {"FastMCP", "Namespace", "RetryMiddleware"} < shipped
    assert shipped - layers.ON_THE_MENU - layers.NOT_GENERATED.keys() == set()


@pytest.mark.parametrize("module", [sa.types, postgresql, sqlite], ids=lambda one: one.__name__)
def test_every_column_type_is_on_the_menu_or_declared(module):
    shipped = {
        name
        for name, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, sa.types.TypeEngine) and name[0] != "_"
    }
    on_the_menu = {name for column in columns.COLUMNS for name in column.names.split()}
    assert "VARCHAR" in shipped
    assert shipped - on_the_menu - columns.UNSUPPORTED - columns.ABSTRACT == set()


def test_every_type_of_pydantics_is_on_the_menu_or_declared():
    scalars = arguments.scalars(has_a_third_choice=False)
    menu = [*scalars, *(container(scalars[0], "Holder") for container in arguments.CONTAINERS)]
    schemas = "".join(repr(TypeAdapter(one.annotation).core_schema) for one in menu)
    shipped, on_the_menu = set(get_args(CoreSchemaType)), re.findall(r"'type': '(.*?)'", schemas)
    assert "timedelta" in shipped
    assert shipped - {*on_the_menu} - arguments.NOT_GENERATED.keys() == set()
