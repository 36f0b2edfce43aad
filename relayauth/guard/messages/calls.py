"""One call of a tool, read of a resource or get of a prompt, from its name to its result."""

import logging
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from fastmcp.exceptions import FastMCPError, NotFoundError, ToolError, ValidationError
from fastmcp.server.middleware import CallNext, MiddlewareContext
from mcp import MCPError
from pydantic import ValidationError as PydanticValidationError

from relayauth.access import layers
from relayauth.access.decision import Decision
from relayauth.access.limits import over_a_limit
from relayauth.access.loader import Loader
from relayauth.access.offload import offload
from relayauth.access.reading import JsonArguments, arguments_read
from relayauth.access.refusals import denial_text
from relayauth.access.row_walk import WithheldError
from relayauth.access.rows import ForbiddenError
from relayauth.audit.telemetry import count_decision
from relayauth.components.inventory import Entry
from relayauth.components.kinds import SafeToShow
from relayauth.config.limits import ADDRESS_LENGTH
from relayauth.config.settings import Kind
from relayauth.core.authorize import Permit
from relayauth.errors import TokenRejectedError, UnavailableError
from relayauth.guard.arguments.authorized import address_in, authorized_call
from relayauth.guard.arguments.forwarding import with_second_judgement
from relayauth.guard.arguments.validation import Arguments, arguments_of
from relayauth.guard.http.errors import HttpError, lacking_scopes
from relayauth.guard.messages import lists
from relayauth.guard.messages.confirmation import INPUT_REQUIRED, Confirmation, pass_on_question
from relayauth.guard.messages.other_middleware import (
    hold_back_limits,
    tidied_arguments,
    within_limits,
)
from relayauth.guard.request import DeniedError, McpRequest
from relayauth.guard.results.filtering import filter_result
from relayauth.guard.results.layouts import Returned, needs_tracing
from relayauth.guard.runtime import RECHECK_SECONDS, Runtime
from relayauth.hooks.server import requested_version
from relayauth.hooks.tools import collected, collecting_returned, note_inner_result
from relayauth.identity.revocation import Watch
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


class _Judged(NamedTuple):
    operation: Operation
    arguments: Arguments
    decision: Decision
    loader: Loader


async def handle_call(call: Call, call_next: CallNext[Any, Any]) -> Any:
    runtime, request = call.runtime, call.request
    try:
        judged = await _judge(call)
        operation, arguments = judged.operation, judged.arguments
        if judged.decision.outcome == "confirm":
            _record(request, judged)
            confirmation = await Confirmation.of(runtime, request, operation, arguments)
            if question := await confirmation.ask(call.context.fastmcp_context, call.is_nested):
                return question  # the client calls again with the answer
            judged = await _judge_again(call, operation, replace(arguments, confirmed=True))
        action, arguments = request.principal.engine.action(operation), judged.arguments
        permit = await _enforce(call, action, judged)
        context = await _pin_tool_and_arguments(call, action, judged, permit)
    except _REFUSALS:
        raise
    except Exception as error:
        raise _denied_after(request, error) from None
    path, began = arguments.path, runtime.clock()
    # The objects that the tool returns show what a serializer has done with their fields.
    may_be_passed_on = call.is_nested and collected() is not None and not action.declared.rows
    returned: Any = [] if may_be_passed_on else None
    if needs_tracing(request.version.settings, action, path):
        returned = Returned(request.version.settings, action, path)
    with collecting_returned(returned):
        result = await _run(request, action, call_next, context)
    if may_be_passed_on and returned:
        note_inner_result(result, returned)
    try:
        if (now := runtime.clock()) - began > RECHECK_SECONDS:  # it may have been revoked since
            await runtime.resolver.revocations.check(request.verified, Watch.of(request.verified))
        if isinstance(result, INPUT_REQUIRED):
            return await pass_on_question(runtime, request, operation, arguments, result)
        if not action.declared.rows:
            return result
        filtered = await filter_result(request, action, path, result, returned, now)
        return await within_limits(context, path, filtered) if call.kind == "tool" else filtered
    except Exception as error:
        raise _withheld(call, action, error) from None


async def _judge(call: Call) -> _Judged:
    request, started = call.request, time.time_ns()
    found = await _find(call)
    operation = found.operation if found else None
    validate, now = partial(_validate, call, found), call.runtime.clock()
    loader = request.loader()
    try:
        decision, arguments = await layers.call(request.principal, operation, validate, now, loader)
    except UnavailableError as error:
        _record_outage(request, operation, error)
        raise
    if operation is None or arguments is None:
        raise _not_found(call, operation)
    await _observe(request, judged := _Judged(operation, arguments, decision, loader), now, started)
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


async def _validate(call: Call, found: Entry | None) -> Arguments:
    """The values that it would run with; `confirmed` if the request brings the person's yes."""
    assert found  # `layers.call` validates only what it has found
    runtime, request, operation = call.runtime, call.request, found.operation
    try:
        arguments = await _valid_arguments(call, found)
    except (FastMCPError, PydanticValidationError) as error:
        request.record("call", tool=operation.action, outcome="invalid")
        if isinstance(error, FastMCPError) and len(str(error)) <= _LONGEST_ERROR:
            raise error from None
        raise ValidationError(str(error)[:_LONGEST_ERROR]) from None
    if request.reply.ticket and not call.is_nested:
        return await (await Confirmation.of(runtime, request, operation, arguments)).redeem()
    return arguments


