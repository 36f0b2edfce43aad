"""Takes a call to its Permit: judges it, asks people, logs it, and pins what may run."""

import logging
from contextlib import suppress
from typing import Any, NamedTuple

from fastmcp.exceptions import FastMCPError, NotFoundError
from fastmcp.server.middleware import MiddlewareContext
from mcp import MCPError

from relayauth.access.history.call_history import CallHistory
from relayauth.access.offload import offload
from relayauth.access.reading import arguments_read
from relayauth.access.refusals import denial_text
from relayauth.core.authorize import Permit
from relayauth.errors import UnavailableError
from relayauth.guard.arguments.authorized import authorized_call
from relayauth.guard.arguments.forwarding import with_second_judgement
from relayauth.guard.arguments.validation import Arguments
from relayauth.guard.http.errors import HttpError, lacking_scopes
from relayauth.guard.messages.forwarded import ForwardedCall
from relayauth.guard.messages.judging import (
    Call,
    Invalid,
    InvalidError,
    Judged,
    Question,
    confirm_in_the_client,
    judge,
    record,
)
from relayauth.guard.request import DeniedError, McpRequest
from relayauth.guard.results.limits import (
    hold_back_limits,
)
from relayauth.policy.action import Action

logger = logging.getLogger("relayauth")

_REFUSALS = (DeniedError, HttpError, UnavailableError, NotFoundError, FastMCPError, MCPError)


class Admitted(NamedTuple):
    """A call that has its Permit. `authorized_call` is set, and `context` is to be passed on."""

    action: Action
    arguments: Arguments
    context: MiddlewareContext[Any]
    history: CallHistory


async def admit(call: Call) -> Admitted | Question | Invalid:
    """Judge a call, ask a person if need be, and return the call admitted to run.

    The result is a Question if the client must first ask its user, and Invalid if the arguments are
    not valid. Raises for a call that is refused.
    """
    runtime, request = call.runtime, call.request
    try:
        judged = await judge(call)
        if judged.decision.outcome in ("confirm", "approval"):
            answered = await (runtime.ask_people or confirm_in_the_client)(call, judged)
            if isinstance(answered, Question):
                return answered
            judged = answered
        action = request.principal.action(judged.operation)
        permit = _enforce(call, action, judged)
        context = await _pin_tool_and_arguments(call, action, judged, permit)
        return Admitted(action, judged.arguments, context, judged.history)
    except InvalidError as invalid:
        return Invalid(*invalid.args)
    except _REFUSALS:
        raise
    except Exception as error:
        raise _denied_after(request, error) from None


def _enforce(call: Call, action: Action, judged: Judged) -> Permit:
    """Write the call's audit line, and return its Permit.

    Raises unless the call is allowed, is within its limits, and is in the audit log.
    """
    request, decision = call.request, judged.decision
    if why := decision.limit_reached:
        record(request, judged, outcome="limited", reason=why)
        raise DeniedError(why)
    record(request, judged)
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
    call: Call, action: Action, judged: Judged, permit: Permit
) -> MiddlewareContext[Any]:
    """Set `authorized_call`, and return the request to pass on.

    From here, only this component can run, and only with these values.
    """
    arguments = judged.arguments
    context, reads = call.context, arguments_read(call.request.principal, action)
    authorized = await offload(lambda: arguments.pinned_to(permit, reads), when=arguments.is_large)
    if len(arguments.path.layers) > 1:
        authorized = with_second_judgement(
            authorized, arguments, reads, ForwardedCall(call, judged)
        )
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


def _denied_after(request: McpRequest, error: Exception) -> DeniedError:
    logger.error("request %s is denied after an error", request.request_id, exc_info=error)
    with suppress(UnavailableError):
        request.record("call", outcome="error", detail=type(error).__name__)
    return DeniedError(f"Denied after an error; {see_the_log(request)}")


def see_the_log(request: McpRequest) -> str:
    return f"the server's log has request {request.request_id}"
