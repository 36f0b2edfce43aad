"""Changes elsewhere in the config that make a history remember something else.

The solver takes each history as a free value. That is sound only while both sides record the same.
"""

from collections.abc import Iterator

from relayauth.policy.action import Action
from relayauth.review.project import Project


def recorded_otherwise(old: Project, new: Project) -> Iterator[str]:
    """The histories that would record something else, though their own definition is the same."""
    shared = sorted(old.actions.keys() & new.actions.keys())
    for name, definition in new.settings.history.items():
        if old.settings.history.get(name) != definition:
            continue
        pairs = [(old.actions[action], new.actions[action]) for action in shared]
        if any(_part_in(was, name) != _part_in(now, name) for was, now in pairs):
            yield f"history.{name} (which calls count towards it, or how)"
        elif definition.when and _for_conditions(old, shared) != _for_conditions(new, shared):
            yield f"history.{name}.when (what it can test has changed)"


def _part_in(action: Action, name: str) -> object:
    definition, effects = action.settings.history[name], action.effects
    counting, resets = effects.counts_towards.get(name), name in effects.resets
    rows = set(action.declared.rows) if definition.is_of_rows else None
    if not (counting or resets):
        return rows
    arguments = {key: argument for key, argument in effects.arguments.items() if key[0] == name}
    names_entities = "resource" in definition.per or definition.when
    entities = (action.declared.resource, action.declared.entities) if names_entities else None
    filtered = set(action.declared.rows) if definition.waits_for_the_result else None
    return rows, counting and counting.is_sure, resets, arguments, entities, filtered


def _for_conditions(project: Project, actions: list[str]) -> object:
    """The settings that a history's `when` can test.

    The solver compares these for policies, and so they are not named as changed settings.
    """
    settings, tags = project.settings, [project.actions[name].tags for name in actions]
    clients = {name: tenant.clients for name, tenant in settings.tenants.items() if tenant.clients}
    return settings.principal, settings.scopes.catalog, project.entity_types, tags, clients
