"""From a request to its Permit: finding the component, judging, confirming, counting, logging."""

import logging
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from fastmcp.exceptions import FastMCPError, NotFoundError, ToolError, ValidationError
from fastmcp.server.middleware import MiddlewareContext
from mcp import MCPError
from pydantic import ValidationError as PydanticValidationError

from relayauth.access import layers
from relayauth.access.decide import decide
from relayauth.access.decision import Decision
from relayauth.access.history.call_history import CallHistory
from relayauth.access.loader import Loader
from relayauth.access.offload import offload
from relayauth.access.reading import JsonArguments, arguments_read
from relayauth.access.refusals import denial_text
from relayauth.audit.telemetry import count_decision
from relayauth.components.inventory import Entry
from relayauth.components.paths import CallPath
from relayauth.config.limits import ADDRESS_LENGTH
from relayauth.config.settings import Kind
from relayauth.core.authorize import Permit
from relayauth.errors import UnavailableError
from relayauth.guard.arguments.authorized import address_in, authorized_call
from relayauth.guard.arguments.forwarding import with_second_judgement
from relayauth.guard.arguments.validation import Arguments, arguments_of
from relayauth.guard.http.errors import HttpError, lacking_scopes
from relayauth.guard.messages import lists
from relayauth.guard.messages.confirmation import Confirmation
from relayauth.guard.messages.rounds import take_from_the_last_round
from relayauth.guard.request import DeniedError, McpRequest
from relayauth.guard.results.limits import (
    hold_back_limits,
)
from relayauth.guard.runtime import Runtime
from relayauth.hooks.server import requested_version
from relayauth.policy.action import Action
from relayauth.policy.operation import Operation

logger = logging.getLogger("relayauth")

_LONGEST_ERROR = 8000
_REFUSALS = (DeniedError, HttpError, UnavailableError, NotFoundError, FastMCPError, MCPError)


class RefusedToolError(ToolError):
    """Our refusal as a tool's result, for the model to read."""


class Call(NamedTuple):
    runtime: Runtime
    request: McpRequest
    kind: Kind
    context: MiddlewareContext[Any]
    is_nested: bool
    """Whether a running tool makes it."""
    found: Entry | None = None
    """The component, if it has been looked up already."""


class _Judged(NamedTuple):
    operation: Operation
    arguments: Arguments
    decision: Decision
    loader: Loader
    history: CallHistory


class Admitted(NamedTuple):
    """A call that has its Permit. `authorized_call` is set, and `context` is to be passed on."""

    action: Action
    arguments: Arguments
    context: MiddlewareContext[Any]
    history: CallHistory


class Question(NamedTuple):
    """The person is asked to confirm. The client calls again with the answer."""

    result: Any


class Invalid(NamedTuple):
    """The arguments are not valid as they are, and so nothing has been judged."""

    operation: Operation
    path: CallPath
    error: FastMCPError


class _InvalidError(Exception):
    """Carries an Invalid out of `layers.call`."""


async def admit(call: Call) -> Admitted | Question | Invalid:
    """Raises for a call that is refused."""
    runtime, request = call.runtime, call.request
    try:
        judged = await _judge(call)
        operation, arguments = judged.operation, judged.arguments
        if judged.decision.outcome == "confirm":
            _record(request, judged)
            confirmation = await Confirmation.of(runtime, request, operation, arguments)
            if question := await confirmation.ask(call.context.fastmcp_context, call.is_nested):
                return Question(question)
            judged = await _judge_again(
                call, judged._replace(arguments=replace(arguments, confirmed=True))
            )
        action = request.principal.action(operation)
        permit = _enforce(call, action, judged)
        context = await _pin_tool_and_arguments(call, action, judged, permit)
        return Admitted(action, judged.arguments, context, judged.history)
    except _InvalidError as invalid:
        return Invalid(*invalid.args)
    except _REFUSALS:
        raise
    except Exception as error:
        raise _denied_after(request, error) from None


async def _judge(call: Call) -> _Judged:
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
    judged = _Judged(operation, arguments, decision, loader, history)
    await _observe(request, judged, now, started)
    return judged


async def _find(call: Call) -> Entry | None:
    message = call.context.message
    if len(address := address_in(message)) > ADDRESS_LENGTH:
        raise DeniedError(f"The name or URI is over the limit of {ADDRESS_LENGTH} characters")
    version = requested_version(message.meta)
    return await lists.find(call.runtime, call.request, call.kind, address, version)


def _not_found(call: Call, hidden: Operation | None) -> NotFoundError:
    """The error is the same for a hidden tool and an absent one; only the audit line differs."""
    address = address_in(call.context.message)
    # The name of something absent is the caller's own text, and a URI holds arguments.
    absent = address[:128] if call.kind == "tool" else f"{call.kind}:?"
    name, outcome = (hidden.action, "hidden") if hidden else (absent, "unknown")
    call.request.record_call(tool=name, outcome=outcome)
    count_decision(name if hidden else "?", outcome, (), time.time_ns())
    if hidden and call.is_nested:
        advice = "permit it too, or have the tool call its function directly"
        logger.warning("a tool called %s, which its caller may not use; %s", name, advice)
    if hidden and (shadow := call.request.shadow):
        shadow.compare_hidden(hidden)
    return NotFoundError(f"Unknown {call.kind}: {address!r}")


