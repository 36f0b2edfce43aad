"""All that a server can run, behind every mount, transform and middleware.

A list shows less than can be called: a search transform, a middleware or `disable` keeps tools out
of it. So the providers are walked here. A class that is not known may answer a look-up with
anything, and then the walk cannot be sure to be whole.
"""

import asyncio
import logging
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from fastmcp import FastMCP
from fastmcp.server.middleware import Middleware
from fastmcp.server.middleware.tool_injection import ToolInjectionMiddleware
from fastmcp.server.providers import AggregateProvider
from fastmcp.server.providers.base import Provider
from fastmcp.server.providers.fastmcp_provider import FastMCPProvider
from fastmcp.server.transforms import Transform
from fastmcp.server.transforms.catalog import CatalogTransform
from fastmcp.server.transforms.visibility import is_enabled

from relayauth.components.kinds import Component, address_of
from relayauth.config.settings import Kind
from relayauth.hooks.providers import as_mounted, before_transforms, with_note, wrapped_by

logger = logging.getLogger("relayauth")

LOOK_UPS = {
    "list_tools": "get_tool",
    "list_resources": "get_resource",
    "list_resource_templates": "get_resource_template",
    "list_prompts": "get_prompt",
}
"""The name of each method that lists components, with that of the method that looks one up."""
INNER, UNLISTED = "inner", "unlisted"
"""The names of two notes on a component. `INNER` has the component that a mounted one stands for,
and `UNLISTED` says that no list would have the component."""

_FASTMCPS_OWN = {
    *("Provider", "AggregateProvider", "FastMCP", "FastMCPProvider", "_WrappedProvider"),
    *("LocalProvider", "_SchemaCacheLocalProvider", "FileSystemProvider", "FastMCPApp"),
    *("ProxyProvider", "FastMCPProxy", "OpenAPIProvider", "SessionProvider"),
    *("SkillProvider", "SkillsDirectoryProvider", "SkillManifestProvider", "SkillCatalogProvider"),
    *("Transform", "Namespace", "ToolTransform", "VersionFilter", "Visibility"),
    *("CatalogTransform", "BaseSearchTransform", "RegexSearchTransform", "BM25SearchTransform"),
    *("JevSearchTransform", "CodeMode", "PromptsAsTools", "ResourcesAsTools"),
}
"""The classes that are known to find only what they list or are given, and to add no tags."""

Part = Provider | Transform


class Offers(NamedTuple):
    """The components that a server offers, and why any could not be listed."""

    components: list[Component]
    failures: list[str]
    """Why a provider's components are missing."""


async def offers_of(server: FastMCP[Any], listings: Sequence[str] = tuple(LOOK_UPS)) -> Offers:
    """Every component that the server can run, whether or not a list would show it.

    Of several under one key, the one that a call would reach comes first.
    """
    offers = Offers([], [])
    for listing in listings:
        offers.components.extend(await _offered(server, listing, offers.failures, is_root=True))
    return offers


async def _offered(
    provider: Provider, listing: str, failures: list[str], *, is_root: bool = False
) -> list[Component]:
    if not (is_root or _defined_by_fastmcp(provider, listing)):
        return list(await getattr(provider, listing)())
    found = await _inside(provider, listing, failures)
    for transform in provider.transforms:
        listed = await getattr(transform, listing)(found)
        keys = {component.key for component in listed}
        left_out = (component for component in found if component.key not in keys)
        hidden = [left for left in left_out if await _is_still_found(transform, listing, left)]
        if not (is_root and isinstance(transform, CatalogTransform)):
            hidden = [with_note(component, UNLISTED, True) for component in hidden]
        found = [*listed, *hidden]
    if isinstance(provider, FastMCP) and listing == "list_tools":
        found = [*injected_into(provider), *found]
    return found


def injected_into(server: FastMCP[Any]) -> Iterator[Component]:
    for middleware in server.middleware:
        if isinstance(middleware, ToolInjectionMiddleware):
            yield from middleware.injected_tools


