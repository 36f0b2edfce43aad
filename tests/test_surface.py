"""The public surface. A line may be added to surface.txt; changing or removing one is a break.

To add, run `python -m tests.test_surface` and see that the diff has only new lines.
"""

import dataclasses
import importlib
import inspect
import json
import re
import tempfile
from pathlib import Path

from fastmcp import FastMCP

from relayauth import cli
from relayauth.auth import protect
from relayauth.config.load import load_settings
from relayauth.config.settings import Settings
from relayauth.guard.http.routes import health_routes
from relayauth.policy.cedar.schema import schema_text
from relayauth.policy.cedar.shapes import Record
from relayauth.policy.operation import Operation
from tests.harness import RESOURCE, write_project
from tests.servers import MODEL, ON_APPLICATION, tool_of

PINNED = Path(__file__).with_name("surface.txt")


def signature(function):
    parameters = [
        one.replace(annotation=one.empty) for one in inspect.signature(function).parameters.values()
    ]
    return f"{inspect.Signature(parameters)}{' async' * inspect.iscoroutinefunction(function)}"


def python_names():
    for module in map(
        importlib.import_module,
        ("relayauth", "relayauth.client", "relayauth.sql", "relayauth.testing"),
    ):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.isclass(value):
                yield path + signature(value)
            elif dataclasses.is_dataclass(value):
                yield from (f"{path}.{field.name}" for field in dataclasses.fields(value))
            elif issubclass(value, Exception):
                yield f"{path} is a {value.__base__.__name__}"
            else:
                members = (
                    key for key in vars(value) if key == "__init__" or not key.startswith("_")
                )
                yield from (f"{path}.{key}{signature(getattr(value, key))}" for key in members)


def commands():
    for name in (name for name in cli.app if not name.startswith("-")):
        for argument in cli.app[name].assemble_argument_collection():
            default = argument.field_info.default
            yield f"relayauth {name} {argument.name}" + (
                "" if argument.required else f" = {default}"
            )


def config_keys():
    schema = Settings.model_json_schema()
    return _keys(schema, "config", schema)


def _keys(schema, path, root):
    if not isinstance(schema, dict):
        return
    if "$ref" in schema:
        yield from _keys(root["$defs"][schema["$ref"].split("/")[-1]], path, root)
    for name, inner in schema.get("properties", {}).items():
        default = (
            f" = {json.dumps(inner['default'])}"
            if not isinstance(inner.get("default", {}), dict)
            else ""
        )
        yield f"{path}.{name}{default}"
        yield from _keys(inner, f"{path}.{name}", root)
    yield from (f"{path} may be {value}" for value in schema.get("enum", ()))
    for inner in (*schema.get("anyOf", ()), schema.get("items")):
        yield from _keys(inner, path, root)
    for inner in (
        schema.get("additionalProperties"),
        *schema.get("patternProperties", {}).values(),
    ):
        yield from _keys(inner, f"{path}.*", root)


def routes_and_vocabulary():
    config = {
        "resource": RESOURCE,
        "tenants": {"acme": {"issuer": "https://a.example", "client_id": "us"}},
        **MODEL,
    }
    config |= {
        "tools": {"act": ON_APPLICATION | {"rows": "Rule"}},
        "consent": {"registration": {"max_scopes": "a"}},
        "decisions": {"scope": "ask"},
    }
    with tempfile.TemporaryDirectory() as folder:
        settings = load_settings(write_project(Path(folder), config))
    installed = protect(FastMCP("test"), settings)
    for route in installed.verifier.routes + health_routes(installed.runtime):
        yield from (f"route {method} {route.path}" for method in route.methods or ())
    kinds = {
        "app": {"type": "string"},
        "n": {"type": "integer"},
        "x": {"type": "number"},
        "on": {"type": "boolean"},
    }
    kinds |= {
        "all": {"type": "array", "items": kinds["app"]},
        "at": {"type": "string", "format": "date-time"},
        "ip": {"type": "string", "format": "ipv4"},
    }
    operations = [tool_of("act", {"properties": kinds, "required": ["app"]}, ["write"])]
    operations += [Operation(kind, "doc") for kind in ("prompt", "resource")]
    schema = schema_text(settings, operations, Record({}))
    for declaration in re.sub(r"//.*", "", schema).split(";")[:-1]:
        yield "cedar " + " ".join(declaration.split())


def surface():
    return sorted({*python_names(), *commands(), *config_keys(), *routes_and_vocabulary()})


def test_the_public_surface_is_what_is_pinned():
    assert surface() == PINNED.read_text().splitlines()


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n")
