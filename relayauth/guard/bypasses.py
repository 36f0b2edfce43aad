"""Finds the ways past the guard that it cannot close, to warn of them at start-up."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

from fastmcp import Context, FastMCP
from fastmcp.utilities.types import find_kwarg_by_type

from relayauth.components.argument_names import argument_names
from relayauth.components.inventory import Entry, code_behind
from relayauth.components.paths import CallPath
from relayauth.config.settings import Settings
from relayauth.errors import Finding
from relayauth.hooks.server import custom_routes
from relayauth.policy.action import Action
from relayauth.policy.engine import Engine
from relayauth.policy.needs import inputs_of


def bypasses(
    server: FastMCP[Any], settings: Settings, components: Sequence[Entry]
) -> list[Finding]:
    found = []
    for route in custom_routes(server):
        message = f"the custom route {getattr(route, 'path', route)} answers with no token"
        found.append(settings.finding(("server",), message, warning=True))
    for component, operation, path in components:
        name, filtered = operation.name, bool(operation.declared_in(settings).rows)
        key = (*operation.config_key(settings), "rows")
        if component.task_config.supports_tasks():
            message = f"{name} runs in line on a protected server, and never as a background task"
            found.append(settings.finding(key[:2], message, warning=True))
        for text in _unseen_arguments(name, path):
            found.append(settings.finding(key[:2], text, warning=True))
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


def _unseen_arguments(name: str, path: CallPath) -> Iterator[str]:
    for inner in argument_names(path.wrappers).unseen:
        yield (
            f'{name} and a tool inside it each have an argument "{inner}", and policies see only '
            "the outer one under that name; rename the outer one"
        )


def permits_before_a_transform_fn(engine: Engine, entries: Sequence[Entry]) -> Iterator[Finding]:
    for _, operation, path in entries:
        action = engine.actions(operation).described if path.behind else None
        permits = (
            tuple(policy for policy in action.all_policies if policy.permits) if action else ()
        )
        if action and (action.declared.bind or inputs_of(permits) != {}):
            text = (
                f"the permits and `bind` of {action.name} judge its arguments before its "
                "transform_fn; write a forbid for any value that it must never forward"
            )
            yield engine.settings.finding(("server",), text, warning=True)


def laxer_copies(engine: Engine, entries: Sequence[Entry]) -> Iterator[Finding]:
    """Warn of each tool that runs another tool's code without that tool's restrictions.

    Policies go by a tool's name, so they do not hold a second name for the same function.
    """
    by_code: dict[Hashable, dict[str, Action]] = defaultdict(dict)
    for entry in entries:
        if entry.operation.kind == "tool" and entry.path.is_enabled:
            action = engine.actions(entry.operation).described
            by_code[code_behind(entry.path)][entry.operation.name] = action
    for actions in (list(group.values()) for group in by_code.values() if len(group) > 1):
        for action in actions:
            if missed := _missed_by(engine.settings, action, actions):
                text = (
                    f"{action.name} runs the code of {missed[0]}, but is not held by its "
                    f"{missed[1]}; give it the same, or write `{action.name}: {{}}` under tools if "
                    "it needs none"
                )
                yield engine.settings.finding(("server",), text, warning=True)


def _missed_by(settings: Settings, action: Action, others: list[Action]) -> tuple[str, str] | None:
    """Return the name of another action and a restriction that it has and `action` lacks."""
    if action.name in settings.tools or not any(policy.permits for policy in action.all_policies):
        return None
    own = _restrictions(action)
    missed = (
        (other.name, restriction)
        for other in others
        for restriction in _restrictions(other)
        if restriction not in own
    )
    return next(missed, None)


def _restrictions(action: Action) -> list[str]:
    forbids = [f"forbid {policy.id}" for policy in action.all_policies if not policy.permits]
    keys = ("resource", "entities", "arguments", "rows", "bind", "scopes", "confirm", "rate_limit")
    return forbids + [f"`{key}`" for key in keys if getattr(action.declared, key)]
