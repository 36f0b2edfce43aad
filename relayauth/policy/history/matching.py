"""Which operations a history's `of` and `since` name, and where they have its arguments."""

from collections.abc import Iterable
from typing import Literal

from relayauth.config.settings import Settings, matches_pattern
from relayauth.core.expression import Path
from relayauth.policy.cedar.schema import tags_of
from relayauth.policy.cedar.shapes import argument_path
from relayauth.policy.operation import Operation

Match = Literal["surely", "perhaps", "no"]


def counts(settings: Settings, entries: Iterable[str], operation: Operation) -> Match:
    """Whether the entries of a history's `of` name the operation, by any name that it has.

    A second name for the same function must not be a way round a budget.

    A tag whose origin is not known makes it `perhaps`, and so makes the history unknown.
    """
    if not _can_run(operation):
        return "no"
    others = (operation.shared_name, operation.unused_name, *operation.copy_of)
    prefix = operation.action.removesuffix(operation.name)
    actions = [operation.action, *(prefix + name for name in others if name)]
    if _names(entries, operation, actions, tags_of(settings, operation)):
        return "surely"
    unsure = [f"tag:{tag}" for tag in operation.unsure_tags]
    return "perhaps" if _names(entries, operation, [], unsure) else "no"


def resets(settings: Settings, entries: Iterable[str], operation: Operation) -> bool:
    """Whether the entries of a history's `since` name the operation.

    Only its own name and its sure tags count, as they do for a permit.
    """
    tags = tags_of(settings, operation)
    return _can_run(operation) and _names(entries, operation, [operation.action], tags)


def path_of(operation: Operation, argument: str) -> Path:
    """The path, in the operation's input, of an argument that a history names.

    An argument that a wrapper has renamed may be called by its inner name.
    """
    first, *rest = argument_path(operation.with_aliases(operation.input), argument)
    return (
        first if first in operation.input.fields else operation.aliases.get(first, first),
        *rest,
    )


def _can_run(operation: Operation) -> bool:
    return operation.kind != "action" and not operation.is_approval


def _names(
    entries: Iterable[str], operation: Operation, actions: list[str], tags: list[str]
) -> bool:
    for entry in entries:
        # A bare pattern is for tools, as it is under `tools`.
        is_of_its_kind = operation.kind == "tool" or entry.startswith(f"{operation.kind}:")
        if entry.startswith("tag:"):
            if any(matches_pattern(entry, tag) for tag in tags):
                return True
        elif is_of_its_kind and any(matches_pattern(entry, action) for action in actions):
            return True
    return False
