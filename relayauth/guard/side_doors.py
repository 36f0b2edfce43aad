"""Ways round the guard that it cannot close, to be refused or warned of at start-up."""

from collections.abc import Iterator, Sequence
from typing import Any

from fastmcp import Context, FastMCP
from fastmcp.tools.tool_transform import TransformedTool
from fastmcp.utilities.types import find_kwarg_by_type

from relayauth.config.fields import loosely
from relayauth.config.settings import Settings
from relayauth.errors import Finding, did_you_mean
from relayauth.guard.components import Component, kind_of


def side_doors(
    server: FastMCP[Any], settings: Settings, components: Sequence[Component]
) -> list[Finding]:
    found = []
    for route in server._get_additional_http_routes():
        message = f"the custom route {getattr(route, 'path', route)} answers with no token"
        found.append(settings.finding(("server",), message, warning=True))
    for component in components:
        kind, name = kind_of(component), component.name
        key, filtered = (f"{kind}s", name, "rows"), bool(settings.component(kind, name).rows)
        if component.task_config.supports_tasks():
            message = f"{name} may run as a background task, and " + (
                "its rows would then leave unfiltered; remove task= or rows"
                if filtered
                else "the tasks/* methods that fetch its result are denied"
            )
            found.append(settings.finding(key, message, warning=not filtered))
        found += _misspelt_guards(settings, component)
        if isinstance(component, TransformedTool) and component.fn is not component.forwarding_fn:
            message = f"{name} is judged before its transform_fn, and the validators behind that"
            found.append(settings.finding(key[:2], message, warning=True))
        function = getattr(component, "fn", None)
        may_speak = function is None or find_kwarg_by_type(function, Context)
        # The gateway relays no such text for a component with rows.
        if (
            filtered
            and may_speak
            and not type(component).__module__.startswith("relayauth.gateway")
        ):
            message = f"any log or progress text that {name} sends reaches the client unfiltered"
            found.append(settings.finding(key, message, warning=True))
    return found


def _misspelt_guards(settings: Settings, component: Component) -> Iterator[Finding]:
    """A guard on a name that the result lacks leaves the field that was meant in plain view."""
    names = set(_property_names(getattr(component, "output_schema", None)))
    for rows in settings.component(kind_of(component), component.name).rows:
        if (entity := settings.entities.get(rows.entity)) is None:
            continue
        others = names.difference(entity.guarded, entity.attributes)
        for guarded in entity.guarded:
            hint = did_you_mean(guarded, others)
            if hint and loosely(guarded) not in map(loosely, names):
                message = f'the result of {component.name} has no field "{guarded}"{hint}'
                yield settings.finding(("entities", rows.entity, "guarded"), message, warning=True)


def _property_names(schema: Any) -> Iterator[str]:
    if isinstance(schema, dict) and isinstance(schema.get("properties"), dict):
        yield from schema["properties"]
    for inner in (
        schema.values() if isinstance(schema, dict) else schema if isinstance(schema, list) else ()
    ):
        yield from _property_names(inner)
