"""Asks the person to confirm a call, through MCP elicitation, in both protocol eras.

On the legacy protocol the question is asked within the call. On the modern protocol the call
returns the question, and the client calls again with the answer and a ticket. The ticket is a
record in the state store, so it can be spent once, on any replica.
"""

import asyncio
import secrets
from dataclasses import dataclass, replace
from typing import Any, Literal, NoReturn

from fastmcp import Context
from fastmcp.prompts.base import InputRequiredPromptResult
from fastmcp.resources.base import InputRequiredResourceResult
from fastmcp.tools.base import InputRequiredToolResult
from mcp import MCPError
from mcp_types import ElicitRequest, ElicitRequestFormParams, InputRequiredResult
from mcp_types.version import MODERN_PROTOCOL_VERSIONS

from relayauth.access.history.call_history import Recorded
from relayauth.config.settings import Kind
from relayauth.guard.arguments.validation import Arguments
from relayauth.guard.messages.request_state import ANSWER_KEY, wrap
from relayauth.guard.messages.rounds import keep_for_the_next_round
from relayauth.guard.messages.shown import UNSTEADY, ShownCall, as_visible_json
from relayauth.guard.request import DeniedError, McpRequest
from relayauth.guard.runtime import Runtime
from relayauth.policy.operation import Operation
from relayauth.state.store import Store
from relayauth.store_keys import key_of

LASTS = 600

_NO_ELICITATION = "this client does not support elicitation"
_NO_FIELDS = {"type": "object", "properties": {}}
_RESULTS: dict[Kind, Any] = {
    "tool": InputRequiredToolResult,
    "resource": InputRequiredResourceResult,
    "prompt": InputRequiredPromptResult,
}
INPUT_REQUIRED = tuple(_RESULTS.values())


def why_it_cannot_ask(
    context: Context | None, is_nested: bool, mode: Literal["form", "url"]
) -> str | None:
    """Return why this request's client cannot be asked in that mode, or None if it can."""
    if context is None or context.request_context is None:
        return _NO_ELICITATION
    session = context.session
    if not is_modern(context) and not session.can_send_request:
        return "a stateless or JSON-only server cannot ask on this protocol"
    ability = session.client_capabilities.elicitation if session.client_capabilities else None
    if ability is None:
        return _NO_ELICITATION
    has_url = ability.url is not None
    has_form = ability.form is not None or not has_url  # to declare no mode is to declare forms
    if not (has_form if mode == "form" else has_url):
        return _NO_ELICITATION
    if is_modern(context) and is_nested:
        return "it cannot be asked from within another tool; call it directly"
    return None


def is_modern(context: Context) -> bool:
    known = context.request_context
    return known is not None and known.protocol_version in MODERN_PROTOCOL_VERSIONS


def as_a_question(kind: Kind, asking: InputRequiredResult) -> Any:
    return _RESULTS[kind](asking)


