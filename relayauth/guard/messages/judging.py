"""Judges one call: finds its component, validates its arguments, and asks the layers."""

import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from fastmcp.exceptions import FastMCPError, NotFoundError, ValidationError
from fastmcp.server.middleware import MiddlewareContext
from pydantic import ValidationError as PydanticValidationError

from relayauth.access import layers
from relayauth.access.decide import decide
from relayauth.access.decision import Decision
from relayauth.access.hiding import why_hidden
from relayauth.access.history.call_history import CallHistory
from relayauth.access.loader import Loader
from relayauth.audit.telemetry import count_decision
from relayauth.components.inventory import Entry
from relayauth.components.paths import CallPath
from relayauth.config.limits import ADDRESS_LENGTH
from relayauth.config.settings import Kind
from relayauth.errors import UnavailableError
from relayauth.guard.arguments.authorized import address_in
from relayauth.guard.arguments.validation import Arguments, arguments_of
from relayauth.guard.messages import lists
from relayauth.guard.messages.confirmation import Confirmation
from relayauth.guard.messages.rounds import take_from_the_last_round
from relayauth.guard.messages.shown import ShownCall
from relayauth.guard.request import DeniedError, McpRequest
from relayauth.guard.runtime import Runtime
from relayauth.hooks.server import requested_version
from relayauth.policy.operation import Operation

logger = logging.getLogger("relayauth")

_LONGEST_ERROR = 8000


class Call(NamedTuple):
    """A request to use a tool, resource or prompt, as it reaches the guard."""

    runtime: Runtime
    request: McpRequest
    kind: Kind
    context: MiddlewareContext[Any]
    is_nested: bool
    """Whether a running tool makes this call."""
    found: Entry | None = None
    """The component, if it has been looked up already."""


class Judged(NamedTuple):
    """A call's Decision, with what is needed to act on it or to judge the call again."""

    operation: Operation
    arguments: Arguments
    decision: Decision
    loader: Loader
    history: CallHistory


class Question(NamedTuple):
    """The outcome of a call for which a person is asked. The client calls again with the answer."""

    result: Any


class Invalid(NamedTuple):
    """The outcome of a call whose arguments are not valid, so that nothing has been judged."""

    operation: Operation
    path: CallPath
    error: FastMCPError


class InvalidError(Exception):
    """Carries an Invalid out of `layers.call`."""


AskPeople = Callable[[Call, Judged], Awaitable[Judged | Question]]
"""Takes a call that needs someone's yes, and judges it again if they have given it."""


async def judge(call: Call) -> Judged:
    request, started = call.request, time.time_ns()
    found = call.found or await _find(call)
    operation = found.operation if found else None
    history = CallHistory(call.runtime.store, request.verified.sign_in, "serves")
    validate, now = partial(_validate, call, found, history), call.runtime.clock()
    loader = request.loader()
    try:
        decision, arguments = await layers.call(
            request.principal, operation, validate, now, loader, decide, history
        )
    except UnavailableError as error:
        _record_outage(request, operation, error)
        raise
    if operation is None or arguments is None:
        raise _not_found(call, operation)
    judged = Judged(operation, arguments, decision, loader, history)
    await _observe(request, judged, now, started)
    return judged


async def _find(call: Call) -> Entry | None:
    message = call.context.message
    if len(address := address_in(message)) > ADDRESS_LENGTH:
        raise DeniedError(f"The name or URI is over the limit of {ADDRESS_LENGTH} characters")
    version = requested_version(message.meta)
    return await lists.find(call.runtime, call.request, call.kind, address, version)


def _not_found(call: Call, hidden: Operation | None) -> NotFoundError:
    """Audit the call of a hidden or absent component, and return the error for it.

    The error is the same for both. Only the audit line differs.
    """
    address = address_in(call.context.message)
    # The name of something absent is the caller's own text, and a URI holds arguments.
    absent = address[:128] if call.kind == "tool" else f"{call.kind}:?"
    name, outcome = (hidden.action, "hidden") if hidden else (absent, "unknown")
    principal, cause = call.request.principal, dict[str, object]()
    if hidden and not principal.sees(action := principal.action(hidden)):
        cause = why_hidden(principal, action).as_fields()
    call.request.record_call(tool=name, outcome=outcome, **cause)
    count_decision(name if hidden else "?", outcome, (), time.time_ns())
    if hidden and call.is_nested:
        advice = "permit it too, or have the tool call its function directly"
        logger.warning("a tool called %s, which its caller may not use; %s", name, advice)
    if hidden and (shadow := call.request.shadow):
        shadow.compare_hidden(hidden)
    return NotFoundError(f"Unknown {call.kind}: {address!r}")


