"""What one side of a comparison serves and reads, beside the policies and the config.

The solver has no term for any of this. So `diff` names each entry that differs, and proves nothing.
"""

import inspect
import json
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from fastmcp import FastMCP
from fastmcp.resources.template import ResourceTemplate
from fastmcp.tools.base import Tool

from relayauth.components.argument_names import argument_names
from relayauth.components.core_schemas import classes_in_the_result_of, validators_of
from relayauth.components.inventory import Entry
from relayauth.components.kinds import address_of
from relayauth.components.offers import is_understood, parts_of
from relayauth.components.paths import only_renames
from relayauth.components.schemas import input_schema
from relayauth.config.fields import source_and_name
from relayauth.config.settings import Settings
from relayauth.hooks.server import custom_routes, lifespan_of
from relayauth.loading.definitions import Definitions, is_own
from relayauth.policy.by_tenant import ByTenant
from relayauth.policy.engine import Engine
from relayauth.policy.json_schema import resolve
from relayauth.policy.operation import ROW_VIEW
from relayauth.review.project import Facts
from relayauth.sources.configured import Sources
from relayauth.sources.file import FileRows
from relayauth.sources.modules import object_named

_ANNOTATIONS = {"title", "description", "examples", "example", "$comment", "deprecated", "$schema"}
_DEFINITIONS = {"$defs", "definitions"}
_BY_NAME = {"properties", "patternProperties", "dependentSchemas"}
_DATA = {"const", "default"}
_ONLY_WATCHING = {
    f"fastmcp.server.middleware.{module}"
    for module in ("caching", "dereference", "error_handling", "logging", "ping", "timing", "usage")
} | {"fastmcp.server.providers.proxy"}
_UNORDERED = {"enum", "required", "type"}


def of_an_entry(entry: Entry, actions: ByTenant, definitions: Definitions) -> Facts:
    (component, _, path), action = entry, actions.described
    supplied = argument_names(path.wrappers).unsent
    facts: dict[str, object] = {
        "whether it is enabled": path.is_enabled,
        "its arguments' names, types, choices or defaults": _essence(input_schema(path)),
        "the values that are fixed for it": {
            name: definitions.of([change.default, change.default_factory])
            for name, (_, change) in supplied.items()
        },
        "how its arguments are spelt": _spellings_of(actions),
        "its transform_fn": [definitions.of(w.fn) for w in path.wrappers if not only_renames(w)],
        "its auth= check": sorted(
            {repr(definitions.of(layer.auth)) for layer in path.layers if layer.auth}
        ),
        "its validators and default factories": definitions.of(validators_of(path.innermost)),
    }
    if isinstance(component, ResourceTemplate):
        facts["its URI template"] = address_of(component)
    if action.declared.rows and isinstance(component, Tool):
        facts["the type of its result"] = (
            _essence(component.output_schema or {}),
            definitions.of(classes_in_the_result_of(path.innermost)),
        )
    return facts


def _spellings_of(actions: ByTenant) -> dict[str | None, object]:
    """How an action's values are spelt, by tenant.

    A tenant's spellings are given only where they differ from those of the others.
    """
    fitted = {tenant: actions.of(tenant) for tenant in (None, *actions.apart)}
    spelt = {
        tenant: (action.kinds, action.spellings.attributes) for tenant, action in fitted.items()
    }
    return {
        tenant: spelling
        for tenant, spelling in spelt.items()
        if tenant is None or spelling != spelt[None]
    }


def of_the_server(
    server: FastMCP[Any],
    engine: Engine,
    entries: list[Entry],
    sources: Sources,
    definitions: Definitions,
) -> Facts:
    parts = list(parts_of(server, into_mounts=True))
    servers = [part for part in parts if isinstance(part, FastMCP)]
    deciding = [
        (middleware, _served_through(owner, entries) if owner is not server else None)
        for owner in servers
        for middleware in owner.middleware
        if _may_decide(middleware)
    ]
    unknown = (part for part in parts if not is_understood(part))
    own_parts = [type(part) if isinstance(part, FastMCP) else part for part in unknown]
    facts: dict[str, object] = {
        "the server's middleware": list(map(definitions.of, deciding)),
        "the server's own subclass of FastMCP": {
            definitions.of(type(owner)) for owner in servers if is_own(type(owner))
        },
        "the server's lifespan": {definitions.of(lifespan_of(owner)) for owner in servers},
        "the server's own providers and transforms": list(map(definitions.of, own_parts)),
        "the server's strict_input_validation": any(s.strict_input_validation for s in servers),
        "the server's custom routes, which need no token": {
            (getattr(route, "path", None), *sorted(getattr(route, "methods", None) or ()))
            for route in custom_routes(server)
        },
        "the URIs that resources take from templates": _served_before_templates(entries),
    }
    spellings = engine.spellings
    for name, entity in engine.settings.entities.items():
        facts[f"entities.{name}: how its ids are spelt"] = spellings.ids.get(name)
        rows = _spellings_of(engine.row_actions(ROW_VIEW, name))
        facts[f"entities.{name}: how the attributes of its rows are spelt"] = rows
        for attribute in entity.attributes:
            listed = spellings.choices.get((name, attribute))
            facts[f"entities.{name}: the values that results list for {attribute}"] = listed
    return facts | dict(_of_sources(engine.settings, sources, definitions))


