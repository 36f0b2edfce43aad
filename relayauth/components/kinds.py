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
    """A mixin for a tool that knows its own scopes and result, such as a GraphQL operation."""

    def derived_scopes(self) -> ScopeGroups:
        """The scopes that every call of the tool needs."""
        return ()

    def derived_scopes_for(self, arguments: Mapping[str, Any]) -> ScopeGroups:
        """The further scopes that a call with these validated arguments needs.

        This may raise ToolError to refuse the arguments.
        """
        return ()

    def result_layout(self) -> Layout:
        return Layout()


class SelfExpanding:
    """A mixin for a resource template that makes its own URIs from its values."""

    def expand(self, values: dict[str, Any]) -> str:
        raise NotImplementedError


class Snapshotted:
    """A mixin for an upstream's component, which a review knows from a snapshot alone."""

    def is_pinned(self) -> bool:
        """Whether the component is served only while it is as the snapshot has it."""
        return False


class Cautioning:
    """A mixin for a provider of components that has findings of its own to report."""

    def cautions(self) -> list[Finding]:
        return []

    def unlisted(self) -> list[str]:
        """The reasons why the provider cannot say offline all that it offers."""
        return []


class SafeToShow:
    """A mixin for an error that a filtered tool may pass on to its caller.

    Its text is ours, and quotes no result.
    """


def cautions_of(server: FastMCP[Any]) -> list[Finding]:
    providers = (provider for provider in server.providers if isinstance(provider, Cautioning))
    return [finding for provider in providers for finding in provider.cautions()]


def unlisted_in(server: FastMCP[Any]) -> list[str]:
    providers = (provider for provider in server.providers if isinstance(provider, Cautioning))
    return [reason for provider in providers for reason in provider.unlisted()]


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
    """The name or URI by which a request asks for the component; for a template, its pattern."""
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
