"""The name that policies know each argument by, through every wrapper of a tool.

An argument has its outermost name. A policy may also use a name that it has further in. One that a
wrapper hides keeps the name that it has there.
"""

from dataclasses import dataclass, field
from typing import Any

from fastmcp.tools.tool_transform import ArgTransform, TransformedTool

from relayauth.components.paths import only_renames
from relayauth.policy.cedar.shapes import input_shape


@dataclass
class ArgumentNames:
    """What policies call the arguments of a tool that has wrappers around it."""

    inside: list[dict[str, str]] = field(default_factory=list)
    """A map for each wrapper, the outermost first, from the parameters of the tool inside it to the
    names that policies know them by."""
    aliases: dict[str, str] = field(default_factory=dict)
    """The inner names that a policy may use too, each with the argument's outer name."""
    unsent: dict[str, tuple[TransformedTool, ArgTransform]] = field(default_factory=dict)
    """The arguments that a caller cannot send, each with the wrapper that supplies it."""
    unseen: list[str] = field(default_factory=list)
    """Inner names that an outer argument has taken, so that no policy can use them."""


def argument_names(wrappers: list[TransformedTool]) -> ArgumentNames:
    found = ArgumentNames()
    outer = {name: name for name in _properties(wrappers[0])} if wrappers else {}
    taken = set(outer)
    for wrapper in wrappers:
        inner: dict[str, str] = {}
        for name in _properties(wrapper.parent_tool):
            change = (wrapper.transform_args or {}).get(name, ArgTransform())
            known_as = outer.get(outer_name(name, change) or "")
            if known_as and not only_renames(wrapper) and not _is_passed_on(wrapper, name, change):
                known_as = None
            if name in taken and found.aliases.get(name, name) != known_as:
                found.unseen.append(name)
            elif known_as is None:
                known_as, found.unsent[name] = name, (wrapper, change)
            elif known_as != name:
                found.aliases[name] = known_as
            inner |= {name: known_as} if known_as else {}
            taken.add(name)
        found.inside.append(outer := inner)
    return found


def under_outer_names(wrappers: list[TransformedTool], inner: dict[str, Any]) -> dict[str, Any]:
    """The arguments of the innermost tool, as a caller of the outermost would send them."""
    for wrapper in reversed(wrappers):
        changes = wrapper.transform_args or {}
        inner = {
            outer_name(name, changes.get(name, ArgTransform())) or name: value
            for name, value in inner.items()
        }
    return inner


def outer_name(name: str, change: ArgTransform) -> str | None:
    """What a wrapper calls a parameter of the tool inside it. None if it is hidden."""
    return None if change.hide else change.name if isinstance(change.name, str) else name


def _is_passed_on(wrapper: TransformedTool, name: str, change: ArgTransform) -> bool:
    """Whether an argument is the same argument on both sides of a `transform_fn`.

    It counts as the same only if its type stays the same.
    """
    outer, inner = (input_shape(tool.parameters).fields for tool in (wrapper, wrapper.parent_tool))
    return outer.get(outer_name(name, change) or "") == inner.get(name)


def _properties(tool: Any) -> dict[str, Any]:
    properties: dict[str, Any] = tool.parameters.get("properties", {})
    return properties
