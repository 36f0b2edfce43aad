"""Inside FastMCP's providers, transforms and wrappers, to see all that a server can run."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, TypeVar

from fastmcp import FastMCP
from fastmcp.server.providers import fastmcp_provider as mounts
from fastmcp.server.providers.base import Provider
from fastmcp.server.providers.wrapped_provider import _WrappedProvider
from fastmcp.server.transforms import ToolTransform
from fastmcp.tools.base import Tool, ToolResult
from fastmcp.tools.tool_transform import ToolTransformConfig, TransformedTool
from pydantic import BaseModel

M = TypeVar("M", bound=BaseModel)

_MOUNTED: dict[str, Any] = {
    "tool": mounts.FastMCPProviderTool,
    "prompt": mounts.FastMCPProviderPrompt,
    "resource": mounts.FastMCPProviderResource,
    "template": mounts.FastMCPProviderResourceTemplate,
}
MOUNTED = tuple(_MOUNTED.values())


def wrapped_by(provider: Provider) -> Provider | None:
    """The provider inside the one that `wrap_transform` makes, which has no public name for it."""
    return provider._inner if type(provider) is _WrappedProvider else None


async def before_transforms(provider: Provider, listing: str) -> Sequence[Any]:
    """What a provider lists before its transforms are applied.

    `listing` is the name of a public list method, which would apply the transforms too.
    """
    found: Sequence[Any] = await getattr(provider, f"_{listing}")()
    return found


def configs_of(transform: ToolTransform) -> Mapping[str, ToolTransformConfig]:
    """The transform's configs, by the name of the tool that each changes.

    Only a config shows whether the transform gave tags.
    """
    return transform._transforms


def as_mounted(server: FastMCP[Any], component: Any) -> Any:
    """What a parent has in place of a component of a mounted server."""
    return _MOUNTED[component.KEY_PREFIX].wrap(server, component)


def with_note(component: M, name: str, value: object) -> M:
    """A copy of the component with a note on it, which `note_on` reads.

    The note is never sent, and transforms keep it in their own copies.
    """
    noted = component.model_copy()
    private = {**(noted.__pydantic_private__ or {}), f"_relayauth_{name}": value}
    object.__setattr__(noted, "__pydantic_private__", private)
    return noted


def note_on(component: BaseModel, name: str) -> Any:
    return (component.__pydantic_private__ or {}).get(f"_relayauth_{name}")


def remote_identity(proxied: Tool) -> tuple[object, ...]:
    """A value that is the same for all copies of a proxy's tool, however they were renamed."""
    factory = getattr(proxied, "_client_factory", None)
    return id(factory), getattr(proxied, "_backend_name", None) or proxied.name


def running_with(tool: Tool, run: Callable[[dict[str, Any]], Awaitable[ToolResult]]) -> Tool:
    """A copy of the tool that has `run` in place of its own `run` method.

    No middleware sees a wrapper run the tool inside it.
    """
    other = tool.model_copy()
    vars(other)["run"] = run
    return other


def forwarding_to(wrapper: TransformedTool, parent: Tool) -> TransformedTool:
    """A copy of the wrapper that forwards to `parent`.

    FastMCP builds the old parent into a closure, so that has to be made again.
    """
    _, forward = TransformedTool._create_forwarding_transform(parent, wrapper.transform_args)
    function = forward if wrapper.fn is wrapper.forwarding_fn else wrapper.fn
    return wrapper.model_copy(
        update={"parent_tool": parent, "forwarding_fn": forward, "fn": function}
    )
