"""One answer to `tools/list` for all callers who are shown the same tools.

FastMCP takes far longer to write a list than the policies take to filter it. What a caller is shown
is worked out, and audited, for each request; only the writing is shared. That is done only where
the list can depend on nothing else than the tools themselves: see `_is_plain`.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

from fastmcp import Context, FastMCP
from fastmcp.server.middleware import Middleware
from fastmcp.server.middleware.dereference import DereferenceRefsMiddleware
from fastmcp.server.transforms.visibility import get_visibility_rules
from fastmcp.tools.base import Tool
from fastmcp.tools.function_tool import FunctionTool
from mcp.server.context import CallNext, HandlerResult, ServerRequestContext
from mcp_types.methods import validate_client_request

from relayauth.access import layers
from relayauth.access.offload import paced
from relayauth.access.principal import Principal
from relayauth.cache import Cache
from relayauth.core.scopes import ScopeGroups
from relayauth.guard.arguments.authorized import RefuseChanges
from relayauth.guard.messages import lists
from relayauth.guard.messages.middleware import Guard
from relayauth.guard.request import authenticated
from relayauth.guard.runtime import Runtime
from relayauth.hooks.server import sdk_server
from relayauth.hooks.sessions import connection_of
from relayauth.policy.engine import Engine
from relayauth.policy.operation import Operation

_MOST_ANSWERS = 32
_CODE = ("fn", "return_type")
KNOWN_MIDDLEWARE: set[type[Middleware]] = {Guard, DereferenceRefsMiddleware, RefuseChanges}

Request = ServerRequestContext[Any, Any]
View = tuple[ScopeGroups | bool, ...]
"""What one caller is shown: for each tool, whether they see it.

If they see a tool but lack scopes for it, those scopes stand in place of True.
"""


@dataclass(frozen=True, slots=True)
class _SharedAnswers:
    """The cached answers to `tools/list` for one Engine and one set of tools."""

    engine: Engine
    fields: list[dict[str, Any]]
    """The fields of each tool. They are a deep copy, since a tool can be changed in place."""
    operations: list[Operation]
    views: WeakKeyDictionary[Principal, View] = field(default_factory=WeakKeyDictionary)
    answers: Cache[tuple[str, View], dict[str, Any]] = field(
        default_factory=lambda: Cache("shared_lists", _MOST_ANSWERS)
    )

    async def view_of(self, principal: Principal) -> View:
        if (view := self.views.get(principal)) is None:
            entries = [_entry(principal, operation) async for operation in paced(self.operations)]
            view = self.views[principal] = tuple(entries)
        return view

    def names_in(self, view: View) -> list[str]:
        return [
            tool["name"]
            for tool, entry in zip(self.fields, view, strict=True)
            if entry is not False
        ]


class SharedLists:
    """Answers `tools/list` from a cache, if another caller was shown the same tools.

    This is the innermost middleware of the MCP SDK's server.
    """

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._latest: _SharedAnswers | None = None

    async def __call__(self, ctx: Request, call_next: CallNext) -> HandlerResult:
        request = authenticated.get() if _asks_for_all_tools(ctx) else None
        if request is None or (listing := await self._listing(request.principal.engine)) is None:
            return await call_next(ctx)
        view = await listing.view_of(request.principal)
        if (answer := listing.answers.get(key := (ctx.protocol_version, view))) is not None:
            lists.record(request, ctx.method, listing.operations, len(answer["tools"]))
            return dict(answer)
        result = await call_next(ctx)
        # The answer is not kept if FastMCP has left out a tool for a reason of its own, or if
        # something has changed.
        if (
            isinstance(result, dict)
            and [tool["name"] for tool in result["tools"]] == listing.names_in(view)
            and await self._listing(listing.engine) is listing
        ):
            listing.answers.put(key, dict(result))
        return result

    async def _listing(self, engine: Engine) -> _SharedAnswers | None:
        server, inventory = self._runtime.server, self._runtime.inventory
        if sdk_server(server).middleware[-1] is not self or not _is_plain(server):
            return None
        async with Context(fastmcp=server) as context:
            if await get_visibility_rules(context):  # a tool has changed what this session sees
                return None
        if not _are_plain(tools := await server.local_provider.list_tools()):
            return None
        latest = self._latest
        if latest is None or latest.engine is not engine or latest.fields != list(map(vars, tools)):
            try:
                fields = list(map(_copy_of, tools))
            except Exception:  # something in a tool's meta cannot be copied, so a change could hide
                return None
            operations = [await inventory.operation(tool) for tool in tools]
            latest = self._latest = _SharedAnswers(engine, fields, operations)
        return latest


def _asks_for_all_tools(ctx: Request) -> bool:
    """Say whether this is a valid `tools/list` with no cursor, sent over HTTP.

    A client in this process does not count: it would be handed the shared objects themselves.
    """
    if ctx.method != "tools/list" or ctx.request is None or "cursor" in (ctx.params or {}):
        return False
    try:
        validate_client_request(ctx.method, ctx.protocol_version, ctx.params)
    except (KeyError, ValueError):
        return False
    return connection_of(ctx.session).initialize_accepted


def _is_plain(server: FastMCP[Any]) -> bool:
    """Whether no code of the server's author, and no other server, has a say in its list."""
    return (
        type(server) is FastMCP
        and "list_tools" not in vars(server)
        and server.providers == [server.local_provider]
        and not (server.transforms or server.local_provider.transforms)
        and KNOWN_MIDDLEWARE.issuperset(map(type, server.middleware))
    )


def _are_plain(tools: Sequence[Tool]) -> bool:
    """Say whether each tool is a plain function, with a unique name and no `auth=` check."""
    names = {tool.name for tool in tools if type(tool) is FunctionTool and tool.auth is None}
    return len(names) == len(tools)


def _copy_of(tool: Tool) -> dict[str, Any]:
    return {name: value if name in _CODE else deepcopy(value) for name, value in vars(tool).items()}


def _entry(principal: Principal, operation: Operation) -> ScopeGroups | bool:
    if not layers.sees(principal, operation):
        return False
    lacking = lists.scopes_lacking(principal, principal.action(operation))
    return True if lacking is None else lacking
