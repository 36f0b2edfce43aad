"""The way from an exposed component, through mounts and renames, to the code that runs."""

from dataclasses import dataclass, field
from typing import Any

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

from relayauth.guard.components import Component, kind_of, look_up

_MOUNTED = (
    FastMCPProviderTool,
    FastMCPProviderPrompt,
    FastMCPProviderResource,
    FastMCPProviderResourceTemplate,
)


@dataclass(frozen=True, slots=True)
class Hop:
    """A server that the request passes through, and what it is known as there."""

    server: FastMCP[Any]
    address: str
    component: Component


@dataclass(slots=True)
class Trail:
    hops: list[Hop]
    leaf: Component
    renames: list[TransformedTool] = field(default_factory=list)


async def follow(server: FastMCP[Any], address: str, component: Component) -> Trail:
    """`address` is the requested name or URI, or a template's own pattern."""
    trail = Trail([Hop(server, address, component)], component)
    while True:
        leaf = trail.leaf
        if type(leaf) is TransformedTool and leaf.fn is leaf.forwarding_fn:
            trail.renames.append(leaf)
            trail.leaf = leaf.parent_tool
        elif type(leaf) in _MOUNTED:
            trail.hops.append(await _into_child(leaf, trail.hops[-1].address))
            trail.leaf = trail.hops[-1].component
        else:
            return trail


async def _into_child(mounted: Any, address: str) -> Hop:
    child: FastMCP[Any] = mounted._server
    version = VersionSpec(eq=mounted.version) if mounted.version else None
    found: Component | None
    if isinstance(mounted, FastMCPProviderResourceTemplate):
        pattern = mounted._original_uri_template or ""
        if address == mounted.uri_template:
            listed = await child.list_resource_templates(run_middleware=False)
            same = (t for t in listed if (t.uri_template, t.version) == (pattern, mounted.version))
            inner, found = pattern, next(same, None)
        else:
            inner = forward_uri(pattern, mounted.matches(address) or {}, address)
            inner = await child._canonical_resource_uri(inner, version)
            found = await look_up(child, "resource", inner, version)
            found = found if isinstance(found, ResourceTemplate) else None
    else:
        is_resource = isinstance(mounted, FastMCPProviderResource)
        inner = mounted._original_uri if is_resource else mounted._original_name
        found = await look_up(child, kind_of(mounted), inner, version)
    if found is None:
        raise NotFoundError(f"Unknown {kind_of(mounted)}: {address!r}")
    return Hop(child, inner, found)