async def _inside(provider: Provider, listing: str, failures: list[str]) -> list[Component]:
    """What the provider has before its own transforms."""
    lister = _defining_class(provider, f"_{listing}")
    if lister is FastMCPProvider and isinstance(provider, FastMCPProvider):
        return await _of_a_mount(provider.server, listing, failures)
    if inner := wrapped_by(provider):
        return await _offered(inner, listing, failures)
    if lister is AggregateProvider and isinstance(provider, AggregateProvider):
        lists = [_offered_or_not(part, listing, failures) for part in provider.providers]
        found = [await lists[0]] if len(lists) == 1 else await asyncio.gather(*lists)
        return [component for components in found for component in components]
    return list(await before_transforms(provider, listing))


async def _offered_or_not(provider: Provider, listing: str, failures: list[str]) -> list[Component]:
    try:
        return await _offered(provider, listing, failures)
    except Exception as error:  # a provider is the server's own code, and may raise anything
        logger.warning("%s failed on %r: %s", listing, provider, error)
        # The error's text may hold a secret, and a report may be public.
        failures.append(f"a part of the server cannot list what it offers ({type(error).__name__})")
        return []


async def _of_a_mount(child: FastMCP[Any], listing: str, failures: list[str]) -> list[Component]:
    hook = f"on_{listing}"
    may_hide = any(not _is_stock(_defining_class(part, hook)) for part in child.middleware)
    found = []
    for component in await _offered(child, listing, failures):
        mounted = with_note(as_mounted(child, component), INNER, component)
        is_unlisted = may_hide or not is_enabled(component)
        found.append(with_note(mounted, UNLISTED, True) if is_unlisted else mounted)
    return found


async def _is_still_found(transform: Transform, listing: str, component: Component) -> bool:
    """Whether a look-up gets past a transform that left the component out of its list."""

    async def behind(address: str, *, version: Any = None) -> Component | None:
        return component if address == address_of(component) else None

    try:
        found = await getattr(transform, LOOK_UPS[listing])(address_of(component), behind)
    except Exception:  # it may need a request, and let some caller through
        return True
    return found is not None and found.key == component.key


def parts_of(provider: Provider, *, into_mounts: bool = False) -> Iterator[Part]:
    """The provider, with its transforms and all providers inside it."""
    yield provider
    yield from provider.transforms
    inner = [*provider.providers] if isinstance(provider, AggregateProvider) else []
    inner += filter(None, [wrapped_by(provider)])
    inner += [provider.server] if into_mounts and isinstance(provider, FastMCPProvider) else []
    for part in inner:
        yield from parts_of(part, into_mounts=into_mounts)


def is_understood(part: Part, kind: Kind | None = None) -> bool:
    """Whether a provider or transform lists and looks up only with code that is known here.

    With `kind`, only its methods for that kind of component count.
    """
    methods = (method for method in (*LOOK_UPS, *LOOK_UPS.values()) if (kind or "") in method)
    return _defined_by_fastmcp(part, *_spellings(*methods))


def may_serve_more(server: FastMCP[Any]) -> list[str]:
    """The reasons why a look-up on this server may find a component that no list has."""
    look_ups = _spellings(*LOOK_UPS.values(), "get_tool_by_hash")
    parts = parts_of(server, into_mounts=True)
    why = "has a look-up of its own, which may find what it does not list; permit actions by name"
    names = {type(part).__name__ for part in parts if not _defined_by_fastmcp(part, *look_ups)}
    return [f"{name} {why}" for name in sorted(names)]


def _spellings(*methods: str) -> list[str]:
    """Each method's public name, and its private name with a leading underscore."""
    return [*methods, *(f"_{method}" for method in methods)]


def _defined_by_fastmcp(part: Part, *methods: str) -> bool:
    """Whether each of these methods, if the part has it, comes from a known class of FastMCP.

    The gateway's own providers and transforms are known too.
    """
    classes = filter(None, (_defining_class(part, method) for method in methods))
    return all(
        owner.__module__.startswith("relayauth.")
        or (_is_stock(owner) and owner.__name__ in _FASTMCPS_OWN)
        for owner in classes
    )


def _is_stock(owner: type | None) -> bool:
    return owner is None or owner.__module__.startswith("fastmcp.")


def _defining_class(part: Part | Middleware, method: str) -> type | None:
    return next((owner for owner in type(part).__mro__ if method in vars(owner)), None)
