"""Where each of a component's tags comes from.

A tag that the server's own code gave counts, through any wrapper. Another server's tag counts for
nothing. FastMCP keeps no record of which is which, so each layer is compared with the next.
"""

from typing import NamedTuple

from fastmcp.server.transforms import ToolTransform
from fastmcp.tools.tool_transform import TransformedTool

from relayauth.components.kinds import Component, is_proxied, kind_of
from relayauth.components.offers import Part, is_understood, parts_of
from relayauth.components.paths import CallPath, mount_of, only_renames
from relayauth.hooks.providers import configs_of

_NONE = frozenset[str]()


class Tags(NamedTuple):
    """A component's tags, by where they come from."""

    own: frozenset[str]
    """The tags that the server's own code gave."""
    unsure: frozenset[str] = _NONE
    """Own tags that a wrapper replaced, and foreign ones that our code may have given too."""
    foreign: frozenset[str] = _NONE
    """The tags that another server gave."""


def tags_along(path: CallPath) -> Tags:
    """The tags of a path's outermost component, traced outwards from its innermost layer."""
    layers, innermost = path.layers[::-1], path.layers[-1]
    inner = frozenset(innermost.tags)
    if is_proxied(innermost):
        said = (innermost.meta or {}).get("fastmcp")
        inner = frozenset(said.get("tags") or () if isinstance(said, dict) else ())
        tags = Tags(_NONE, _NONE, inner)
    elif mount_of(innermost):  # what lies behind it is out of reach
        tags = Tags(_NONE, inner, inner)
    else:
        tags = Tags(inner)
    parts = (
        [part for hop in path.all_hops() for part in parts_of(hop.server)] if tags.foreign else []
    )
    for layer in layers:
        tags = _through(layer, inner, tags, parts)
        inner = frozenset(layer.tags)
    return tags


def _through(layer: Component, inner: frozenset[str], tags: Tags, parts: list[Part]) -> Tags:
    """The Tags of a layer, from `tags`, which are those of the layer inside it.

    `inner` has all the tags that the inner layer carries, wherever they come from.
    """
    outer = frozenset(layer.tags)
    own, unsure = (tags.own & outer) | (outer - inner), tags.unsure | tags.own
    if repeated := (tags.foreign & outer) - own:
        match _were_given(layer, inner, parts):
            case True:
                own |= repeated
            case None:
                unsure |= repeated
    return Tags(own, unsure - own, tags.foreign)


def _were_given(layer: Component, inner: frozenset[str], parts: list[Part]) -> bool | None:
    """Whether our own code wrote the layer's tags out, or only copied them. None if unknown."""
    is_plain = all(is_understood(part, kind_of(layer)) for part in parts)
    if not isinstance(layer, TransformedTool):
        return False if is_plain else None
    transforms = (part for part in parts if isinstance(part, ToolTransform) and only_renames(layer))
    configs = [config for t in transforms if (config := configs_of(t).get(layer.parent_tool.name))]
    if any(config.tags == layer.tags for config in configs) or not inner <= layer.tags:
        return True
    return False if is_plain and inner == layer.tags and configs else None
