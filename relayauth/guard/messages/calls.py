"""Handles one tool call, resource read or prompt request, from its name to its result."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from fastmcp.exceptions import FastMCPError
from fastmcp.server.middleware import CallNext, MiddlewareContext
from fastmcp.tools.base import ToolResult

from relayauth.access.history.call_history import CallHistory
from relayauth.access.offload import offload
from relayauth.access.refusals import denial_text
from relayauth.access.row_walk import WithheldError
from relayauth.access.rows import ForbiddenError, GivenRow
from relayauth.components.inventory import Entry
from relayauth.components.kinds import SafeToShow
from relayauth.config.settings import Kind
from relayauth.errors import TokenRejectedError, UnavailableError
from relayauth.guard.arguments.authorized import (
    AuthorizedCall,
    ChangedError,
    address_in,
    authorized_call,
)
from relayauth.guard.messages.admission import (
    Admitted,
    admit,
    see_the_log,
)
from relayauth.guard.messages.confirmation import INPUT_REQUIRED, pass_on_question
from relayauth.guard.messages.inner_calls import skips_middleware
from relayauth.guard.messages.judging import Call, Invalid, Question
from relayauth.guard.messages.tidying import Undecided, has_own_middleware, undecided_call
from relayauth.guard.request import DeniedError, McpRequest, RefusedToolError
from relayauth.guard.results.errors import is_deliberate, only_its_text
from relayauth.guard.results.filtering import filter_result, result_as_json
from relayauth.guard.results.layouts import tracing_for, without_origin
from relayauth.guard.results.limits import hold_back_limits, within_limits
from relayauth.guard.results.made_for import MadeForAnotherError, if_made_for
from relayauth.guard.runtime import RECHECK_SECONDS, Runtime
from relayauth.hooks.tools import collecting_returned
from relayauth.identity.revocation import Watch
from relayauth.policy.action import Action

logger = logging.getLogger("relayauth")

_RETURNED_AN_ERROR = "it returned an error"


class TaskHandle(NamedTuple):
    """A placeholder for a result that an upstream has yet to make. See `result_of_a_task`."""

    result: dict[str, Any]


class UnparsedResult(NamedTuple):
    """A placeholder for an upstream's result that is passed on as it came."""

    is_error: bool
    parse: Callable[[], Any]
    """Parses the result into one of FastMCP's objects."""


class _UnrecordedError(Exception):
    """A result has something to add to history, and the state store is down."""


async def handle_call(call: Call, call_next: CallNext[Any, Any]) -> Any:
    outcome = await admit(call)
    if (
        isinstance(outcome, Invalid)
        and call.kind != "resource"
        and has_own_middleware(call.runtime.server)
    ):
        return await _TidiedCall(call, outcome).handle(call_next)
    if not isinstance(outcome, Admitted):
        return _without_running(call, outcome)
    run = _Run(call, outcome)
    try:
        result = await run.pass_on(call_next, call.context)
    except asyncio.CancelledError:
        await run.record_cancelled()
        raise
    except Exception as error:
        raise run.failure(error) from error.__cause__
    return await run.finish(result)


def _without_running(call: Call, outcome: Question | Invalid) -> Any:
    if isinstance(outcome, Question):
        return outcome.result
    call.request.record("call", tool=outcome.operation.action, outcome="invalid")
    raise outcome.error from None


