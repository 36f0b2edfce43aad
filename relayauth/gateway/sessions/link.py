"""One MCP session with an upstream, kept open in a task of its own."""

import asyncio
import contextvars
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, suppress
from dataclasses import replace
from importlib.metadata import version
from typing import Any
from weakref import WeakSet

import anyio
import mcp_types as types
from mcp import ClientSession, MCPError
from mcp.server.connection import Connection
from mcp.shared.exceptions import ConnectionClosedError
from mcp.shared.jsonrpc_dispatcher import JSONRPCDispatcher
from mcp_types.version import MODERN_PROTOCOL_VERSIONS
from pydantic_core import PydanticSerializationError, to_json

from relayauth.access.offload import LARGE_MESSAGE, give_way, is_large
from relayauth.gateway.failure import UpstreamError, refused, too_slow, unreachable
from relayauth.gateway.sessions import relay
from relayauth.gateway.sessions.entries import set_entries_aside
from relayauth.gateway.sessions.silence import Silence
from relayauth.hooks.sessions import negotiate

Streams = Callable[[list[int]], AbstractAsyncContextManager[tuple[Any, Any]]]

_US = types.Implementation(name="relayauth", version=version("relayauth"))
_SECONDS_TO_CLOSE = 2
_NUDGE_SECONDS = 1
_LIST_CHANGES = (
    types.ToolListChangedNotification,
    types.PromptListChangedNotification,
    types.ResourceListChangedNotification,
)


class Link:
    session: ClientSession

    def __init__(
        self,
        label: str,
        streams: Streams,
        timeout: float,
        abilities: frozenset[str] | None,
        on_list_change: Callable[[], None],
        *,
        is_process: bool,
    ) -> None:
        """With `abilities` the legacy era is preferred, in which the session declares them."""
        self._label = label
        self._timeout = timeout
        self._abilities = abilities
        self._is_process = is_process
        self.asks_for_the_era = abilities is None
        self._on_list_change = on_list_change
        self._opened = asyncio.Event()
        self._finished = asyncio.Event()
        self._failure: UpstreamError | None = None
        self._users = 0
        self._scope = anyio.CancelScope()
        self.status = 0
        """The HTTP status with which opening failed."""
        self.is_retired = False
        self.last_used = 0.0
        self.silence: Silence | None = None
        self.subscribers: dict[str, WeakSet[Connection]] = {}
        # An empty context: the session outlives the request that opens it.
        self.task = asyncio.create_task(self._run(streams), context=contextvars.Context())

    @property
    def is_modern(self) -> bool:
        return self.session.protocol_version in MODERN_PROTOCOL_VERSIONS

    @property
    def is_idle(self) -> bool:
        return not self._users and not any(self.subscribers.values())

    async def acquire(self) -> None:
        """Wait until it is open. It then stays so until `release`, even if it is retired."""
        self._users += 1
        try:
            await self._opened.wait()
            if self._failure:
                raise UpstreamError(str(self._failure), self._failure.detail)
        except BaseException:
            self.release()
            raise

    async def answers_within(self, seconds: float) -> bool:
        """An error is an answer too: the modern era has no `ping`."""
        # In a task, since the SDK writes a cancellation, and a stuck process may not read it.
        asking = asyncio.create_task(self._ping())
        try:
            return bool((await asyncio.wait([asking], timeout=seconds))[0])
        finally:
            asking.cancel()

    async def _ping(self) -> None:
        with suppress(MCPError):
            await self.session.send_request(types.PingRequest(), types.EmptyResult)

    def release(self) -> None:
        self._users -= 1
        if self.is_retired and not self._users:
            self._finished.set()

    def retire(self) -> None:
        """No new request will use it, and those under way may finish."""
        self.is_retired = True
        if not self._users:
            self._finished.set()

    def close(self) -> None:
        self.is_retired = True
        self._finished.set()
        if not self._opened.is_set():
            self._scope.cancel()

    async def _run(self, streams: Streams) -> None:
        statuses: list[int] = []
        try:
            with self._scope:
                async with streams(statuses) as pair, self._session(*pair) as self.session:
                    try:
                        with anyio.fail_after(self._timeout):
                            await self._negotiate()
                    except Exception as error:
                        self._fail(error, statuses)
                    else:
                        self._opened.set()
                        await self._finished.wait()
                    # Saying goodbye to an upstream that hangs must not take for ever.
                    self._scope.deadline = anyio.current_time() + _SECONDS_TO_CLOSE
        except Exception as error:
            self._fail(error, statuses)
        finally:
            self._fail(ConnectionError("the session was closed"), [])

    def _fail(self, error: Exception, statuses: list[int]) -> None:
        self.is_retired = True
        if self._opened.is_set():
            return
        self.status = statuses[0] if statuses else 0
        if isinstance(error, TimeoutError):
            self._failure = too_slow(self._label, self._timeout)
        elif self.status >= 400:
            self._failure = refused(self._label, self.status)
        else:
            self._failure = unreachable(self._label, error)
        self._opened.set()

    def _session(self, reader: Any, writer: Any) -> ClientSession:
        abilities = self._abilities or ()
        return ClientSession(
            dispatcher=_Dispatcher(reader, writer, self.retire),
            client_info=_US,
            elicitation_callback=relay.on_elicitation if "elicitation" in abilities else None,
            sampling_callback=relay.on_sampling if "sampling" in abilities else None,
            logging_callback=relay.on_log,
            log_level="debug",
            message_handler=self._on_message,
            middleware=[_declare_abilities, _add_arguments, set_entries_aside],
            validate_tool_results=False,  # the caller's own client does that
        )

    async def _negotiate(self) -> None:
        if self._abilities is None:
            nudging = asyncio.create_task(self._nudge())
            try:
                return await negotiate(self.session)
            finally:
                nudging.cancel()
        try:
            await self.session.initialize()
        except MCPError as error:
            if isinstance(error, ConnectionClosedError):
                raise
            await self.session.discover()

    async def _nudge(self) -> None:
        """A process that has failed on `server/discover` may not exit until it reads on."""
        while self._is_process:
            await asyncio.sleep(_NUDGE_SECONDS)
            with anyio.move_on_after(0.1), suppress(MCPError):
                await self.session.send_ping()

    async def _on_message(self, message: object) -> None:
        if isinstance(message, _LIST_CHANGES):
            self._on_list_change()
        elif isinstance(message, types.ResourceUpdatedNotification):
            for client in list(self.subscribers.get(message.params.uri, ())):
                with anyio.move_on_after(2), suppress(Exception):  # gone or stuck: tell the rest
                    await client.notify(message.method, {"uri": message.params.uri})


