"""Lists of tools, resources and prompts, as one caller is shown them."""

from collections.abc import Sequence
from typing import Any

from fastmcp.tools.base import Tool
from fastmcp.utilities.versions import VersionSpec, version_sort_key

from relayauth.access import layers
from relayauth.access.offload import paced
from relayauth.access.principal import Principal
from relayauth.components.inventory import Entry, first_of_each
from relayauth.components.kinds import Component, address_of, kind_of, look_up
from relayauth.config.fields import loosely
from relayauth.config.settings import Kind
from relayauth.core.scopes import ScopeGroups
from relayauth.guard.request import McpRequest
from relayauth.guard.runtime import Runtime
from relayauth.policy.action import Action
from relayauth.policy.operation import Operation
from relayauth.policy.results.guarded import DeclaredFields, removable_keys
from relayauth.policy.results.masks import allowing_masks
from relayauth.policy.results.row_types import keys_that_may_hold_a_row, row_types_of

LISTS = frozenset({"tools/list", "resources/list", "resources/templates/list", "prompts/list"})
SCOPES_META_KEY = "relayauth/scopes"


async def is_visible(runtime: Runtime, request: McpRequest, component: Component) -> bool:
    operation = runtime.inventory.listed(component) or await runtime.inventory.operation(component)
    return layers.sees(request.principal, operation)


async def visible(
    runtime: Runtime, request: McpRequest, method: str, components: Sequence[Component]
) -> list[Component]:
    shown, operations = [], []
    async for component in paced(first_of_each(components)):
        operation = runtime.inventory.listed(component) or await runtime.inventory.operation(
            component
        )
        operations.append(operation)
        if layers.sees(request.principal, operation):
            shown.append(_as_advertised(request.principal, operation, component))
    record(request, method, operations, len(shown))
    return shown


def record(request: McpRequest, method: str, operations: Sequence[Operation], shown: int) -> None:
    hidden = len(operations) - shown
    request.record("list", method=method, outcome="allow", shown=shown, hidden=hidden)
    if shadow := request.shadow:
        shadow.compare_list(operations)


async def find(
    runtime: Runtime, request: McpRequest, kind: Kind, address: str, version: VersionSpec | None
) -> Entry | None:
    """Find the component that a name or URI means to this caller. It may be hidden from them."""
    found = await look_up(runtime.server, kind, address, version)
    if found and found.version is not None and not await is_visible(runtime, request, found):
        # The list shows the highest version that the caller can see, so a call must run that one.
        entries = (await runtime.inventory.survey()).entries
        same = (entry.component for entry in entries if kind_of(entry.component) == kind)
        versions = [
            other for other in same if address_of(other) == address_of(found) and other.version
        ]
        for older in sorted(versions, key=version_sort_key, reverse=True):
            if version is None or version.matches(older.version):
                served = await look_up(runtime.server, kind, address, VersionSpec(eq=older.version))
                if served is not None and await is_visible(runtime, request, served):
                    return await runtime.inventory.reached_by(address, served)
    return await runtime.inventory.reached_by(address, found) if found else None


def scopes_lacking(principal: Principal, action: Action) -> ScopeGroups | None:
    """Return the groups of scopes of which the caller must first get one, or None if none."""
    if not principal.holds_scopes_of(action):
        return principal.reachable(action.gate)
    return (scopes,) if (scopes := principal.scopes_wanted(action)) else None


def _as_advertised(principal: Principal, operation: Operation, component: Component) -> Component:
    action = principal.action(operation)
    changes: dict[str, Any] = {}
    if (groups := scopes_lacking(principal, action)) is not None:
        changes["meta"] = {**(component.meta or {}), SCOPES_META_KEY: list(map(list, groups))}
    if action.declared.rows and isinstance(component, Tool) and component.output_schema:
        entities, guarded, masked = principal.engine.settings.entities, set[str](), set[str]()
        for rows in action.declared.rows:
            fields = DeclaredFields.of(entities[rows.entity])
            guarded |= removable_keys(operation.output, rows.path, fields)
            if masks := entities[rows.entity].masks:
                masked |= removable_keys(
                    operation.output, rows.path, fields._replace(guarded=tuple(masks))
                )
        places, output = action.declared.rows, operation.output
        for path in keys_that_may_hold_a_row(list(row_types_of(entities, places, output)), output):
            if not any(place.path[: len(path)] == path for place in places):
                guarded.add(loosely(path[-1]))
        schema = _loosened(component.output_schema, guarded)
        changes["output_schema"] = allowing_masks(schema, masked) if masked else schema
    return component.model_copy(update=changes) if changes else component


def _loosened(schema: Any, guarded: set[str]) -> Any:
    """Return an output schema that no longer requires what the row filter may remove.

    Clients validate results against this schema.
    """
    if isinstance(schema, list):
        return [_loosened(item, guarded) for item in schema]
    if not isinstance(schema, dict):
        return schema
    loose = {key: _loosened(value, guarded) for key, value in schema.items()}
    if isinstance(loose.get("required"), list):
        loose["required"] = [
            name for name in loose["required"] if loosely(str(name)) not in guarded
        ]
    for least in ("minItems", "minProperties"):
        if isinstance(loose.get(least), int):
            del loose[least]
    return loose
