"""Holds a request to what was judged: the same component, and the same argument values.

Between the guard and the tool's function lie other middleware, a second look-up and a second run of
the validators. Each could change what runs, so each is closed here.
"""

import inspect
import logging
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from types import MappingProxyType
from typing import Any, NamedTuple

from fastmcp import FastMCP
from fastmcp.exceptions import AuthorizationError
from fastmcp.server.middleware import CallNext, Middleware, MiddlewareContext
from fastmcp.tools.base import Tool
from fastmcp.utilities.async_utils import is_coroutine_function
from fastmcp.utilities.versions import VersionSpec
from mcp_types import ReadResourceRequestParams

from relayauth.cache import memoized
from relayauth.components.kinds import Component, SafeToShow
from relayauth.components.paths import Hop
from relayauth.config.settings import Kind
from relayauth.core.authorize import Permit
from relayauth.hooks.tools import as_fastmcp_sees

logger = logging.getLogger("relayauth")

USES: dict[str | None, Kind] = {
    "tools/call": "tool",
    "resources/read": "resource",
    "prompts/get": "prompt",
}


class AuthorizedCall(NamedTuple):
    """A call that has its Permit, with the component and the argument values that were judged.

    No component of a protected server runs for a caller unless an AuthorizedCall names it.
    """

    permit: Permit
    root: FastMCP[Any]
    """The protected server."""
    hops: list[Hop]
    """Each server on the way through mounts, with the component and its address there."""
    sent: dict[str, Any]
    raw: dict[str, Any]
    """The judged arguments as they must leave the middleware; None for one that is absent."""
    is_whole: bool
    """Whether `raw` is all of the arguments."""
    function: Callable[..., Any] | None = None
    values: Mapping[str, Any] = MappingProxyType({})
    """The very objects that were judged, under the function's own parameter names."""
    position: int = 0
    """The index of the next hop that the call must pass.

    A call that arrives anywhere else is one that a tool makes itself.
    """
    is_forwarded: bool = False
    """Whether `hops` begin at the tool that a wrapper has forwarded to."""
    is_filtered: bool = False
    """Whether the result has rows to filter."""

    def one_hop_on(self) -> "AuthorizedCall":
        return self._replace(position=self.position + 1)

    def is_next_hop(self, server: FastMCP[Any], address: str) -> bool:
        due = self.hops[self.position] if self.position < len(self.hops) else None
        return due is not None and due.server is server and due.address == address

    def has_kept(self, arguments: Mapping[str, Any]) -> bool:
        """Whether the judged arguments have come through the middleware of this hop unchanged.

        Behind a mount a function is handed the judged values, and any other tool is judged again.
        """
        if self.position and (self.function or isinstance(self.hops[0].component, Tool)):
            return True
        is_the_same = all(arguments.get(name) == value for name, value in self.raw.items())
        return is_the_same and (not self.is_whole or arguments.keys() <= self.raw.keys())


authorized_call: ContextVar[AuthorizedCall | None] = ContextVar(
    "relayauth.authorized", default=None
)


def address_in(message: Any) -> str:
    return str(message.uri if isinstance(message, ReadResourceRequestParams) else message.name)


def authorized_component(
    server: FastMCP[Any], kind: str, address: str, version: VersionSpec | None
) -> Component | None:
    """Return the judged component if this look-up asks for it, and otherwise None.

    This makes the server's own look-up find the very component that was judged.
    """
    authorized = authorized_call.get()
    for hop in authorized.hops if authorized else ():
        found = hop.component
        is_same = hop.server is server and (hop.address, found.KEY_PREFIX) == (address, kind)
        if is_same and (version is None or version.matches(found.version)):
            return found
    return None


class ChangedError(AuthorizationError, SafeToShow):
    """A middleware changed a request's name or arguments, so it is not the one to be run."""


class RefuseChanges(Middleware):
    """The innermost middleware. It denies a request that others changed after it was judged."""

    async def __call__(self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]) -> Any:
        if context.method in USES and not isinstance(context.message, dict):
            authorized, address = authorized_call.get(), address_in(context.message)
            arguments = getattr(context.message, "arguments", None) or {}
            if (
                authorized is None
                or address != authorized.hops[0].address
                or not authorized.has_kept(arguments)
            ):
                logger.error("a middleware changed the request for %r after it was judged", address)
                raise ChangedError("The request changed after it was authorized")
        return await call_next(context)


def stand_in(model: Callable[..., Any], function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `function` look like `model` to pydantic and to FastMCP's injection, and return it."""
    described = as_fastmcp_sees(model)
    for name in (
        "__signature__",
        "__annotations__",
        "__name__",
        "__qualname__",
        "__module__",
        "__doc__",
    ):
        setattr(function, name, getattr(described, name))
    return function


@memoized("gated", 8192)
def with_judged_values(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function so that it gets the judged objects, not those that validation made again.

    A default factory or a validator need not give the same value twice.
    """
    signature = inspect.signature(function)

    def called(*args: Any, **kwargs: Any) -> Any:
        kwargs = dict(zip(signature.parameters, args, strict=False)) | kwargs
        if (authorized := authorized_call.get()) and authorized.function is function:
            kwargs |= authorized.values
        return function(**kwargs)

    async def awaited(*args: Any, **kwargs: Any) -> Any:
        return await called(*args, **kwargs)

    gate = stand_in(function, awaited if is_coroutine_function(function) else called)
    gate.relayauth_original = function  # type: ignore[attr-defined]
    return gate