async def _validate(call: Call, found: Entry | None, history: CallHistory) -> Arguments:
    """Return the values that the call would run with.

    They are marked `confirmed` if the request brings the person's yes.
    """
    assert found  # `layers.call` validates only what it has found
    runtime, request, (_, operation, path) = call.runtime, call.request, found
    try:
        raw = getattr(call.context.message, "arguments", None) or {}
        arguments = await arguments_of(path, raw, operation.input)
    except (FastMCPError, PydanticValidationError) as error:
        if isinstance(error, FastMCPError) and len(str(error)) <= _LONGEST_ERROR:
            raise InvalidError(operation, path, error) from None
        shortened = ValidationError(str(error)[:_LONGEST_ERROR])
        raise InvalidError(operation, path, shortened) from None
    if (
        request.version.settings.history
        and request.principal.action(operation).effects.counts_towards
    ):
        runtime.audit.check_writable()  # or else the call would be recorded, and then not run
    if call.is_nested or not (request.reply.ticket or request.reply.round):
        return arguments
    return await _as_in_the_last_round(
        call, await ShownCall.of(request, operation, arguments), history
    )


async def _as_in_the_last_round(call: Call, shown: ShownCall, history: CallHistory) -> Arguments:
    """Return the arguments with what the call's last round has left to this one.

    A modern call keeps its confirmation, its approvals and its count from round to round.
    """
    store, reply, arguments = call.runtime.store, call.request.reply, shown.arguments
    last = await take_from_the_last_round(call.runtime, shown, reply.round) if reply.round else None
    if reply.ticket:
        arguments = await Confirmation(store, shown).redeem()
    if last is None:
        return arguments
    history.recorded, call.request.first_round_at = last.recorded, last.first_round_at
    if last.approvals and reply.shown and (same := await shown.as_earlier(reply.shown)):
        confirmed = arguments.confirmed
        return replace(same, confirmed=confirmed, approvals=last.approvals, approval=last.approval)
    return arguments


async def judge_again(call: Call, earlier: Judged) -> Judged:
    """Verify the token and judge the call again, after a person has said yes.

    The person may have taken minutes, so nothing is assumed.
    """
    runtime, request = call.runtime, call.request
    operation, arguments, history = earlier.operation, earlier.arguments, earlier.history
    again = await runtime.authenticate(request.token, request.tenant_hint)
    request.version, request.verified = again.version, again.verified
    request.principal, now, started = again.principal, runtime.clock(), time.time_ns()
    action, loader = request.principal.action(operation), request.loader()
    try:
        decision = await layers.decide_call(
            request.principal, action, arguments, now, loader, decide, history
        )
    except UnavailableError as error:
        _record_outage(request, operation, error)
        raise
    judged = Judged(operation, arguments, decision, loader, history)
    await _observe(request, judged, now, started)
    return judged


async def confirm_in_the_client(call: Call, judged: Judged) -> Judged | Question:
    """Have the caller's own user confirm the call through elicitation, and judge it again.

    On the modern protocol this returns the Question to send. Raises DeniedError if the user
    declines or cannot be asked.
    """
    record(call.request, judged)
    shown = await ShownCall.of(call.request, judged.operation, judged.arguments)
    confirmation = Confirmation(call.runtime.store, shown)
    if question := await confirmation.ask(call.context.fastmcp_context, call.is_nested):
        return Question(question)
    confirmed = replace(judged.arguments, confirmed=True)
    return await judge_again(call, judged._replace(arguments=confirmed))


async def _observe(request: McpRequest, judged: Judged, now: float, started: int) -> None:
    operation, decision = judged.operation, judged.decision
    count_decision(operation.action, decision.outcome, [p.id for p in decision.policies], started)
    if shadow := request.shadow:
        await shadow.compare_call(
            operation, judged.arguments, decision, now, judged.loader, judged.history
        )


def record(request: McpRequest, judged: Judged, **changes: object) -> None:
    arguments, decision = judged.arguments, judged.decision
    values: dict[str, object] = {"outcome": decision.outcome, "tool": judged.operation.action}
    if decision.outcome == "deny":
        values |= {"reason": decision.message, "detail": decision.detail}
    if decision.outcome == "challenge":
        values["needs"] = decision.scopes
    if decision.approvals:
        values["approvals_needed"] = decision.approvals
    if arguments.approval:
        values |= {"approval": arguments.approval, "approvals": arguments.approvals}
    if decision.evidence.entities:
        values["entities"] = decision.evidence.entities
    if decision.evidence.history:
        values["history"] = decision.evidence.history
    if arguments.derived_scopes:
        values["derived_scopes"] = arguments.derived_scopes
    request.record_call(
        **values | changes,
        resource=str(decision.evidence.resource),
        policies=[policy.id for policy in decision.policies],
        input=decision.evidence.inputs,
        confirmed=arguments.confirmed,
    )


def _record_outage(request: McpRequest, operation: Operation | None, error: Exception) -> None:
    with suppress(UnavailableError):  # it may be the audit log that is out
        name = operation and operation.action
        request.record("call", tool=name, outcome="unavailable", detail=str(error))
