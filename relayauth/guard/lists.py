"""The second layer: what a caller is shown."""

from collections.abc import Sequence
from typing import Any

from fastmcp.tools.base import Tool
from fastmcp.utilities.versions import VersionSpec, version_sort_key

from relayauth.config.fields import loosely
from relayauth.config.settings import Kind
from relayauth.guard import shadow
from relayauth.guard.admission import Admission
from relayauth.guard.components import Component, address_of, kind_of, look_up
from relayauth.guard.runtime import Runtime
from relayauth.policy.action import Action
from relayauth.policy.guarded import removable_keys
from relayauth.policy.operation import Operation

LISTS = frozenset({"tools/list", "resources/list", "resources/templates/list", "prompts/list"})
SCOPES_META_KEY = "relayauth/scopes"


async def is_visible(runtime: Runtime, admission: Admission, component: Component) -> bool:
    operation = runtime.catalog.listed(component) or await runtime.catalog.operation(component)
    return admission.seat.standing.sees(admission.version.engine.action(operation))


async def visible(
    runtime: Runtime, admission: Admission, method: str, components: Sequence[Component]
) -> list[Component]:
    standing, action_of = admission.seat.standing, admission.version.engine.action
    shown, operations = [], []
    for component in components:
        operation = runtime.catalog.listed(component) or await runtime.catalog.operation(component)
        operations.append(operation)
        if standing.sees(action := action_of(operation)):
            shown.append(_as_advertised(admission, action, operation, component))
    hidden = len(components) - len(shown)
    admission.record("list", method=method, outcome="allow", shown=len(shown), hidden=hidden)
    shadow.compare_list(admission, operations)
    return shown


async def find(
    runtime: Runtime, admission: Admission, kind: Kind, address: str, version: VersionSpec | None
) -> tuple[Component | None, bool]:
    """What the request means to this caller, and whether they can see it."""
    found = await look_up(runtime.server, kind, address, version)
    if found is None or await is_visible(runtime, admission, found):
        return found, found is not None
    if found.version is not None:
        # The list shows the highest version that the caller can see, so a call must run that one.
        same = (one for one in await runtime.catalog.components() if kind_of(one) == kind)
        versions = [one for one in same if address_of(one) == address_of(found) and one.version]
        for older in sorted(versions, key=version_sort_key, reverse=True):
            if version is None or version.matches(older.version):
                served = await look_up(runtime.server, kind, address, VersionSpec(eq=older.version))
                if served is not None and await is_visible(runtime, admission, served):
                    return served, True
    return found, False


def _as_advertised(
    admission: Admission, action: Action, operation: Operation, component: Component
) -> Component:
    changes: dict[str, Any] = {}
    if not any(map(admission.caller.scopes.issuperset, action.gate)):
        groups = [list(group) for group in admission.seat.standing.reachable(action.gate)]
        changes["meta"] = {**(component.meta or {}), SCOPES_META_KEY: groups}
    elif scopes := admission.seat.standing.scopes_wanted(action):
        changes["meta"] = {**(component.meta or {}), SCOPES_META_KEY: [list(scopes)]}
    if action.declared.rows and isinstance(component, Tool) and component.output_schema:
        entities, guarded = admission.version.settings.entities, set[str]()
        for rows in action.declared.rows:
            names = entities[rows.entity].guarded
            guarded |= removable_keys(operation.output, rows.path, names)
        changes["output_schema"] = _loosened(component.output_schema, guarded)
    return component.model_copy(update=changes) if changes else component


def _loosened(schema: Any, guarded: set[str]) -> Any:
    """Clients validate results against this, so it must allow for what may be removed."""
    if isinstance(schema, list):
        return [_loosened(item, guarded) for item in schema]
    if not isinstance(schema, dict):
        return schema
    loose = {key: _loosened(value, guarded) for key, value in schema.items()}
    if isinstance(loose.get("required"), list):
        loose["required"] = [
            name for name in loose["required"] if loosely(str(name)) not in guarded
        ]
    if isinstance(loose.get("minItems"), int):
        del loose["minItems"]
    return loose
