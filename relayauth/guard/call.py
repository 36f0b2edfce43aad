"""The third layer: one call of a tool, read of a resource or get of a prompt."""

import logging
import time
from collections.abc import Awaitable
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

from fastmcp.exceptions import FastMCPError, NotFoundError, ToolError, ValidationError
from fastmcp.server.middleware import CallNext, MiddlewareContext
from fastmcp.server.middleware.authorization import _requested_version
from fastmcp.tools.function_tool import FunctionTool
from fastmcp.tools.tool_transform import TransformedTool
from pydantic import ValidationError as PydanticValidationError

from relayauth.audit.log import members
from relayauth.audit.telemetry import count_decision
from relayauth.config.limits import ADDRESS_LENGTH
from relayauth.config.model import EntityType
from relayauth.config.settings import Kind
from relayauth.errors import TokenRejectedError, UnavailableError
from relayauth.guard import lists, results, shadow
from relayauth.guard.admission import Admission
from relayauth.guard.allowances import over_a_limit
from relayauth.guard.approval import address_in, approved
from relayauth.guard.arguments import Arguments, arguments_of
from relayauth.guard.components import DerivesScopes, SafeToShow
from relayauth.guard.confirmation import INPUT_REQUIRED, Confirmation, NotConfirmedError
from relayauth.guard.offload import is_large, offload
from relayauth.guard.outputs import as_returned
from relayauth.guard.refusal import RefusedError, lacking_scopes
from relayauth.guard.rulings import Ruling
from relayauth.guard.runtime import Runtime
from relayauth.guard.streams import RECHECK_SECONDS
from relayauth.guard.trail import Trail, follow
from relayauth.identity.revocation import Watch
from relayauth.policy.action import Action
from relayauth.policy.decision import (
    Allow,
    Deny,
    NeedsConfirmation,
    NeedsScopes,
)
from relayauth.policy.judge import judged_arguments, refusal
from relayauth.policy.layout import Layout
from relayauth.policy.operation import Operation, ScopeGroups
from relayauth.policy.rows import ForbiddenError, WithheldError
from relayauth.policy.shapes import Reads

logger = logging.getLogger("relayauth")


_LONGEST_ERROR = 8000


class InBandError(ToolError):
    """A refusal as a tool's result."""


class DeniedError(Exception):
    """The message is for the caller."""