@dataclass(frozen=True)
class Confirmation:
    """Asks the person to confirm one call, and redeems their answer."""

    store: Store
    shown: ShownCall

    async def ask(self, context: Context | None, is_nested: bool) -> Any:
        """Ask the person to confirm the call.

        Raises DeniedError if they decline or cannot be asked. On the legacy protocol this returns
        None once they have agreed. On the modern protocol it returns the result that carries the
        question.
        """
        request = self.shown.request
        has_answers = context and context.input_responses and not context.request_state
        if has_answers or (request.reply.answer and not request.reply.ticket):
            self.refuse("unasked", "it came with an answer to no question")
        if why := why_it_cannot_ask(context, is_nested, "form"):
            self.refuse("unsupported", why)
        assert context is not None
        question = await self.shown.offload(self._question)
        if is_modern(context):
            form = ElicitRequestFormParams(message=question, requested_schema=_NO_FIELDS)
            asking = InputRequiredResult(input_requests={ANSWER_KEY: ElicitRequest(params=form)})
            return await _with_our_state(self.shown, asking, await self.new_ticket("asked"), None)
        request.decided = True  # the question goes out in this response
        try:
            async with asyncio.timeout(LASTS):
                answer = await context.session.elicit_form(question, _NO_FIELDS, context.request_id)
        except (MCPError, TimeoutError, ValueError):
            self.refuse("unsupported", "the client gave no answer")
        self._require_yes(answer.model_dump())
        self._record("accepted")
        return None

    async def redeem(self) -> Arguments:
        """Spend the request's ticket, and give the arguments as the person saw them.

        If those cannot be had again, the arguments stay unconfirmed, and the person is asked anew.
        """
        ticket, answer, earlier, _ = self.shown.request.reply
        key, call = key_of("confirmation", ticket or ""), await self.shown.call_digest()
        if await self.store.swap(key, f"asked {call}", None, None):
            self._require_yes(answer if isinstance(answer, dict) else {})
        elif not await self.store.swap(key, f"granted {call}", None, None):
            why = "that answer has been used already, has expired, or was for another call"
            self.refuse("replayed", why)
        self._record("accepted")
        if earlier and (same := await self.shown.as_earlier(earlier)):
            return replace(same, confirmed=True)
        if earlier and earlier.is_second:
            self.refuse("unsupported", UNSTEADY)
        return self.shown.arguments

    async def new_ticket(self, stage: Literal["asked", "granted"]) -> str:
        ticket, call = secrets.token_urlsafe(24), await self.shown.call_digest()
        await self.store.swap(key_of("confirmation", ticket), None, f"{stage} {call}", LASTS)
        return ticket

    def refuse(self, outcome: str, why: str) -> NoReturn:
        self._record(outcome)
        raise DeniedError(
            f"{self.shown.operation.action} needs confirmation and did not run: {why}"
        )

    def _require_yes(self, answer: dict[str, Any]) -> None:
        content = answer.get("content")
        said_no = isinstance(content, dict) and any(value is False for value in content.values())
        if answer.get("action") != "accept" or said_no:
            self.refuse("declined", "the user declined")

    def _record(self, outcome: str) -> None:
        self.shown.request.record("confirmation", tool=self.shown.operation.action, outcome=outcome)

    def _question(self) -> str:
        """Return the text of the question, with a line for each argument.

        Values are JSON in full, so that none can hide text or pose as part of the question.
        """
        values = self.shown.values.items()
        lines = (as_visible_json({name: value})[1:-1] for name, value in values)
        return "\n".join([f"Allow {self.shown.operation.action}?", *lines])


async def pass_on_question(
    runtime: Runtime,
    request: McpRequest,
    operation: Operation,
    arguments: Arguments,
    result: Any,
    recorded: Recorded,
) -> Any:
    """Pass on a question that the tool itself asks, with our state added.

    The state keeps the call's next round confirmed, approved and counted.
    """
    if operation.declared_in(request.version.settings).rows:
        result.input_required.meta = None  # it could hold rows, like any result's
    if not (recorded or arguments.approvals or arguments.confirmed):
        return result
    shown, ticket, round_ = await ShownCall.of(request, operation, arguments), None, None
    if recorded or arguments.approvals:
        round_ = await keep_for_the_next_round(runtime, shown, recorded)
    if arguments.confirmed:
        ticket = await Confirmation(runtime.store, shown).new_ticket("granted")
    return await _with_our_state(shown, result.input_required, ticket, round_)


async def _with_our_state(
    shown: ShownCall, asking: InputRequiredResult, ticket: str | None, round_: str | None
) -> Any:
    kept = None
    if ticket or shown.arguments.approvals:
        kept = await shown.to_keep(is_second=shown.request.reply.ticket is not None)
    state = await shown.offload(lambda: wrap(ticket, asking.request_state, kept, round_))
    return as_a_question(shown.operation.kind, asking.model_copy(update={"request_state": state}))
