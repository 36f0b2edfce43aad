"""The caller's client, as one of its requests shows it."""

from contextvars import ContextVar
from typing import Any, Protocol, get_args

import mcp_types as types
from mcp import MCPError
from mcp.server.context import ServerRequestContext
from mcp.server.session import ServerSession
from mcp_types.version import MODERN_PROTOCOL_VERSIONS

from relayauth.gateway.sessions.abilities import NO_ABILITIES, Abilities
from relayauth.gateway.sessions.connections import OnBehalfOf
from relayauth.gateway.sessions.messages import Members, meta_of, without
from relayauth.guard.request import McpRequest
from relayauth.hooks.sessions import client_log_level, request_channel

SECONDS_TO_ANSWER = 600

_LEVELS = get_args(types.LoggingLevel)


class Audience(Protocol):
    """Whoever hears what an upstream says while it works on a request."""

    async def progress(self, params: Members) -> None: ...

    async def log(self, params: Members) -> None: ...

    async def ask(self, method: str, params: Members) -> Members:
        """Put an upstream's question, and return the reply, which has a `result` or an `error`."""


class CallingClient:
    """The client behind one request: what it has sent, and the way to tell or ask it things."""

    def __init__(self, ctx: ServerRequestContext[Any, Any]) -> None:
        self.session = ctx.session
        self.is_legacy = ctx.protocol_version not in MODERN_PROTOCOL_VERSIONS
        self.params: Members = dict(ctx.params or {})

    @property
    def log_level(self) -> str | None:
        """The least severe log level that the client wants.

        A modern one gets none unless it asks.
        """
        if self.is_legacy:
            return client_log_level(self.session) or "debug"
        level = meta_of(self.params).get(types.LOG_LEVEL_META_KEY)
        return level if level in _LEVELS else None

    @property
    def request_state(self) -> str | None:
        """The request's `requestState`, unsealed and without the guard's own part."""
        state = self.params.get("requestState")
        return state if isinstance(state, str) and not self.is_legacy else None

    @property
    def answers(self) -> Members:
        """The request's `inputResponses`, without any roots that the client sends unasked."""
        given = None if self.is_legacy else self.params.get("inputResponses")
        return {
            key: without(answer, "_meta")
            for key, answer in (given.items() if isinstance(given, dict) else ())
            if isinstance(answer, dict) and "roots" not in answer
        }

    def take_answers(self) -> Members:
        """Return the answers, and remove them and their state from the request.

        No further call in this request then gets them.
        """
        answers = self.answers
        self.params = without(self.params, "inputResponses", "requestState")
        return answers

    async def progress(self, params: Members) -> None:
        if (token := meta_of(self.params).get("progressToken")) is not None:
            told = {**params, "progressToken": token}
            await request_channel(self.session).notify("notifications/progress", told)

    async def log(self, params: Members) -> None:
        least, level = self.log_level, params.get("level")
        if least and level in _LEVELS and _LEVELS.index(level) >= _LEVELS.index(least):
            await request_channel(self.session).notify("notifications/message", params)

    async def ask(self, method: str, params: Members) -> Members:
        """Put a question to the client, and return its reply.

        Only a legacy client can be asked in the course of a request.
        """
        try:
            answer = await request_channel(self.session).send_raw_request(
                method, params, {"timeout": SECONDS_TO_ANSWER}
            )
        except MCPError as error:
            return {"error": {"code": error.code, "message": error.message}}
        return {"result": without(answer, "_meta")}


current_client: ContextVar[CallingClient] = ContextVar("relayauth.client")


def abilities_of(session: ServerSession | None) -> Abilities:
    if session is None:
        return NO_ABILITIES
    is_legacy = session.protocol_version not in MODERN_PROTOCOL_VERSIONS
    abilities = Abilities.of(session.client_capabilities, is_legacy=is_legacy)
    can_be_asked = not is_legacy or session.can_send_request
    return abilities if can_be_asked else abilities.without_questions()


def requester_for(request: McpRequest, abilities: Abilities) -> OnBehalfOf:
    caller = request.caller
    person = (caller.tenant, caller.subject, caller.client)
    return OnBehalfOf(request.subject, caller.tenant, person, abilities)
