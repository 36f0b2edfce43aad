"""What an upstream says during a request, carried to the one caller who made that request.

The upstream's side only queues it. The caller's own task takes it from there, so it arrives in
order, before the result, and on that caller's stream.
"""

import asyncio
import warnings
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from functools import partial
from typing import Any, get_args

import mcp_types as types
from fastmcp import Context
from mcp import MCPError
from mcp.shared.exceptions import MCPDeprecationWarning
from mcp.shared.message import ServerMessageMetadata
from mcp_types.version import MODERN_PROTOCOL_VERSIONS

from relayauth.hooks.sessions import client_log_level

_MOST_WAITING = 1000
_SECONDS_TO_ANSWER = 600
_NOBODY = types.ErrorData(code=types.INVALID_REQUEST, message="The client cannot be asked this")


class Relay:
    def __init__(self, context: Context | None = None, *, filtered: bool = False) -> None:
        """With `filtered`, no text gets through: any of it might quote a row."""
        request = context.request_context if context else None
        self._context = context if request else None
        self.is_filtered = filtered
        self.is_legacy = bool(request and request.protocol_version not in MODERN_PROTOCOL_VERSIONS)
        self.wants_progress = bool(request and "progressToken" in (request.meta or {}))
        self.abilities = frozenset[str]()
        """What the client may be asked. Never its roots, with which a server widens its reach."""
        if request and not filtered and (declared := request.session.client_capabilities):
            self.abilities = frozenset(
                name for name in ("elicitation", "sampling") if getattr(declared, name) is not None
            )
        self.arguments: dict[str, Any] = {}
        """Of a tool's call. They join the message late, or the SDK would copy them, slowly."""
        self.status = 0
        """The HTTP status that the upstream answered with."""
        self.deadline = 0.0
        self.is_over = False
        self.waiting: asyncio.Queue[Callable[[], Awaitable[None]] | None] = asyncio.Queue()

    def may_ask(self, question: types.InputRequest) -> bool:
        ability = question.method.partition("/")[0]
        return ability in self.abilities

    async def progress(self, progress: float, total: float | None, message: str | None) -> None:
        if self._context:
            text = None if self.is_filtered else message
            self._queue(partial(self._context.report_progress, progress, total, text))

    def log(self, entry: types.LoggingMessageNotificationParams) -> None:
        if self._context and not self.is_filtered:
            self._queue(partial(_log, self._context, entry))

    async def ask(self, question: Any) -> Any:
        answer: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        context = self._context
        if not (context and self.is_legacy and self.may_ask(question)):
            return _NOBODY
        is_queued = self._queue(partial(self._put, context, question, answer))
        return await answer if is_queued else _NOBODY

    def _queue(self, step: Callable[[], Awaitable[None]]) -> bool:
        if has_room := not self.is_over and self.waiting.qsize() < _MOST_WAITING:
            self.waiting.put_nowait(step)
        return has_room

    async def _put(self, context: Context, question: Any, answer: asyncio.Future[Any]) -> None:
        loop, reply = asyncio.get_running_loop(), _NOBODY
        asked_at = loop.time()
        kind: Any = types.ElicitResult
        if isinstance(question, types.CreateMessageRequest):
            with_tools = question.params.tools is not None
            kind = types.CreateMessageResultWithTools if with_tools else types.CreateMessageResult
        try:
            related = ServerMessageMetadata(related_request_id=context.origin_request_id)
            given = await context.session.send_request(question, kind, _SECONDS_TO_ANSWER, related)
            reply = given.model_copy(update={"meta": None})
        except MCPError as error:
            reply = types.ErrorData(code=error.code, message=error.message)
        finally:
            self.deadline += loop.time() - asked_at  # a person's time is not the upstream's
            if not answer.done():
                answer.set_result(reply)


current: ContextVar[Relay | None] = ContextVar("relayauth.relay", default=None)
"""The SDK runs what arrives on a request's HTTP response in that request's context.

What comes over stdio, or on a session's own stream, has none: nobody can tell whose it is.
"""


async def on_log(params: types.LoggingMessageNotificationParams) -> None:
    if relay := current.get():
        relay.log(params)


async def on_elicitation(context: object, params: types.ElicitRequestParams) -> Any:
    relay = current.get()
    return await relay.ask(types.ElicitRequest(params=params)) if relay else _NOBODY


async def on_sampling(context: object, params: types.CreateMessageRequestParams) -> Any:
    relay = current.get()
    return await relay.ask(types.CreateMessageRequest(params=params)) if relay else _NOBODY


async def _log(context: Context, entry: types.LoggingMessageNotificationParams) -> None:
    """Not `Context.log`, which wraps the data in a shape of its own."""
    levels, least = get_args(types.LoggingLevel), client_log_level(context.session) or "debug"
    if levels.index(entry.level) >= levels.index(least):
        with warnings.catch_warnings(action="ignore", category=MCPDeprecationWarning):
            sending = context.session.send_log_message(
                entry.level, entry.data, entry.logger, context.origin_request_id
            )
        await sending
