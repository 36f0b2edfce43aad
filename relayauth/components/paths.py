"""The path from a listed component, through mounts and wrappers, to the code that runs."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fastmcp import FastMCP
from fastmcp.exceptions import NotFoundError
from fastmcp.resources.template import ResourceTemplate, forward_uri
from fastmcp.server.providers.fastmcp_provider import FastMCPProviderResourceTemplate
from fastmcp.server.transforms.visibility import is_enabled
from fastmcp.tools.tool_transform import TransformedTool
from fastmcp.utilities.versions import VersionSpec

from relayauth.components.kinds import Component, address_of, kind_of, look_up
from relayauth.components.offers import INNER
from relayauth.hooks.providers import MOUNTED, note_on
from relayauth.hooks.server import behind_mount, canonical_uri


class Hop(NamedTuple):
    """A server that a request passes through, with the address and the component it has there."""

    server: FastMCP[Any]
    address: str
    component: Component


@dataclass(slots=True)
class CallPath:
    """The way from a component, through mounts and wrappers, to the code that runs."""

    hops: list[Hop]
    leaf: Component
    """The first component on the way that has code of its own."""
    renames: list[TransformedTool] = field(default_factory=list)
    """The wrappers before the leaf, which only rename, hide and default arguments."""
    layers: list[Component] = field(default_factory=list)
    """Every component from the outermost to the innermost, also those `behind`."""
    behind: "CallPath | None" = None
    """If the leaf has a `transform_fn`, the way on from the tool that it forwards to."""

    @property
    def innermost(self) -> Component:
        return self.behind.innermost if self.behind else self.leaf

    @property
    def wrappers(self) -> list[TransformedTool]:
        return [layer for layer in self.layers if isinstance(layer, TransformedTool)]

    @property
    def is_enabled(self) -> bool:
        return all(is_enabled(hop.component) for hop in self.hops)

    def all_hops(self) -> Iterator[Hop]:
        yield from self.hops
        if self.behind:
            yield from list(self.behind.all_hops())[1:]


def mount_of(component: Component) -> FastMCP[Any] | None:
    """The mounted server that the component comes from; None if it is not a mounted one."""
    return behind_mount(component)[0] if type(component) in MOUNTED else None


def only_renames(component: Component) -> bool:
    """Whether the component is a wrapper with no `transform_fn` of its own."""
    return type(component) is TransformedTool and component.fn is component.forwarding_fn


async def follow(server: FastMCP[Any], address: str, component: Component) -> CallPath:
    """Follow a component through mounts and wrappers to its code.

    `address` is the requested name or URI, or a template's own pattern. Raises NotFoundError if a
    mounted server does not have the component.
    """
    path = CallPath([Hop(server, address, component)], component)
    while True:
        path.layers.append(leaf := path.leaf)
        if isinstance(leaf, TransformedTool) and only_renames(leaf):
            path.renames.append(leaf)
            path.leaf = leaf.parent_tool
        elif type(leaf) in MOUNTED:
            path.hops.append(await _into_child(leaf, path.hops[-1].address))
            path.leaf = path.hops[-1].component
        else:
            break
    if isinstance(leaf, TransformedTool):
        path.behind = await as_far_as_it_leads(path.hops[-1].server, leaf.parent_tool)
        path.layers += path.behind.layers
    return path


async def as_far_as_it_leads(server: FastMCP[Any], component: Component) -> CallPath:
    """Follow a component by its own name or pattern.

    If a mounted server does not give the component up, the path ends at that mount.
    """
    hop = Hop(server, address_of(component), component)
    try:
        return await follow(*hop)
    except NotFoundError:
        return CallPath([hop], component, layers=[component])


async def _into_child(mounted: Any, address: str) -> Hop:
    child, inner = behind_mount(mounted)
    version = VersionSpec(eq=mounted.version) if mounted.version else None
    found: Component | None = note_on(mounted, INNER)
    is_a_template = isinstance(mounted, FastMCPProviderResourceTemplate)
    if is_a_template and address != mounted.uri_template:
        inner = forward_uri(inner, mounted.matches(address) or {}, address)
        inner = await canonical_uri(child, inner, version)
        found = found or await look_up(child, "resource", inner, version)
        found = found if isinstance(found, ResourceTemplate) else None
    elif is_a_template and found is None:
        listed = await child.list_resource_templates(run_middleware=False)
        same = (t for t in listed if (t.uri_template, t.version) == (inner, mounted.version))
        found = next(same, None)
    elif found is None:
        found = await look_up(child, kind_of(mounted), inner, version)
    if found is None:
        raise NotFoundError(f"Unknown {kind_of(mounted)}: {address!r}")
    return Hop(child, inner, found)
