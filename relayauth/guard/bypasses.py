"""Ways past the guard that it cannot close. They are refused or warned of at start-up."""

from collections.abc import Sequence
from typing import Any

from fastmcp import Context, FastMCP
from fastmcp.tools.tool_transform import TransformedTool
from fastmcp.utilities.types import find_kwarg_by_type

from relayauth.config.settings import Settings
from relayauth.errors import Finding
from relayauth.guard.components.catalog import Described
from relayauth.hooks.server import custom_routes


def bypasses(
    server: FastMCP[Any], settings: Settings, components: Sequence[Described]
) -> list[Finding]:
    found = []
    for route in custom_routes(server):
        message = f"the custom route {getattr(route, 'path', route)} answers with no token"
        found.append(settings.finding(("server",), message, warning=True))
    for component, operation, _ in components:
        name, filtered = operation.name, bool(operation.declared_in(settings).rows)
        key = (*operation.config_key(settings), "rows")
        if component.task_config.supports_tasks():
            message = f"{name} may run as a background task, and " + (
                "its rows would then leave unfiltered; remove task= or rows"
                if filtered
                else "the tasks/* methods that fetch its result are denied"
            )
            found.append(settings.finding(key, message, warning=not filtered))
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