class Call:
    def __init__(
        self, runtime: Runtime, admission: Admission, kind: Kind, context: MiddlewareContext[Any]
    ) -> None:
        self._runtime = runtime
        self._admission = admission
        self._kind = kind
        self._context = context
        self._nested = admission.decided
        self._confirmed = False
        self._judged: Reads | None = None
        self._more_scopes: ScopeGroups = ()
        self._large = is_large(getattr(context.message, "arguments", None))
        self.started = False
        """Whether the tool has been let run: errors from then on are its own."""

    async def run(self, call_next: CallNext[Any, Any]) -> Any:
        trail, operation = await self._find()
        action = self._admission.version.engine.action(operation)
        arguments = await self._validate(trail, operation)
        if self._admission.ticket and not self._nested:
            arguments = await self._redeem(operation, action, arguments)
        ruling = await self._decide(operation, action, arguments)
        if isinstance(ruling.decision, NeedsConfirmation):
            self._record(ruling)
            if question := await self._ask(action, await self._confirmation(action, arguments)):
                return question
            action = self._admission.version.engine.action(operation)
            ruling = await self._decide(operation, action, arguments)
        if not isinstance(ruling.decision, Allow):
            self._refuse(action, ruling)
        await self._count_against_limits(action, ruling, ruling.decision.scopes)
        self._record(ruling)
        began = self._runtime.clock()
        result = await self._let_run(action, arguments, call_next)
        try:
            return await self._release(operation, action, arguments, result, began)
        except Exception as error:
            raise DeniedError(self._why_withheld(action, error)) from None

    async def _confirmation(self, action: Action, arguments: Arguments) -> Confirmation:
        reads = judged_arguments(self._admission.seat.standing, action)
        shown = await offload(lambda: arguments.shown(reads), when=self._large)
        store = self._runtime.store
        return Confirmation(store, self._admission, self._kind, action, arguments, shown)

    async def _redeem(
        self, operation: Operation, action: Action, arguments: Arguments
    ) -> Arguments:
        """The arguments as the person saw them. If they cannot be had, the call is unconfirmed."""
        confirmation = await self._confirmation(action, arguments)
        await self._confirm(action, confirmation.redeem())
        if not confirmation.is_as_shown():
            with suppress(FastMCPError, PydanticValidationError):
                again = await self._arguments(arguments.trail, operation, confirmation.pinned())
                if (await self._confirmation(action, again)).is_as_shown():
                    return again
            self._confirmed = False
            try:
                confirmation.refuse_if_asked_twice()
            except NotConfirmedError as error:
                raise DeniedError(str(error)) from None
        return arguments

    async def _find(self) -> tuple[Trail, Operation]:
        """Hidden and absent leave by the same line, before arguments or scopes are looked at."""
        runtime, admission, message = self._runtime, self._admission, self._context.message
        address, version = address_in(message), _requested_version(message.meta)
        if len(address) > ADDRESS_LENGTH:
            raise DeniedError(f"The name or URI is over the limit of {ADDRESS_LENGTH} characters")
        component, visible = await lists.find(runtime, admission, self._kind, address, version)
        operation = await runtime.catalog.operation(component) if component else None
        if component and operation and visible:
            trail = await follow(runtime.server, address, component)
            runtime.catalog.on_trail(trail)
            return trail, operation
        # The name of something absent is the caller's own text, and a URI holds arguments.
        absent = address[:128] if self._kind == "tool" else f"{self._kind}:?"
        name, outcome = (operation.action, "hidden") if operation else (absent, "unknown")
        admission.record("call", admission.seat.principal, tool=name, outcome=outcome)
        count_decision(name if operation else "?", outcome, (), time.time_ns())
        if operation:
            shadow.compare_hidden(admission, operation)
        raise NotFoundError(f"Unknown {self._kind}: {address!r}")

    async def _arguments(
        self, trail: Trail, operation: Operation, pinned: dict[str, Any] | None = None
    ) -> Arguments:
        raw = getattr(self._context.message, "arguments", None) or {}
        return await arguments_of(trail, raw, operation.input, pinned)

    async def _validate(self, trail: Trail, operation: Operation) -> Arguments:
        try:
            arguments = await self._arguments(trail, operation)
            if isinstance(trail.leaf, DerivesScopes):
                derive = partial(trail.leaf.derived_scopes_for, arguments.raw)
                self._more_scopes = await offload(derive, when=self._large)
        except (FastMCPError, PydanticValidationError) as error:
            self._admission.record("call", tool=operation.action, outcome="invalid")
            if isinstance(error, FastMCPError) and len(str(error)) <= _LONGEST_ERROR:
                raise error from None
            raise ValidationError(str(error)[:_LONGEST_ERROR]) from None
        return arguments

    async def _decide(self, operation: Operation, action: Action, arguments: Arguments) -> Ruling:
        admission, started = self._admission, time.time_ns()
        standing = admission.seat.standing
        terms: dict[str, Any] = {
            "confirmed": self._confirmed,
            "now": self._runtime.clock(),
            "more_scopes": self._more_scopes,
        }
        self._judged = judged_arguments(standing, action)
        values = await offload(lambda: arguments.values(self._judged), when=self._large)
        ruling = await admission.version.rulings.on(standing, action, values, **terms)
        count_decision(action.name, ruling.outcome, ruling.policies, started)
        if admission.seat.shadow:
            compare = partial(shadow.compare_call, admission, operation, arguments, ruling.decision)
            await offload(partial(compare, **terms), when=self._large)
        return ruling

    async def _ask(self, action: Action, confirmation: Confirmation) -> Any:
        admission, context = self._admission, self._context.fastmcp_context
        if context is None:
            raise DeniedError(refusal(action))
        question = await self._confirm(action, confirmation.ask(context, nested=self._nested))
        if question is None:
            # The person may have taken minutes, so the call is judged anew, as on modern.
            again = await self._runtime.admit(admission.token, admission.tenant_hint)
            admission.version, admission.verified = again.version, again.verified
            admission.seat = again.seat
        return question

    async def _confirm(self, action: Action, step: Awaitable[Any]) -> Any:
        try:
            question = await step
        except NotConfirmedError as error:
            self._admission.record("confirmation", tool=action.name, outcome=error.outcome)
            raise DeniedError(str(error)) from None
        if question is None:
            self._admission.record("confirmation", tool=action.name, outcome="accepted")
            self._confirmed = True
        return question

    def _refuse(self, action: Action, ruling: Ruling) -> NoReturn:
        admission, decision = self._admission, ruling.decision
        self._record(ruling)
        if isinstance(decision, NeedsScopes):
            raise RefusedError(
                lacking_scopes(admission.version.settings, admission.verified, decision.scopes)
            )
        if isinstance(decision, Deny) and decision.detail:
            logger.error(
                "request %s: %s is denied: %r", admission.request_id, action.name, decision.detail
            )
        raise DeniedError(decision.message if isinstance(decision, Deny) else refusal(action))

    async def _count_against_limits(
        self, action: Action, ruling: Ruling, scopes: tuple[str, ...]
    ) -> None:
        if why := await over_a_limit(self._runtime.store, self._admission, action, scopes):
            self._record(ruling, "limited", members({"reason": why}))
            raise DeniedError(why)

    def _record(self, ruling: Ruling, outcome: str = "", *more: str) -> None:
        """Raises UnavailableError if the line cannot be written, and the tool then does not run."""
        admission = self._admission
        outcome = f'"outcome":"{outcome or ruling.outcome}"'
        admission.record("call", outcome, ruling.encoded, *more, admission.seat.principal)

    async def _let_run(
        self, action: Action, arguments: Arguments, call_next: CallNext[Any, Any]
    ) -> Any:
        context, component = self._context, arguments.trail.hops[0].component
        changes: dict[str, Any] = {}
        if arguments.parameters is None and self._kind != "resource":
            changes["arguments"] = await offload(
                lambda: arguments.sent(self._judged), when=self._large
            )
        if component.version is not None:
            changes["meta"] = {"fastmcp": {"version": component.version}}
        if changes:
            context = context.copy(message=context.message.model_copy(update=changes))
        # The person agreed to every argument, not only to those that a policy reads.
        approve = partial(
            arguments.approval,
            self._judged,
            whole=self._confirmed,
            watched=bool(self._traced(action, arguments)),
        )
        approved.set(await offload(approve, when=self._large))
        self._admission.decided = self.started = True
        try:
            return await call_next(context)
        except Exception as error:
            if isinstance(error, InBandError):  # of a call that the tool made itself
                raise DeniedError(
                    f"{action.name} ran, and a call that it made was refused: {error}"
                ) from None
            if not action.declared.rows or isinstance(error, SafeToShow):
                raise
            # Its text may quote a row.
            request = self._admission.request_id
            logger.error("request %s: %s failed: %r", request, action.name, str(error))
            raise DeniedError(
                f"{action.name} ran and failed; the server's log has request {request}"
            ) from None

    def _traced(self, action: Action, arguments: Arguments) -> list[EntityType]:
        """The row types for which it matters what a serializer does with the returned objects."""
        leaf = arguments.trail.leaf
        while isinstance(leaf, TransformedTool):
            leaf = leaf.parent_tool
        if not isinstance(leaf, FunctionTool):
            return []
        entities = (
            self._admission.version.settings.entities[one.entity] for one in action.declared.rows
        )
        return [
            one
            for one in entities
            if one.guarded or any(a.optional for a in one.attributes.values())
        ]

    async def _release(
        self, operation: Operation, action: Action, arguments: Arguments, result: Any, began: float
    ) -> Any:
        admission, now = self._admission, self._runtime.clock()
        if now - began > RECHECK_SECONDS:
            verified = admission.verified
            await self._runtime.resolver.revocations.check(verified, Watch.of(verified))
        if isinstance(result, INPUT_REQUIRED):
            if action.declared.rows:
                result.input_required.meta = None  # it could hold rows, like any result's
            if self._confirmed:
                return await (await self._confirmation(action, arguments)).carried_over(result)
            return result
        if not action.declared.rows:
            return result
        approval, traced = approved.get(), self._traced(action, arguments)

        def layout_for(sent: Any) -> Layout:
            if approval is None or approval.returned is None:
                return operation.output
            guarded = [name for entity in traced for name in entity.guarded]
            return as_returned(operation.output, approval.returned, sent, guarded)

        schema = getattr(arguments.trail.hops[0].component, "output_schema", None)
        return await results.filtered(admission, action, result, schema, layout_for, now)

    def _why_withheld(self, action: Action, error: Exception) -> str:
        """It says that the tool ran, so that nobody tries again what has been done."""
        admission = self._admission
        match error:
            case ForbiddenError() if self._kind != "tool":
                return refusal(action)
            case ForbiddenError():
                why = "you may not see it"
            case WithheldError():
                why = "it cannot be filtered"
            case TokenRejectedError():
                why = "the token was revoked meanwhile"
                with suppress(UnavailableError):
                    admission.record(
                        "result", tool=action.name, outcome="withheld", detail="revoked"
                    )
            case _:
                why = (
                    f"it could not be checked; the server's log has request {admission.request_id}"
                )
                trace = None if isinstance(error, UnavailableError) else error
                logger.error(
                    "request %s: a result is withheld: %s",
                    admission.request_id,
                    error,
                    exc_info=trace,
                )
        return f"{action.name} ran, but its result is withheld: {why}"