async def _validate(call: Call, found: Entry | None, history: CallHistory) -> Arguments:
    """The values that it would run with; `confirmed` if the request brings the person's yes."""
    assert found  # `layers.call` validates only what it has found
    runtime, request, (_, operation, path) = call.runtime, call.request, found
    try:
        raw = getattr(call.context.message, "arguments", None) or {}
        arguments = await arguments_of(path, raw, operation.input)
    except (FastMCPError, PydanticValidationError) as error:
        if isinstance(error, FastMCPError) and len(str(error)) <= _LONGEST_ERROR:
            raise _InvalidError(operation, path, error) from None
        shortened = ValidationError(str(error)[:_LONGEST_ERROR])
        raise _InvalidError(operation, path, shortened) from None
    if request.version.settings.history:
        await _prepare_to_record(call, operation, history)
    if request.reply.ticket and not call.is_nested:
        return await (await Confirmation.of(runtime, request, operation, arguments)).redeem()
    return arguments


async def _prepare_to_record(call: Call, operation: Operation, history: CallHistory) -> None:
    runtime, request = call.runtime, call.request
    if request.principal.action(operation).effects.counts_towards:
        runtime.audit.check_writable()  # or else the call would be recorded, and then not run
        if (round_ := request.reply.round) and not call.is_nested:
            tenant = request.caller.tenant
            history.recorded = await take_from_the_last_round(runtime.store, tenant, round_)


async def _judge_again(call: Call, earlier: _Judged) -> _Judged:
    """After a yes within the call. The person may have taken minutes, so nothing is assumed."""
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
    judged = _Judged(operation, arguments, decision, loader, history)
    await _observe(request, judged, now, started)
    return judged


def _enforce(call: Call, action: Action, judged: _Judged) -> Permit:
    """Returns only if the call is allowed, is within its limits, and is in the audit log."""
    request, decision = call.request, judged.decision
    if why := decision.limit_reached:
        _record(request, judged, outcome="limited", reason=why)
        raise DeniedError(why)
    _record(request, judged)
    if decision.outcome == "challenge":
        settings, caller = request.version.settings, request.caller
        refusal = lacking_scopes(settings, request.verified, decision.scopes)
        if settings.scopes.steps_up(settings.client(caller.tenant, caller.client)):
            raise refusal
        raise DeniedError(refusal.message)
    if doubts := "; ".join(decision.evidence.doubts):
        what = "is allowed all the same" if decision.allowed else "is denied"
        logger.error("request %s: %s %s: %r", request.request_id, action.name, what, doubts)
    if decision.permit is None:
        raise DeniedError(decision.message or denial_text(action))
    return decision.permit


async def _pin_tool_and_arguments(
    call: Call, action: Action, judged: _Judged, permit: Permit
) -> MiddlewareContext[Any]:
    """The request to pass on. From here, only this component can run, with these values."""
    arguments = judged.arguments
    context, reads = call.context, arguments_read(call.request.principal, action)
    authorized = await offload(lambda: arguments.pinned_to(permit, reads), when=arguments.is_large)
    if len(arguments.path.layers) > 1:
        judge = partial(_judge_forwarded, call, judged)
        authorized = with_second_judgement(authorized, arguments, reads, judge)
    changes: dict[str, Any] = {}
    if (
        arguments.parameters is None
        and call.kind != "resource"
        and authorized.sent != arguments.raw
    ):
        changes["arguments"] = authorized.sent
    if (version := arguments.path.hops[0].component.version) is not None:
        changes["meta"] = {"fastmcp": {"version": version}}
    if action.declared.rows:
        authorized = authorized._replace(is_filtered=True)
        hold_back_limits(arguments.path)
    authorized_call.set(authorized)
    call.request.decided = True
    return context.copy(message=context.message.model_copy(update=changes)) if changes else context


async def _judge_forwarded(call: Call, judged: _Judged, forwarded: Mapping[str, Any]) -> None:
    """Returns only if the values that an inner tool is to get are allowed too."""
    request, arguments = call.request, judged.arguments
    action = request.principal.action(judged.operation)
    values = arguments.values(arguments_read(request.principal, action))
    if all(repr(values.get(name)) == repr(value) for name, value in forwarded.items()):
        return
    changed = JsonArguments({**values, **forwarded}, (), arguments.confirmed)
    now, loader = call.runtime.clock(), request.loader()
    # A transform_fn may add a folder or a prefix to what a permit has let the caller send.
    judging = action.with_forbids_only if arguments.path.behind else action
    decision = await layers.decide_call(
        request.principal, judging, changed, now, loader, decide, judged.history
    )
    _record(request, judged._replace(decision=decision))
    if decision.permit is None:
        why = decision.message or denial_text(action)
        raise RefusedToolError(f"the server passed on other arguments than were sent. {why}")


async def _observe(request: McpRequest, judged: _Judged, now: float, started: int) -> None:
    operation, decision = judged.operation, judged.decision
    count_decision(operation.action, decision.outcome, [p.id for p in decision.policies], started)
    if shadow := request.shadow:
        await shadow.compare_call(
            operation, judged.arguments, decision, now, judged.loader, judged.history
        )


def _record(request: McpRequest, judged: _Judged, **changes: object) -> None:
    arguments, decision = judged.arguments, judged.decision
    values: dict[str, object] = {"outcome": decision.outcome, "tool": judged.operation.action}
    if decision.outcome == "deny":
        values |= {"reason": decision.message, "detail": decision.detail}
    if decision.outcome == "challenge":
        values["needs"] = decision.scopes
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


def _denied_after(request: McpRequest, error: Exception) -> DeniedError:
    logger.error("request %s is denied after an error", request.request_id, exc_info=error)
    with suppress(UnavailableError):
        request.record("call", outcome="error", detail=type(error).__name__)
    return DeniedError(f"Denied after an error; {see_the_log(request)}")


def see_the_log(request: McpRequest) -> str:
    return f"the server's log has request {request.request_id}"
