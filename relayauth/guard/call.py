"""The third layer: one call of a tool, read of a resource or get of a prompt."""

import logging
import time
from collections.abc import Awaitable
from typing import Any, NoReturn

from fastmcp.exceptions import FastMCPError, NotFoundError, ValidationError
from fastmcp.server.middleware import CallNext, MiddlewareContext
from fastmcp.server.middleware.authorization import _requested_version
from pydantic import ValidationError as PydanticValidationError

from relayauth.audit.log import members
from relayauth.audit.telemetry import count_decision
from relayauth.config.settings import Kind
from relayauth.errors import TokenRejectedError
from relayauth.guard import lists, results, shadow
from relayauth.guard.admission import Admission
from relayauth.guard.allowances import over_a_limit
from relayauth.guard.approval import address_in, approved
from relayauth.guard.arguments import Arguments, arguments_of
from relayauth.guard.components import DerivesScopes, SafeToShow
from relayauth.guard.confirmation import INPUT_REQUIRED, Confirmation, NotConfirmedError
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
from relayauth.policy.operation import Operation, ScopeGroups
from relayauth.policy.rows import ForbiddenError, WithheldError

logger = logging.getLogger("relayauth")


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
        self._judged: set[str] | None = None
        self._more_scopes: ScopeGroups = ()
        self.started = False
        """Whether the tool has been let run: errors from then on are its own."""

    async def run(self, call_next: CallNext[Any, Any]) -> Any:
        trail, operation = await self._find()
        action = self._admission.version.engine.action(operation)
        arguments = await self._validate(trail, action)
        confirmation = Confirmation(
            self._runtime.store, self._admission, self._kind, action, arguments
        )
        if self._admission.ticket and not self._nested:
            await self._confirm(action, confirmation.redeem())
        ruling = await self._decide(operation, action, arguments)
        if isinstance(ruling.decision, NeedsConfirmation):
            self._record(ruling)
            if question := await self._ask(action, confirmation):
                return question
            action = self._admission.version.engine.action(operation)
            ruling = await self._decide(operation, action, arguments)
        if not isinstance(ruling.decision, Allow):
            self._refuse(action, ruling)
        await self._count_against_limits(action, ruling, ruling.decision.scopes)
        self._record(ruling)
        result = await self._let_run(action, arguments, call_next)
        if isinstance(result, INPUT_REQUIRED):
            if action.declared.rows:
                result.input_required.meta = None  # it could hold rows, like any result's
            return await confirmation.carried_over(result) if self._confirmed else result
        return await self._filter(action, trail, result) if action.declared.rows else result

    async def _find(self) -> tuple[Trail, Operation]:
        """Hidden and absent leave by the same line, before arguments or scopes are looked at."""
        runtime, admission, message = self._runtime, self._admission, self._context.message
        address, version = address_in(message), _requested_version(message.meta)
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

    async def _validate(self, trail: Trail, action: Action) -> Arguments:
        try:
            arguments = await arguments_of(
                trail, getattr(self._context.message, "arguments", None) or {}
            )
            if isinstance(trail.leaf, DerivesScopes):
                self._more_scopes = trail.leaf.derived_scopes_for(arguments.raw)
        except (FastMCPError, PydanticValidationError) as error:
            self._admission.record("call", tool=action.name, outcome="invalid")
            raise (
                error if isinstance(error, FastMCPError) else ValidationError(str(error))
            ) from None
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
        ruling = await admission.version.rulings.on(
            standing, action, arguments.values(self._judged), **terms
        )
        count_decision(action.name, ruling.outcome, ruling.policies, started)
        shadow.compare_call(admission, operation, arguments, ruling.decision, **terms)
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
            changes["arguments"] = arguments.raw
        if component.version is not None:
            changes["meta"] = {"fastmcp": {"version": component.version}}
        if changes:
            context = context.copy(message=context.message.model_copy(update=changes))
        # The person agreed to every argument, not only to those that a policy reads.
        approved.set(arguments.approval(None if self._confirmed else self._judged))
        self._admission.decided = self.started = True
        began = self._runtime.clock()
        try:
            result = await call_next(context)
        except Exception as error:
            if not action.declared.rows or isinstance(error, SafeToShow):
                raise
            # Its text may quote a row.
            request = self._admission.request_id
            logger.error("request %s: %s failed: %r", request, action.name, str(error))
            raise DeniedError(
                f"{action.name} failed; the server's log has request {request}"
            ) from None
        if self._runtime.clock() - began > RECHECK_SECONDS:
            await self._withhold_if_revoked(action)
        return result

    async def _withhold_if_revoked(self, action: Action) -> None:
        verified = self._admission.verified
        try:
            await self._runtime.resolver.revocations.check(verified, Watch.of(verified))
        except TokenRejectedError:
            self._admission.record("result", tool=action.name, outcome="withheld", detail="revoked")
            raise DeniedError(f"{action.name} ran, but the token was revoked meanwhile") from None

    async def _filter(self, action: Action, trail: Trail, result: Any) -> Any:
        schema = getattr(trail.hops[0].component, "output_schema", None)
        self.started = False
        try:
            return await results.filtered(
                self._admission, action, result, schema, self._runtime.clock()
            )
        except ForbiddenError:
            raise DeniedError(refusal(action)) from None
        except WithheldError:
            raise DeniedError(
                f"The result of {action.name} is withheld: it cannot be filtered"
            ) from None