class _Dispatcher(JSONRPCDispatcher[Any]):
    """Tells when the upstream has gone, so that the next call starts it anew and is not lost."""

    def __init__(self, reader: Any, writer: Any, on_end: Callable[[], None]) -> None:
        super().__init__(reader, writer)
        self._on_end = on_end

    async def run(self, *args: Any, **kwargs: Any) -> None:
        try:
            await super().run(*args, **kwargs)
        finally:
            self._on_end()

    async def send_raw_request(self, method: str, params: Any, *args: Any, **kwargs: Any) -> Any:
        # Tried here, since a failure in the transport's writer ends the session for all callers.
        try:
            to_json(params)
        except PydanticSerializationError:
            raise UpstreamError("The request is not sent: it is not valid Unicode") from None
        await give_way(when=is_large(params, LARGE_MESSAGE))
        return await super().send_raw_request(method, params, *args, **kwargs)


async def _declare_abilities(message: Any, call_next: Any) -> Any:
    """A modern session serves many callers, so each request says what its own can be asked."""
    key, asker = types.CLIENT_CAPABILITIES_META_KEY, relay.current.get()
    if asker and key in message.meta:
        message = message.with_meta({key: {name: {} for name in sorted(asker.abilities)}})
    return await call_next(message)


async def _add_arguments(message: Any, call_next: Any) -> Any:
    if message.method == "tools/call":
        asker = relay.current.get()
        assert asker  # only a caller's request calls a tool
        message = replace(message, params={**message.params, "arguments": asker.arguments})
    return await call_next(message)
