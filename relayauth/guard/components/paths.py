"""The path from a listed component, through mounts and renames, to the code that runs."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fastmcp import FastMCP
from fastmcp.exceptions import NotFoundError
from fastmcp.resources.template import ResourceTemplate, forward_uri
from fastmcp.server.providers.fastmcp_provider import (
    FastMCPProviderPrompt,
    FastMCPProviderResource,
    FastMCPProviderResourceTemplate,
    FastMCPProviderTool,
)
from fastmcp.tools.tool_transform import TransformedTool
from fastmcp.utilities.versions import VersionSpec

from relayauth.guard.components.kinds import Component, kind_of, look_up
from relayauth.hooks.server import behind_mount, canonical_uri

_MOUNTED = (
    FastMCPProviderTool,
    FastMCPProviderPrompt,
    FastMCPProviderResource,
    FastMCPProviderResourceTemplate,
)


class Hop(NamedTuple):
    """A server that the request passes through, and what it is known as there."""

    server: FastMCP[Any]
    address: str
    component: Component


@dataclass(slots=True)
class CallPath:
    hops: list[Hop]
    leaf: Component
    renames: list[TransformedTool] = field(default_factory=list)


def mount_of(component: Component) -> FastMCP[Any] | None:
    """The mounted server that it comes from."""
    return behind_mount(component)[0] if type(component) in _MOUNTED else None


async def follow(server: FastMCP[Any], address: str, component: Component) -> CallPath:
    """`address` is the requested name or URI, or a template's own pattern."""
    path = CallPath([Hop(server, address, component)], component)
    while True:
        leaf = path.leaf
        if type(leaf) is TransformedTool and leaf.fn is leaf.forwarding_fn:
            path.renames.append(leaf)
            path.leaf = leaf.parent_tool
        elif type(leaf) in _MOUNTED:
            path.hops.append(await _into_child(leaf, path.hops[-1].address))
            path.leaf = path.hops[-1].component
        else:
            return path


async def _into_child(mounted: Any, address: str) -> Hop:
    child, inner = behind_mount(mounted)
    version = VersionSpec(eq=mounted.version) if mounted.version else None
    found: Component | None
    if isinstance(mounted, FastMCPProviderResourceTemplate):
        pattern = inner
        if address == mounted.uri_template:
            listed = await child.list_resource_templates(run_middleware=False)
            same = (t for t in listed if (t.uri_template, t.version) == (pattern, mounted.version))
            found = next(same, None)
        else:
            inner = forward_uri(pattern, mounted.matches(address) or {}, address)
            inner = await canonical_uri(child, inner, version)
            found = await look_up(child, "resource", inner, version)
            found = found if isinstance(found, ResourceTemplate) else None
    else:
        found = await look_up(child, kind_of(mounted), inner, version)
    if found is None:
        raise NotFoundError(f"Unknown {kind_of(mounted)}: {address!r}")
    return Hop(child, inner, found)
