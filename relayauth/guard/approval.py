"""Holding a request to what was judged: the same component, and the same argument values.

Between the guard and the tool's function lie other middleware, a second look-up and a second run
of the validators. Each could change what runs, so each is closed here.
"""

import inspect
import logging
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache, lru_cache, wraps
from typing import Any

from fastmcp import FastMCP
from fastmcp.exceptions import AuthorizationError
from fastmcp.server.middleware import CallNext, Middleware, MiddlewareContext
from fastmcp.tools.base import Tool, ToolResult
from fastmcp.tools.function_tool import _wrap_body_errors
from fastmcp.utilities.async_utils import is_coroutine_function
from fastmcp.utilities.versions import VersionSpec

from relayauth.config.settings import Kind
from relayauth.guard.components import Component, SafeToShow
from relayauth.guard.trail import Hop

logger = logging.getLogger("relayauth")

USES: dict[str | None, Kind] = {
    "tools/call": "tool",
    "resources/read": "resource",
    "prompts/get": "prompt",
}

_LOOK_UPS = {"get_tool": "tool", "get_prompt": "prompt", "get_resource_template": "template"}


@dataclass(slots=True, eq=False)
class Approval:
    hops: list[Hop]
    raw: dict[str, Any] = field(default_factory=dict)
    """The judged arguments as they must leave the middleware; None for one that is absent."""
    sealed: bool = False
    """Whether `raw` is all of the arguments."""
    function: Callable[..., Any] | None = None
    values: dict[str, Any] = field(default_factory=dict)
    """The very objects that were judged, by the function's own parameter names."""
    returned: list[Any] | None = None
    """What results were made from, before any serializer; None if nobody needs to know."""
    entered: set[int] = field(default_factory=set)


approved: ContextVar[Approval | None] = ContextVar("relayauth.approval", default=None)


def address_in(message: Any) -> str:
    return str(getattr(message, "uri", None) or message.name)


def pin_look_ups(server: FastMCP[Any]) -> None:
    """Make the server's own look-up return the judged component. It also saves doing it twice."""

    def pinned(
        look_up: Callable[..., Awaitable[Component | None]], prefix: str
    ) -> Callable[..., Awaitable[Component | None]]:
        async def get(*args: Any, **kwargs: Any) -> Component | None:
            if (approval := approved.get()) and args:
                version: VersionSpec | None = args[1] if args[1:] else kwargs.get("version")
                for hop in approval.hops:
                    found = hop.component
                    same = hop.server is server and (hop.address, found.KEY_PREFIX) == (
                        args[0],
                        prefix,
                    )
                    if same and (version is None or version.matches(found.version)):
                        return found
            return await look_up(*args, **kwargs)

        return get

    for name, prefix in _LOOK_UPS.items():
        if name not in vars(server):
            setattr(server, name, pinned(getattr(server, name), prefix))


class ChangedError(AuthorizationError, SafeToShow):
    pass


class Seal(Middleware):
    """The innermost middleware. It denies a request that others changed after it was judged."""

    async def __call__(self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any]) -> Any:
        if context.method in USES and not isinstance(context.message, dict):
            approval, address = approved.get(), address_in(context.message)
            arguments = getattr(context.message, "arguments", None) or {}
            if (
                approval is None
                or address != approval.hops[0].address
                or any(arguments.get(name) != value for name, value in approval.raw.items())
                or (approval.sealed and not arguments.keys() <= approval.raw.keys())
            ):
                logger.error("a middleware changed the request for %r after it was judged", address)
                raise ChangedError("The request changed after it was authorized")
        return await call_next(context)


def stand_in(model: Callable[..., Any], function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, made to look like `model` to pydantic and to FastMCP's injection."""
    described = _wrap_body_errors(model)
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


def ungated(function: Callable[..., Any]) -> Callable[..., Any]:
    original: Callable[..., Any] = getattr(function, "relayauth_original", function)
    return original


@lru_cache(maxsize=8192)
def gated(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, taking the judged objects in place of those that validation made again.

    A default factory or a validator need not give the same value twice.
    """
    signature = inspect.signature(function)

    def called(*args: Any, **kwargs: Any) -> Any:
        kwargs = dict(zip(signature.parameters, args, strict=False)) | kwargs
        if (approval := approved.get()) and approval.function is function:
            kwargs |= approval.values
        return function(**kwargs)

    async def awaited(*args: Any, **kwargs: Any) -> Any:
        return await called(*args, **kwargs)

    gate = stand_in(function, awaited if is_coroutine_function(function) else called)
    gate.relayauth_original = function  # type: ignore[attr-defined]
    return gate


@cache
def watch_results() -> None:
    """Note the objects that a result is made of. FastMCP keeps only their JSON."""
    convert, build = Tool.convert_result, ToolResult.__init__

    @wraps(convert)
    def convert_result(tool: Tool, raw_value: Any) -> ToolResult:
        approval = approved.get()
        if approval is None or approval.returned is None or isinstance(raw_value, ToolResult):
            return convert(tool, raw_value)
        earlier = approval.returned.copy()
        result = convert(tool, raw_value)
        approval.returned[:] = [*earlier, raw_value]
        return result

    @wraps(build)
    def init(
        self: ToolResult, content: Any = None, structured_content: Any = None, *more: Any, **kw: Any
    ) -> None:
        if (approval := approved.get()) and approval.returned is not None:
            approval.returned.append(content if structured_content is None else structured_content)
        build(self, content, structured_content, *more, **kw)

    Tool.convert_result = convert_result  # type: ignore[method-assign, assignment]
    ToolResult.__init__ = init  # type: ignore[method-assign]
