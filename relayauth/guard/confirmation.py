"""Asking the person, through MCP elicitation, in both protocol eras.

On legacy the question is asked within the call. On modern the call returns the question, and the
client calls again with the answer and a ticket. The ticket is a record in the state store, so it
can be spent once, on any replica.
"""

import asyncio
import hashlib
import json
import secrets
from typing import Any

from fastmcp import Context
from fastmcp.prompts.base import InputRequiredPromptResult
from fastmcp.resources.base import InputRequiredResourceResult
from fastmcp.tools.base import InputRequiredToolResult
from mcp import MCPError
from mcp_types import ElicitRequest, ElicitRequestFormParams, InputRequiredResult

from relayauth.config.settings import Kind
from relayauth.guard.admission import Admission
from relayauth.guard.arguments import Arguments
from relayauth.guard.request_state import ANSWER_KEY, wrap
from relayauth.policy.action import Action
from relayauth.state.store import Store, key_of

LASTS = 600

_NO_FIELDS = {"type": "object", "properties": {}}
_RESULTS: dict[Kind, Any] = {
    "tool": InputRequiredToolResult,
    "resource": InputRequiredResourceResult,
    "prompt": InputRequiredPromptResult,
}
INPUT_REQUIRED = tuple(_RESULTS.values())


class NotConfirmedError(Exception):
    def __init__(self, action: Action, outcome: str, why: str) -> None:
        super().__init__(f"{action.name} needs confirmation and did not run: {why}")
        self.outcome = outcome


class Confirmation:
    """Of one call by one caller."""

    def __init__(
        self, store: Store, admission: Admission, kind: Kind, action: Action, arguments: Arguments
    ) -> None:
        self._store = store
        self._admission = admission
        self._kind = kind
        self._action = action
        self._arguments = arguments

    async def redeem(self) -> None:
        """Spend the request's ticket. Returns only if the person agreed to this very call."""
        ticket, answer = self._admission.ticket or "", self._admission.answer
        key = key_of("confirmation", ticket)
        if await self._store.swap(key, self._record("asked"), None, None):
            self._require_yes(answer if isinstance(answer, dict) else {})
        elif not await self._store.swap(key, self._record("granted"), None, None):
            why = "that answer has been used already, has expired, or was for another call"
            raise NotConfirmedError(self._action, "replayed", why)

    async def ask(self, context: Context, *, nested: bool) -> Any:
        """None once the person has agreed; on modern, the result that carries the question."""
        capabilities = context.session.client_capabilities if context.request_context else None
        elicitation = capabilities.elicitation if capabilities else None
        if (context.input_responses and not context.request_state) or self._admission.answer:
            raise NotConfirmedError(
                self._action, "unasked", "it came with an answer to no question"
            )
        if not context._is_modern_protocol() and not context.session.can_send_request:
            raise self._unsupported("a stateless or JSON-only server cannot ask on this protocol")
        if elicitation is None or (elicitation.form is None and elicitation.url is not None):
            raise self._unsupported("this client does not support elicitation")
        if context._is_modern_protocol():
            if nested:
                raise self._unsupported(
                    "it cannot be asked from within another tool; call it directly"
                )
            question = ElicitRequestFormParams(
                message=self._question(), requested_schema=_NO_FIELDS
            )
            asking = InputRequiredResult(
                input_requests={ANSWER_KEY: ElicitRequest(params=question)},
                request_state=wrap(await self._ticket("asked"), None),
            )
            return _RESULTS[self._kind](asking)
        self._admission.decided = True  # the question goes out in this response
        try:
            async with asyncio.timeout(LASTS):
                answer = await context.session.elicit_form(
                    self._question(), _NO_FIELDS, context.request_id
                )
        except (MCPError, TimeoutError, ValueError):
            raise self._unsupported("the client gave no answer") from None
        self._require_yes(answer.model_dump())
        return None

    async def carried_over(self, result: Any) -> Any:
        """A confirmed tool that has a question of its own keeps its confirmation for the reply."""
        asking = result.input_required
        state = wrap(await self._ticket("granted"), asking.request_state)
        return _RESULTS[self._kind](asking.model_copy(update={"request_state": state}))

    def _require_yes(self, answer: dict[str, Any]) -> None:
        content = answer.get("content")
        said_no = isinstance(content, dict) and any(value is False for value in content.values())
        if answer.get("action") != "accept" or said_no:
            raise NotConfirmedError(self._action, "declined", "the user declined")

    def _unsupported(self, why: str) -> NotConfirmedError:
        return NotConfirmedError(self._action, "unsupported", why)

    async def _ticket(self, stage: str) -> str:
        ticket = secrets.token_urlsafe(24)
        await self._store.swap(key_of("confirmation", ticket), None, self._record(stage), LASTS)
        return ticket

    def _record(self, stage: str) -> str:
        caller, hop = self._admission.caller, self._arguments.trail.hops[0]
        who = [caller.tenant, caller.subject, caller.client]
        call = [self._action.name, hop.address, hop.component.version, self._arguments.raw]
        text = json.dumps([who, call], sort_keys=True, default=str)
        return f"{stage} {hashlib.sha256(text.encode()).hexdigest()}"

    def _question(self) -> str:
        """Values are JSON in full, so that none can hide text or pose as part of the question."""
        lines = [f"Allow {self._action.name}?"]
        for name, value in self._arguments.values(None).items():
            text = json.dumps({name: value}, ensure_ascii=False, default=str)[1:-1]
            lines.append("".join(c if c.isprintable() else json.dumps(c)[1:-1] for c in text))
        return "\n".join(lines)