class _Run:
    """A call that has its Permit, on its way to the component and back."""

    __slots__ = ("_admitted", "_began", "_call", "_returned")

    def __init__(self, call: Call, admitted: Admitted) -> None:
        self._call = call
        self._admitted = admitted
        self._began = call.runtime.clock()
        self._returned = tracing_for(admitted.action, admitted.arguments.path)

    async def pass_on(self, call_next: CallNext[Any, Any], context: MiddlewareContext[Any]) -> Any:
        """Run the rest of the middleware and the component, and return the result.

        The request that was judged goes on as `admit` has pinned it. Any other goes on as it is.
        """
        if context is self._call.context or context.message == self._call.context.message:
            context = self._admitted.context
        call, component = self._call, self._admitted.arguments.path.innermost
        async with call.runtime.pools.running(call.request, component):
            # The objects that the tool returns show what a serializer has done with their fields.
            with collecting_returned(self._returned):
                return await call_next(context)

    def failure(self, error: Exception) -> Exception:
        """Record an error in the component or a middleware, and return what the caller is told."""
        request, action = self._call.request, self._admitted.action
        cause = error.__cause__ if isinstance(error, FastMCPError) and error.__cause__ else error
        _record_failure(request, action, f"it raised {type(cause).__name__}")
        if isinstance(error, RefusedToolError):
            return DeniedError(f"{action.name} ran, and a call that it made was refused: {error}")
        if not action.declared.rows or isinstance(error, SafeToShow):
            return error
        if action.declared.show_errors and is_deliberate(error):
            return error
        # Its text may quote a row, so it is logged and not sent.
        logger.error("request %s: %s failed: %r", request.request_id, action.name, str(error))
        return DeniedError(f"{action.name} ran and failed; {see_the_log(request)}")

    async def finish(self, result: Any) -> Any:
        """Check, filter and record the result, and return what the caller may have of it."""
        call, (action, arguments, context, history) = self._call, self._admitted
        runtime, request, path = call.runtime, call.request, arguments.path
        assert action.operation is not None  # only such an action is admitted
        try:
            now = await _unless_revoked(runtime, request, self._began)
            if isinstance(result, TaskHandle):
                return result
            if isinstance(result, INPUT_REQUIRED):
                recorded = {} if call.is_nested else history.recorded
                return await pass_on_question(
                    runtime, request, action.operation, arguments, result, recorded
                )
            if getattr(result, "is_error", False):
                _record_failure(request, action, _RETURNED_AN_ERROR)
            result = if_made_for(result, request.principal)
            if not action.declared.rows:
                if action.effects.waits_for_the_result and _is_a_success(result):
                    await self._record_unfiltered(result, now)
                return without_origin(result, self._returned)
            if _is_an_error_to_show(action, result):
                return only_its_text(result)
            kept, filtered = await filter_result(request, action, path, result, self._returned, now)
            if filtered.rows or action.effects.waits_for_the_result:
                await _record(request, history, action, filtered.value, filtered.rows, now)
        except Exception as error:
            if action.effects.waits_for_the_result and _is_a_success(result):
                with suppress(UnavailableError):
                    is_denied = isinstance(error, ForbiddenError)
                    await history.record_withheld(request.principal, is_denied=is_denied)
            raise _withheld(request, call.kind, action, error) from None
        except asyncio.CancelledError:
            if _is_a_success(result):
                await self.record_cancelled()
            raise
        if call.kind != "tool" or skips_middleware():
            return kept
        try:
            return await within_limits(context, path, kept)
        except Exception as error:
            raise _withheld(request, call.kind, action, error) from None

    async def record_cancelled(self) -> None:
        action, _, _, history = self._admitted
        with suppress(UnavailableError):
            await history.record_cancelled(action, self._call.request.caller.tenant)

    async def _record_unfiltered(self, result: Any, now: float) -> None:
        action, arguments, _, history = self._admitted

        def read() -> Any:
            parsed = result.parse() if isinstance(result, UnparsedResult) else result
            return result_as_json(parsed, arguments.path)

        value = await offload(read) if history.needs_the_result else None
        await _record(self._call.request, history, action, value, (), now)


def _record_failure(request: McpRequest, action: Action, how: str) -> None:
    """Write the audit line of a call that ran and failed.

    The error's text is left out, since it may quote an argument or a row.
    """
    with suppress(UnavailableError):  # the call itself is on record
        request.record("result", tool=action.name, outcome="failed", detail=how)


def _is_an_error_to_show(action: Action, result: Any) -> bool:
    return action.declared.show_errors and isinstance(result, ToolResult) and result.is_error


def _is_a_success(result: Any) -> bool:
    return not (
        isinstance(result, (TaskHandle, *INPUT_REQUIRED)) or getattr(result, "is_error", False)
    )


async def _record(
    request: McpRequest,
    history: CallHistory,
    action: Action,
    value: Any,
    rows: Sequence[GivenRow],
    now: float,
) -> None:
    """Record in history what a result adds.

    This is done before the result leaves, so that the caller's next call is judged on it.
    """
    try:
        await history.record_success(request.principal, action, value, rows, now, request.loader())
    except UnavailableError as error:
        raise _UnrecordedError(str(error)) from None


