"""Asking the person, through MCP elicitation, in both protocol eras.

On legacy the question is asked within the call. On modern the call returns the question, and the
client calls again with the answer and a ticket. The ticket is a record in the state store, so it
can be spent once, on any replica.
"""

import asyncio
import hashlib
import json
import secrets
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self, TypeVar

from fastmcp import Context
from fastmcp.exceptions import FastMCPError
from fastmcp.prompts.base import InputRequiredPromptResult
from fastmcp.resources.base import InputRequiredResourceResult
from fastmcp.tools.base import InputRequiredToolResult
from mcp import MCPError
from mcp_types import ElicitRequest, ElicitRequestFormParams, InputRequiredResult
from mcp_types.version import MODERN_PROTOCOL_VERSIONS
from pydantic import ValidationError as PydanticValidationError

from relayauth.access.history.call_history import Recorded
from relayauth.access.offload import offload
from relayauth.access.reading import arguments_read
from relayauth.config.settings import Kind
from relayauth.guard.arguments.validation import Arguments, arguments_of
from relayauth.guard.messages.request_state import ANSWER_KEY, wrap
from relayauth.guard.messages.rounds import keep_for_the_next_round
from relayauth.guard.request import DeniedError, McpRequest, Shown
from relayauth.guard.runtime import Runtime
from relayauth.policy.operation import Operation
from relayauth.state.store import Store, key_of

T = TypeVar("T")

LASTS = 600

_NO_FIELDS = {"type": "object", "properties": {}}
_RESULTS: dict[Kind, Any] = {
    "tool": InputRequiredToolResult,
    "resource": InputRequiredResourceResult,
    "prompt": InputRequiredPromptResult,
}
INPUT_REQUIRED = tuple(_RESULTS.values())


@dataclass(frozen=True)
class Confirmation:
    """Of one call by one caller."""

    store: Store
    request: McpRequest
    operation: Operation
    arguments: Arguments
    shown: dict[str, Any]

    @classmethod
    async def of(
        cls, runtime: Runtime, request: McpRequest, operation: Operation, arguments: Arguments
    ) -> Self:
        reads = arguments_read(request.principal, request.principal.action(operation))
        shown = await offload(lambda: arguments.shown(reads), when=arguments.is_large)
        return cls(runtime.store, request, operation, arguments, shown)

    async def ask(self, context: Context | None, is_nested: bool) -> Any:
        """None once the person has agreed; on modern, the result that carries the question."""
        reply = self.request.reply
        if context is None or context.request_context is None:
            self._refuse("unsupported", "this client does not support elicitation")
        if (context.input_responses and not context.request_state) or (
            reply.answer and not reply.ticket
        ):
            self._refuse("unasked", "it came with an answer to no question")
        session = context.session
        is_modern = context.request_context.protocol_version in MODERN_PROTOCOL_VERSIONS
        if not is_modern and not session.can_send_request:
            self._refuse(
                "unsupported", "a stateless or JSON-only server cannot ask on this protocol"
            )
        ability = session.client_capabilities.elicitation if session.client_capabilities else None
        if ability is None or (ability.form is None and ability.url is not None):
            self._refuse("unsupported", "this client does not support elicitation")
        if is_modern and is_nested:
            self._refuse(
                "unsupported", "it cannot be asked from within another tool; call it directly"
            )
        question = await self._offload(self._question)
        if is_modern:
            form = ElicitRequestFormParams(message=question, requested_schema=_NO_FIELDS)
            asking = InputRequiredResult(input_requests={ANSWER_KEY: ElicitRequest(params=form)})
            return await self.with_ticket(asking, "asked")
        self.request.decided = True  # the question goes out in this response
        try:
            async with asyncio.timeout(LASTS):
                answer = await session.elicit_form(question, _NO_FIELDS, context.request_id)
        except (MCPError, TimeoutError, ValueError):
            self._refuse("unsupported", "the client gave no answer")
        self._require_yes(answer.model_dump())
        self._record("accepted")
        return None

    async def redeem(self) -> Arguments:
        """Spend the request's ticket, and give the arguments as the person saw them.

        If those cannot be had again, the arguments stay unconfirmed, and the person is asked anew.
        """
        (ticket, answer, earlier, _), arguments = self.request.reply, self.arguments
        key = key_of("confirmation", ticket or "")
        call = await self._offload(self._call_digest)
        if await self.store.swap(key, f"asked {call}", None, None):
            self._require_yes(answer if isinstance(answer, dict) else {})
        elif not await self.store.swap(key, f"granted {call}", None, None):
            why = "that answer has been used already, has expired, or was for another call"
            self._refuse("replayed", why)
        self._record("accepted")
        if earlier is None:
            return arguments
        if earlier.digest == await self._offload(lambda: _digest(self.shown)):
            return replace(arguments, confirmed=True)
        with suppress(FastMCPError, PydanticValidationError):  # a default factory has moved on
            pinned = await self._offload(lambda: _pin(arguments.raw, earlier.defaults, self.shown))
            again = await arguments_of(arguments.path, arguments.raw, arguments.shape, pinned)
            digest = await self._offload(lambda: _digest(again.shown(None)))
            if again.parameters is not None and earlier.digest == digest:
                return replace(again, confirmed=True)
        if earlier.is_second:
            why = "its arguments come out differently each time that they are validated"
            self._refuse("unsupported", why)
        return arguments

    async def with_ticket(
        self, asking: InputRequiredResult, stage: str, round_: str | None = None
    ) -> Any:
        ticket, is_second = secrets.token_urlsafe(24), self.request.reply.ticket is not None
        call = await self._offload(self._call_digest)
        await self.store.swap(key_of("confirmation", ticket), None, f"{stage} {call}", LASTS)

        def state() -> str:
            defaults = _not_given(self.shown, self.arguments.raw) or {}
            shown = Shown(_digest(self.shown), defaults, is_second)
            return wrap(ticket, asking.request_state, shown, round_)

        update = {"request_state": await self._offload(state)}
        return _RESULTS[self.operation.kind](asking.model_copy(update=update))

    async def _offload(self, work: Callable[[], T]) -> T:
        return await offload(work, when=self.arguments.is_large)

    def _require_yes(self, answer: dict[str, Any]) -> None:
        content = answer.get("content")
        said_no = isinstance(content, dict) and any(value is False for value in content.values())
        if answer.get("action") != "accept" or said_no:
            self._refuse("declined", "the user declined")

    def _refuse(self, outcome: str, why: str) -> NoReturn:
        self._record(outcome)
        raise DeniedError(f"{self.operation.action} needs confirmation and did not run: {why}")

    def _record(self, outcome: str) -> None:
        self.request.record("confirmation", tool=self.operation.action, outcome=outcome)

    def _call_digest(self) -> str:
        caller, hop = self.request.caller, self.arguments.path.hops[0]
        who = [caller.tenant, caller.subject, caller.client]
        call = [self.operation.action, hop.address, hop.component.version, self.arguments.raw]
        return _digest([who, call])

    def _question(self) -> str:
        """Values are JSON in full, so that none can hide text or pose as part of the question."""
        lines = [f"Allow {self.operation.action}?"]
        for name, value in self.shown.items():
            text = json.dumps({name: value}, ensure_ascii=False, default=str)[1:-1]
            escapes = {ord(c): json.dumps(c)[1:-1] for c in set(text) if not c.isprintable()}
            lines.append(text.translate(escapes) if escapes else text)
        return "\n".join(lines)