async def _valid_arguments(call: Call, found: Entry) -> Arguments:
    """As they came, or else as the server's middleware tidies them."""
    path, shape = found.path, found.operation.input
    try:
        return await arguments_of(
            path, getattr(call.context.message, "arguments", None) or {}, shape
        )
    except (FastMCPError, PydanticValidationError) as error:
        refusal = error
    if call.kind != "resource":
        async for tidied in tidied_arguments(call.context, path):
            try:
                return await arguments_of(path, tidied, shape)
            except (FastMCPError, PydanticValidationError) as error:
                refusal = error
    raise refusal


async def _judge_again(call: Call, operation: Operation, arguments: Arguments) -> _Judged:
    """After a yes within the call. The person may have taken minutes, so nothing is assumed."""
    runtime, request = call.runtime, call.request
    again = await runtime.authenticate(request.token, request.tenant_hint)
    request.version, request.verified = again.version, again.verified
    request.principal, now, started = again.principal, runtime.clock(), time.time_ns()
    action, loader = request.principal.engine.action(operation), request.loader()
    try:
        decision = await layers.decide_call(request.principal, action, arguments, now, loader)
    except UnavailableError as error:
        _record_outage(request, operation, error)
        raise
    await _observe(request, judged := _Judged(operation, arguments, decision, loader), now, started)
    return judged


async def _enforce(call: Call, action: Action, judged: _Judged) -> Permit:
    """Returns only if the call is allowed, is within its limits, and is in the audit log."""
    request, decision = call.request, judged.decision
    if permit := decision.permit:
        sign_in, used = request.verified.sign_in, permit.passed.scopes_used
        if why := await over_a_limit(call.runtime.store, request.principal, sign_in, action, used):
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
    if permit is None:
        raise DeniedError(decision.message or denial_text(action))
    return permit


async def _pin_tool_and_arguments(
    call: Call, action: Action, judged: _Judged, permit: Permit
) -> MiddlewareContext[Any]:
    """The request to pass on. From here, only this component can run, with these values."""
    arguments = judged.arguments
    context, reads = call.context, arguments_read(call.request.principal, action)
    authorized = await offload(lambda: arguments.held_to(permit, reads), when=arguments.is_large)
    if len(arguments.path.layers) > 1:
        judge = partial(_judge_forwarded, call, judged)
        authorized = with_second_judgement(authorized, arguments, reads, judge)
    changes: dict[str, Any] = {}
    if call.kind != "resource" and authorized.sent is not context.message.arguments:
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
    action = request.principal.engine.action(judged.operation)
    values = arguments.values(arguments_read(request.principal, action))
    if all(repr(values.get(name)) == repr(value) for name, value in forwarded.items()):
        return
    changed = JsonArguments({**values, **forwarded}, (), arguments.confirmed)
    now, loader = call.runtime.clock(), request.loader()
    # A transform_fn may add a folder or a prefix to what a permit has let the caller send.
    judging = action.with_forbids_only if arguments.path.behind else action
    decision = await layers.decide_call(request.principal, judging, changed, now, loader)
    _record(request, judged._replace(decision=decision))
    if decision.permit is None:
        why = decision.message or denial_text(action)
        raise RefusedToolError(f"the server passed on other arguments than were sent. {why}")


async def _observe(request: McpRequest, judged: _Judged, now: float, started: int) -> None:
    operation, decision = judged.operation, judged.decision
    count_decision(operation.action, decision.outcome, [p.id for p in decision.policies], started)
    if shadow := request.shadow:
        await shadow.compare_call(operation, judged.arguments, decision, now, judged.loader)


def _record(request: McpRequest, judged: _Judged, **changes: object) -> None:
    arguments, decision = judged.arguments, judged.decision
    values: dict[str, object] = {"outcome": decision.outcome, "tool": judged.operation.action}
    if decision.outcome == "deny":
        values |= {"reason": decision.message, "detail": decision.detail}
    if decision.outcome == "challenge":
        values["needs"] = decision.scopes
    if decision.evidence.entities:
        values["entities"] = decision.evidence.entities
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
    return DeniedError(f"Denied after an error; {_see_the_log(request)}")


async def _run(
    request: McpRequest, action: Action, run: CallNext[Any, Any], context: MiddlewareContext[Any]
) -> Any:
    try:
        return await run(context)
    except RefusedToolError as error:
        why = f"a call that it made was refused: {error}"
        raise DeniedError(f"{action.name} ran, and {why}") from None
    except Exception as error:
        if not action.declared.rows or isinstance(error, SafeToShow):
            raise
        # Its text may quote a row, so it is logged and not sent.
        logger.error("request %s: %s failed: %r", request.request_id, action.name, str(error))
        raise DeniedError(f"{action.name} ran and failed; {_see_the_log(request)}") from None


def _withheld(call: Call, action: Action, error: Exception) -> DeniedError:
    """The message says that the tool ran, so that nobody tries again what has been done."""
    request = call.request
    match error:
        case ForbiddenError() if call.kind != "tool":
            return DeniedError(denial_text(action))
        case ForbiddenError():
            why = "you may not see it"
        case WithheldError():
            why = "it cannot be filtered"
        case TokenRejectedError():
            why = "the token was revoked meanwhile"
            with suppress(UnavailableError):
                request.record("result", tool=action.name, outcome="withheld", detail="revoked")
        case _:
            why = f"it could not be checked; {_see_the_log(request)}"
            trace, id_ = not isinstance(error, UnavailableError), request.request_id
            logger.error("request %s: a result is withheld: %s", id_, error, exc_info=trace)
    return DeniedError(f"{action.name} ran, but its result is withheld: {why}")


def _see_the_log(request: McpRequest) -> str:
    return f"the server's log has request {request.request_id}"
