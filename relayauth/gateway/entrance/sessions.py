"""The legacy sessions of clients, as far as the endpoint must know them. The SDK keeps them."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mcp.server.connection import Connection
from mcp.server.context import CallNext, HandlerResult, ServerRequestContext

from relayauth.gateway.sessions.messages import Members, RequestId
from relayauth.guard.request import McpRequest, current_request
from relayauth.hooks.sessions import connection_of


@dataclass(eq=False, slots=True)
class LegacySession:
    """A client's legacy session: who opened it, and its calls and questions that are under way."""

    connection: Connection
    owner: tuple[str | None, ...]
    calls: dict[Callable[[], None], RequestId] = field(default_factory=dict)
    """What cancels each request that the endpoint is serving, with its id."""
    questions: dict[RequestId | None, asyncio.Future[Members]] = field(default_factory=dict)

    def take_answer(
        self, id_: RequestId | None, result: Members | None, error: Members | None
    ) -> bool:
        if (waiting := self.questions.get(id_)) and not waiting.done():
            waiting.set_result({"error": error or {}} if result is None else {"result": result})
        return waiting is not None

    def cancel(self, request_id: object) -> bool:
        found = [cancel for cancel, id_ in self.calls.items() if str(id_) == str(request_id)]
        for cancel in found:
            cancel()
        return bool(found)


class LegacySessions:
    """A middleware of the SDK's server, which notes each session as it begins."""

    def __init__(self) -> None:
        self._by_id: dict[str | None, LegacySession] = {}

    def find(self, session_id: str | None, request: McpRequest) -> LegacySession | None:
        """Return the session with this id, or None if it is unknown or another caller opened it."""
        session = self._by_id.get(session_id)
        return session if session and session.owner == _owner(request) else None

    async def __call__(
        self, ctx: ServerRequestContext[Any, Any], call_next: CallNext
    ) -> HandlerResult:
        if ctx.method == "initialize":
            connection = connection_of(ctx.session)
            if (session_id := connection.session_id) and session_id not in self._by_id:
                self._by_id[session_id] = LegacySession(connection, _owner(current_request()))
                connection.exit_stack.callback(self._end, session_id)
        return await call_next(ctx)

    def _end(self, session_id: str) -> None:
        for cancel in list(self._by_id.pop(session_id).calls):
            cancel()


def _owner(request: McpRequest) -> tuple[str | None, ...]:
    caller = request.caller
    return caller.tenant, caller.subject, caller.client