async def pass_on_question(
    runtime: Runtime,
    request: McpRequest,
    operation: Operation,
    arguments: Arguments,
    result: Any,
    recorded: Recorded,
) -> Any:
    """For a tool that has a question of its own. Its next round stays confirmed and counted."""
    if operation.declared_in(request.version.settings).rows:
        result.input_required.meta = None  # it could hold rows, like any result's
    asking, round_ = result.input_required, None
    if recorded:
        round_ = await keep_for_the_next_round(runtime.store, request.caller.tenant, recorded)
    if arguments.confirmed:
        confirmation = await Confirmation.of(runtime, request, operation, arguments)
        return await confirmation.with_ticket(asking, "granted", round_)
    if round_ is None:
        return result
    state = wrap(None, asking.request_state, None, round_)
    return _RESULTS[operation.kind](asking.model_copy(update={"request_state": state}))


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()


def _by_position(value: Any) -> Any:
    return (
        {str(index): one for index, one in enumerate(value)} if isinstance(value, list) else value
    )


def _not_given(shown: Any, raw: Any) -> dict[str, Any] | None:
    """What the server filled in: under each name or position, `[value]` or more of the same."""
    shown, raw = _by_position(shown), _by_position(raw)
    if not (isinstance(shown, dict) and isinstance(raw, dict)):
        return None
    found = {
        name: _not_given(one, raw[name]) if name in raw else [one] for name, one in shown.items()
    }
    return {name: one for name, one in found.items() if one and one != [None]}


def _pin(raw: Any, defaults: dict[str, Any], now: Any) -> Any:
    """A default that has not changed is left out, so that the tool still knows it as unset."""
    given, now = dict(_by_position(raw)), _by_position(now)
    for name, one in defaults.items():
        present = now.get(name) if isinstance(now, dict) else None
        if isinstance(one, dict):
            given[name] = _pin(given[name], one, present)
        elif _digest(one[0]) != _digest(present):
            given[name] = one[0]
    return list(given.values()) if isinstance(raw, list) else given