def _of_sources(settings: Settings, sources: Sources, definitions: Definitions) -> Iterator[Any]:
    for key, source in settings.sources.items():
        name = ".".join(map(str, (*key, "source")))
        if source.file and isinstance(rows := sources.at(key).rows, FileRows):
            yield f"{name}.file", rows.as_read()
        for setting, reference in (("function", source.function), ("model", source.model)):
            if reference:
                module, _, attribute = reference.rpartition(":")
                file = getattr(
                    sys.modules.get(module), "__file__", settings.folder_of(key) / module
                )
                yield (
                    f"{name}.{setting}",
                    (
                        definitions.named_in(Path(file), attribute),
                        definitions.of(object_named(reference, settings.folder_of(key), setting)),
                    ),
                )


def _served_before_templates(entries: list[Entry]) -> set[tuple[str, str]]:
    """The pairs of a template and another resource whose address the template matches too.

    Where two addresses overlap, which one answers decides which policies apply.
    """
    resources = [entry.component for entry in entries if entry.operation.kind == "resource"]
    return {
        (address_of(template), address_of(other))
        for template in resources
        if isinstance(template, ResourceTemplate)
        for other in resources
        if other.name != template.name and template.matches(address_of(other)) is not None
    }


def may_ask_for_row_conditions(settings: Settings, entries: list[Entry]) -> bool:
    """Whether the server's code names `row_condition` or `filter_rows`, which take any type."""
    places = [settings.path.parent / source_and_name(settings.server)[0]] if settings.server else []
    places = [place.parent if place.suffix == ".py" else settings.path.parent for place in places]
    for function in filter(None, (getattr(entry.path.innermost, "fn", None) for entry in entries)):
        package = sys.modules.get(
            str(getattr(inspect.unwrap(function), "__module__", "")).split(".")[0]
        )
        if package and package.__name__ not in ("fastmcp", "relayauth", "pydantic"):
            paths = getattr(package, "__path__", None) or [getattr(package, "__file__", None)]
            places += map(Path, filter(None, paths))
    return any(map(_names_row_condition, dict.fromkeys(places)))


def _names_row_condition(place: Path) -> bool:
    if place.is_dir():
        is_an_environment = (place / "pyvenv.cfg").exists() or place.name == "node_modules"
        with suppress(OSError):
            inside = (
                item for item in place.iterdir() if item.name[0] != "." and not item.is_symlink()
            )
            return not is_an_environment and any(map(_names_row_condition, inside))
    with suppress(OSError):
        code = place.read_bytes() if place.suffix == ".py" else b""
        return b"row_condition" in code or b"filter_rows" in code
    return True


def _may_decide(middleware: object) -> bool:
    """Whether a middleware may have a say in what is allowed.

    Any middleware may, but for ours and those of FastMCP's that only watch or repeat.
    """
    module = type(middleware).__module__
    return not (module.startswith("relayauth.") or module in _ONLY_WATCHING)


def _served_through(server: FastMCP[Any], entries: list[Entry]) -> set[str]:
    passing = (e for e in entries if any(hop.server is server for hop in e.path.all_hops()))
    return {entry.operation.action for entry in passing}


def _essence(schema: Mapping[str, Any]) -> object:
    """A schema without its wording, its order and the names of its definitions."""
    numbers: dict[int, int] = {}

    def visit(node: Any) -> Any:
        if isinstance(node, list):
            return [visit(item) for item in node]
        if not isinstance(node, Mapping):
            return node
        found: dict[str, Any] = {}
        for key in sorted(node.keys() - _ANNOTATIONS - _DEFINITIONS):
            value = node[key]
            if key == "$ref" and (target := resolve(value, schema)) is not None:
                is_new = id(target) not in numbers
                number = numbers.setdefault(id(target), len(numbers))
                found[key] = visit(target) if is_new else number
            elif key in _BY_NAME and isinstance(value, Mapping):
                found[key] = {name: visit(value[name]) for name in sorted(value)}
            elif key in _UNORDERED and isinstance(value, list):
                found |= {key: sorted(map(_as_text, value))} if value else {}
            else:
                found[key] = _as_text(value) if key in _DATA else visit(value)
        return found

    return visit(schema)


def _as_text(value: Any) -> str:
    return json.dumps(value, sort_keys=True, default=lambda other: type(other).__name__)