class _TidiedCall:
    """A call whose arguments are not valid as they came, on a server with middleware of its own.

    Such middleware may drop a stray key, or parse a list that a model wrote as text. So the request
    is passed on with no Permit, and is judged after the first middleware that makes it valid. It is
    judged only once, however often a middleware passes it on.
    """

    def __init__(self, call: Call, invalid: Invalid) -> None:
        self._call = call
        self._address = address_in(call.context.message)
        self._outcome: _Run | Question | Invalid | Exception = invalid
        self._is_filtered = bool(call.request.principal.action(invalid.operation).declared.rows)
        if self._is_filtered:
            hold_back_limits(invalid.path)
        self._authorized: AuthorizedCall | None = None
        self._judging = asyncio.Lock()

    async def handle(self, call_next: CallNext[Any, Any]) -> Any:
        """Pass the call to the middleware, and return its result.

        What the middleware answers or raises counts only if the call has been admitted.
        """
        undecided = Undecided(self._call.runtime.server, self._is_filtered, self._at_a_checkpoint)
        waiting = undecided_call.set(undecided)
        try:
            result = await call_next(self._call.context)
            if isinstance(self._outcome, Invalid):
                why = "a middleware answered before the arguments were valid; put any cache last"
                logger.warning("the answer to a call of %r is discarded: %s", self._address, why)
        except Exception as error:
            if isinstance(self._outcome, _Run):
                raise self._outcome.failure(error) from error.__cause__
        except asyncio.CancelledError:
            if isinstance(self._outcome, _Run):
                await self._outcome.record_cancelled()
            raise
        finally:
            undecided_call.reset(waiting)
        if isinstance(self._outcome, _Run):
            return await self._outcome.finish(result)
        if isinstance(self._outcome, Exception):
            raise self._outcome
        return _without_running(self._call, self._outcome)

    async def _at_a_checkpoint(
        self, context: MiddlewareContext[Any], call_next: CallNext[Any, Any], may_go_on: bool
    ) -> Any:
        """Try to admit the call as a middleware has passed it on, and act on the outcome.

        `may_go_on` says whether more middleware follows that could make the arguments valid.
        """
        if address_in(context.message) != self._address:
            raise ChangedError("The request changed before it was authorized")
        async with self._judging:
            if isinstance(self._outcome, Invalid):
                await self._judge(self._call._replace(context=context))
        match outcome := self._outcome:
            case _Run():
                waiting, earlier = undecided_call.set(None), authorized_call.set(self._authorized)
                try:
                    return await outcome.pass_on(call_next, context)
                finally:
                    undecided_call.reset(waiting)
                    authorized_call.reset(earlier)
            case Question(result):
                return result
            case Invalid() if may_go_on:
                return await call_next(context)
        raise outcome.error if isinstance(outcome, Invalid) else outcome

    async def _judge(self, call: Call) -> None:
        waiting, earlier = undecided_call.set(None), authorized_call.set(None)
        try:
            outcome = await admit(call)
            self._authorized = authorized_call.get()
            self._outcome = _Run(call, outcome) if isinstance(outcome, Admitted) else outcome
        except Exception as refusal:
            self._outcome = refusal
        finally:
            undecided_call.reset(waiting)
            authorized_call.reset(earlier)


async def result_of_a_task(
    runtime: Runtime, request: McpRequest, tool: Entry, result: Any, began: float
) -> Any:
    """Return the result of an upstream's task as the caller may have it now.

    `began` is when the caller asked for the result. Raises DeniedError if it is withheld.
    """
    action = request.principal.action(tool.operation)
    try:
        now = await _unless_revoked(runtime, request, began)
        if getattr(result, "is_error", False):
            _record_failure(request, action, _RETURNED_AN_ERROR)
        if not action.declared.rows:
            return result
        if _is_an_error_to_show(action, result):
            return only_its_text(result)
        kept, filtered = await filter_result(request, action, tool.path, result, None, now)
        history = CallHistory(runtime.store, request.verified.sign_in, "serves")
        await _record(request, history, action, filtered.value, filtered.rows, now)
        return kept
    except Exception as error:
        raise _withheld(request, "tool", action, error) from None


async def _unless_revoked(runtime: Runtime, request: McpRequest, began: float) -> float:
    """Return the time. Raises if a request has taken long and its token was revoked meanwhile."""
    if (now := runtime.clock()) - began > RECHECK_SECONDS:
        await runtime.resolver.revocations.check(request.verified, Watch.of(request.verified))
    return now


def _withheld(request: McpRequest, kind: Kind, action: Action, error: Exception) -> DeniedError:
    """Return the error that tells the caller why a result is withheld.

    The message says that the tool ran, so that nobody tries again what has been done.
    """
    match error:
        case ForbiddenError() if kind != "tool":
            return DeniedError(denial_text(action))
        case ForbiddenError():
            why = "you may not see it"
        case MadeForAnotherError():
            why = "a cache has kept it for another caller"
            logger.error(
                "the result of %s is withheld: %s; key the cache by caller", action.name, why
            )
            with suppress(UnavailableError):
                request.record("result", tool=action.name, outcome="withheld", detail=why)
        case _UnrecordedError():
            why = "it cannot be recorded in history"
            logger.error("request %s: a result is withheld: %s", request.request_id, error)
            with suppress(UnavailableError):
                detail = f"{why}: {error}"
                request.record("result", tool=action.name, outcome="withheld", detail=detail)
        case WithheldError():
            why = "it cannot be filtered"
        case TokenRejectedError():
            why = "the token was revoked meanwhile"
            with suppress(UnavailableError):
                request.record("result", tool=action.name, outcome="withheld", detail="revoked")
        case _:
            why = f"it could not be checked; {see_the_log(request)}"
            trace, id_ = not isinstance(error, UnavailableError), request.request_id
            logger.error("request %s: a result is withheld: %s", id_, error, exc_info=trace)
    return DeniedError(f"{action.name} ran, but its result is withheld: {why}")
