"""FastMCP's tools, resources and prompts under one set of names."""

from collections.abc import Callable, Mapping
from typing import Any

from fastmcp import FastMCP
from fastmcp.prompts.base import Prompt
from fastmcp.resources.base import Resource
from fastmcp.resources.template import ResourceTemplate
from fastmcp.server.providers.addressing import parse_hashed_backend_name
from fastmcp.server.providers.prefab_synthesis import synthesize_prefab_resource_by_uri
from fastmcp.tools.base import Tool
from fastmcp.tools.tool_transform import TransformedTool
from fastmcp.utilities.versions import VersionSpec

from relayauth.config.settings import Kind
from relayauth.core.scopes import ScopeGroups
from relayauth.errors import Finding
from relayauth.hooks.server import RELEASE, find_resource
from relayauth.policy.results.layout import Layout

Component = Tool | Resource | ResourceTemplate | Prompt


class SelfDescribing:
    """For a tool that knows its own scopes and result, such as a GraphQL operation."""

    def derived_scopes(self) -> ScopeGroups:
        """Those of every call."""
        return ()

    def derived_scopes_for(self, arguments: Mapping[str, Any]) -> ScopeGroups:
        """Those that these validated arguments add. May raise ToolError to refuse them."""
        return ()

    def result_layout(self) -> Layout:
        return Layout()


class SelfExpanding:
    """For a template that makes its own URIs."""

    def expand(self, values: dict[str, Any]) -> str:
        raise NotImplementedError


class Snapshotted:
    """For an upstream's component, which a review knows from a snapshot alone."""

    def is_pinned(self) -> bool:
        """Whether it is served only while it is as the snapshot has it."""
        return False


class Cautioning:
    """For a provider that has findings of its own."""

    def cautions(self) -> list[Finding]:
        return []

    def unlisted(self) -> list[str]:
        """Why it cannot say offline all that it offers."""
        return []


class SafeToShow:
    """For an error whose text is ours and quotes no result, so a filtered tool may pass it on."""


def cautions_of(server: FastMCP[Any]) -> list[Finding]:
    providers = (one for one in server.providers if isinstance(one, Cautioning))
    return [finding for one in providers for finding in one.cautions()]


def unlisted_in(server: FastMCP[Any]) -> list[str]:
    providers = (one for one in server.providers if isinstance(one, Cautioning))
    return [reason for one in providers for reason in one.unlisted()]


def is_proxied(component: Component) -> bool:
    return any(c.__module__ == "fastmcp.server.providers.proxy" for c in type(component).__mro__)


def derived_scopes_of(component: Component) -> ScopeGroups:
    while isinstance(component, TransformedTool):
        component = component.parent_tool
    return component.derived_scopes() if isinstance(component, SelfDescribing) else ()


def kind_of(component: Component) -> Kind:
    prefix = component.KEY_PREFIX
    return "tool" if prefix == "tool" else "prompt" if prefix == "prompt" else "resource"


def address_of(component: Component) -> str:
    """What a request names it by; for a template, the pattern of that."""
    if isinstance(component, ResourceTemplate):
        return component.uri_template
    return str(component.uri) if isinstance(component, Resource) else component.name


async def look_up(
    server: FastMCP[Any], kind: Kind, address: str, version: VersionSpec | None
) -> Component | None:
    """The component that FastMCP would run for this name or URI, found in the same order."""
    if kind == "prompt":
        return await server.get_prompt(address, version)
    if kind == "tool":
        tool = await server.get_tool(address, version)
        if tool is None and (hashed := parse_hashed_backend_name(address)):
            pinned: dict[str, Any] = {"version": version} if RELEASE >= (4, 2, 10) else {}
            return await server.get_tool_by_hash(*hashed, **pinned)
        return tool
    if renderer := await synthesize_prefab_resource_by_uri(server, address):
        return renderer
    resource, exists = await find_resource(server, address, version)
    return resource if exists else await server.get_resource_template(address, version)


def ungated(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function that the server registered, if the guard has put a gate in its place."""
    original: Callable[..., Any] = getattr(function, "relayauth_original", function)
    return original
