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
from relayauth.guard.admission import Admission, Shown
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
        self,
        store: Store,
        admission: Admission,
        kind: Kind,
        action: Action,
        arguments: Arguments,
        shown: dict[str, Any],
    ) -> None:
        self._store = store
        self._admission = admission
        self._kind = kind
        self._action = action
        self._arguments = arguments
        self._shown = shown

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
        unasked = self._admission.answer and not self._admission.ticket
        if (context.input_responses and not context.request_state) or unasked:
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
                request_state=wrap(await self._ticket("asked"), None, self._as_shown()),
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
        state = wrap(await self._ticket("granted"), asking.request_state, self._as_shown())
        return _RESULTS[self._kind](asking.model_copy(update={"request_state": state}))

    def is_as_shown(self) -> bool:
        """Whether these are the values that the person saw in the round before."""
        earlier = self._admission.shown
        return earlier is not None and earlier.digest == _digest(self._shown)

    def pinned(self) -> dict[str, Any]:
        """The request's arguments, with the defaults that were shown where they now differ."""
        earlier = self._admission.shown
        found: dict[str, Any] = _pin(
            self._arguments.raw, earlier.defaults if earlier else {}, self._shown
        )
        return found

    def refuse_if_asked_twice(self) -> None:
        if self._admission.shown and self._admission.shown.is_second:
            why = "its arguments come out differently each time that they are validated"
            raise NotConfirmedError(self._action, "unsupported", why)

    def _as_shown(self) -> Shown:
        defaults = _not_given(self._shown, self._arguments.raw) or {}
        return Shown(_digest(self._shown), defaults, self._admission.ticket is not None)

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
        return f"{stage} {_digest([who, call])}"

    def _question(self) -> str:
        """Values are JSON in full, so that none can hide text or pose as part of the question."""
        lines = [f"Allow {self._action.name}?"]
        for name, value in self._shown.items():
            text = json.dumps({name: value}, ensure_ascii=False, default=str)[1:-1]
            escapes = {ord(c): json.dumps(c)[1:-1] for c in set(text) if not c.isprintable()}
            lines.append(text.translate(escapes) if escapes else text)
        return "\n".join(lines)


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
