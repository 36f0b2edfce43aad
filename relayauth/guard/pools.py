"""Shares out what all requests of a process draw on, so that no tenant or upstream takes all."""

import sys
from collections.abc import AsyncIterator, Iterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cached_property
from weakref import WeakSet

from anyio.to_thread import current_default_thread_limiter
from fastmcp.utilities.async_utils import is_coroutine_function
from mcp.server.connection import Connection
from mcp.server.streamable_http_manager import DEFAULT_MAX_SESSIONS
from starlette.types import Scope

from relayauth.components.kinds import Component
from relayauth.config.limits import MOST_DESCRIPTORS
from relayauth.errors import UnavailableError
from relayauth.guard.http.checks import may_open_a_session
from relayauth.guard.http.errors import HttpError, as_http_error
from relayauth.guard.request import McpRequest
from relayauth.guard.version import PolicyVersion
from relayauth.shares import Shares

_has_a_thread: ContextVar[bool] = ContextVar("relayauth.has_a_thread", default=False)
"""Whether the running call holds a place among the tool threads.

A call that its function makes must not wait for the place that its caller holds.
"""


def descriptors() -> int:
    """How many files and sockets the process may have open."""
    if sys.platform == "win32":
        return MOST_DESCRIPTORS
    import resource

    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return MOST_DESCRIPTORS if limit == resource.RLIM_INFINITY else min(limit, MOST_DESCRIPTORS)


class Pools:
    """Each tenant's share of the open requests, legacy sessions, threads and upstream requests."""

    def __init__(self) -> None:
        self._open_requests = Shares(descriptors() * 3 // 4)
        self._legacy_sessions = Shares(DEFAULT_MAX_SESSIONS)
        self._counted: WeakSet[Connection] = WeakSet()
        self.upstream_requests = Shares(descriptors() // 4)
        """The requests under way to upstreams, shared out by upstream and tenant."""

    @cached_property
    def _tool_threads(self) -> Shares:
        return Shares(int(min(current_default_thread_limiter().total_tokens, sys.maxsize)))

    @contextmanager
    def open_request(
        self, version: PolicyVersion, tenant: str, mcp: Scope | None = None
    ) -> Iterator[None]:
        """Count a request against its tenant's share for as long as it is open.

        `mcp` is the ASGI scope of a request to the MCP endpoint. Raises an HttpError, 503, if the
        tenant has used up its share.
        """
        if version.has_several_tenants:
            if not self._open_requests.has_room_for(tenant):
                raise _beyond_its_share(tenant, "open requests")
            if mcp and not self._legacy_sessions.has_room_for(tenant) and may_open_a_session(mcp):
                raise _beyond_its_share(tenant, "legacy sessions")
        self._open_requests.take_now(tenant)
        try:
            yield
        finally:
            self._open_requests.give_back(tenant)

    def count_session(self, request: McpRequest, session: Connection) -> None:
        """Count a legacy session against its tenant's share until it ends.

        A client that sends `initialize` twice still has one session.
        """
        if session not in self._counted:
            self._counted.add(session)
            self._legacy_sessions.take_now(request.caller.tenant)
            session.exit_stack.callback(self._legacy_sessions.give_back, request.caller.tenant)

    def running(
        self, request: McpRequest, component: Component
    ) -> AbstractAsyncContextManager[None]:
        """Return a context that holds one of the tenant's threads, if the component needs one.

        FastMCP runs a function that is not async in one of anyio's threads.
        """
        function = getattr(component, "fn", None) if request.version.has_several_tenants else None
        if function is None or is_coroutine_function(function) or _has_a_thread.get():
            return nullcontext()
        return self._in_a_thread(request.caller.tenant)

    @asynccontextmanager
    async def _in_a_thread(self, tenant: str) -> AsyncIterator[None]:
        async with self._tool_threads.place(tenant):
            earlier = _has_a_thread.set(True)
            try:
                yield
            finally:
                _has_a_thread.reset(earlier)


def _beyond_its_share(tenant: str, what: str) -> HttpError:
    return as_http_error(UnavailableError(f'tenant "{tenant}" has its share of the {what}'))
