"""Ways round the guard that it cannot close, to be refused or warned of at start-up."""

from collections.abc import Sequence
from typing import Any

from fastmcp import Context, FastMCP
from fastmcp.utilities.types import find_kwarg_by_type

from relayauth.config.settings import Settings
from relayauth.errors import Finding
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
