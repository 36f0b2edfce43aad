"""A Refusal in words, and what it would take. Nothing here can allow a call."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, combinations, islice
from typing import NamedTuple, assert_never

from relayauth.access.decision import Decision
from relayauth.access.gathering import GatheredCall, GatheredReading
from relayauth.access.history.recalled import known_values
from relayauth.access.reasons import forbids_to_tell
from relayauth.cache import memoized
from relayauth.config.limits import APPROVERS
from relayauth.core.authorize import (
    Refusal,
    named_scopes,
    required_scopes,
    run_checks,
    scopes_needed,
)
from relayauth.core.cedar import Response
from relayauth.core.checks import (
    ArgumentsAreRead,
    EntitiesExist,
    HoldsConnectScopes,
    HoldsScopes,
    IsConfirmed,
    IsSomeoneElse,
    NeverAllowed,
    PoliciesAllow,
    WithinBounds,
)
from relayauth.core.expression import RESOURCE, Path, constants
from relayauth.core.policies import Policy
from relayauth.core.request import Request
from relayauth.core.scopes import ScopeGroups, nearest
from relayauth.core.values import Entity, Value
from relayauth.errors import printable
from relayauth.policy.action import Action
from relayauth.policy.compiled.expressions import evaluator_for
from relayauth.policy.plans.fold import Facts
from relayauth.policy.plans.plan import Plan

_MOST_SCOPE_SETS = 128
_NO = Response(False)
_CHANGEABLE = frozenset({"scopes", "confirmed", "approvals"})


def denial_text(action: Action) -> str:
    if (operation := action.operation) is None:
        return f"Insufficient permissions to use {action.name}"
    verb = {"resource": "read", "prompt": "get"}.get(operation.kind, "execute")
    return f"Insufficient permissions to {verb} {operation.name}"


def explain(call: GatheredCall, request: Request, refusal: Refusal) -> Decision:
    message, detail = denial_text(call.action), None
    match check := refusal.check:
        case PoliciesAllow() | HoldsScopes() | EntitiesExist():
            return _Explanation(call, request, refusal).decision()
        case IsConfirmed():
            permits = (refusal.response or _NO).policies
            return Decision("confirm", permits, evidence=call.evidence())
        case HoldsConnectScopes(scopes):
            return Decision("challenge", scopes=scopes)
        case IsSomeoneElse():
            message = "Nobody approves their own call"
        case NeverAllowed(fault):
            detail = fault
        case ArgumentsAreRead():
            message += f": {refusal.why}"
        case WithinBounds(bind):
            message += f': the argument "{bind.argument}" {refusal.why}'
        case _:
            assert_never(check)
    evidence = call.evidence(refusal.reading, error=detail, is_loaded=False)
    return Decision("deny", message=message, detail=detail, evidence=evidence, refused_by=check)


class _Answer(NamedTuple):
    """What the policies say of a call. If they deny a resource, this is about the first such."""

    response: Response
    reading: int = 0
    resource: Entity | None = None


class _Explanation:
    """Works out what to answer to a call that is not allowed as it is.

    The call was refused for its scopes, for its entities or by the policies.
    """

    def __init__(self, call: GatheredCall, request: Request, refusal: Refusal) -> None:
        self._refusal = refusal
        self._call = call
        self._request = request
        self._principal = call.principal
        self._policies = call.action.policies_allow
        self._config = call.action.settings.scopes
        self._evaluate = evaluator_for(call.action.settings)

    def decision(self) -> Decision:
        refusal = self._refusal
        if refusal.response and refusal.resource:
            as_it_is = self._denial(refusal.response, refusal.reading, refusal.resource)
            if refusal.response.error and not self._call.readings[refusal.reading].loaded:
                return self._deny(denial_text(self._call.action), as_it_is)
        else:
            as_it_is = self._ask(self._request)
        keys = (reading.needs.sliced.context_keys for reading in self._call.readings)
        if not as_it_is.response.allowed and all(map(_CHANGEABLE.isdisjoint, keys)):
            return self._why_not(as_it_is, as_it_is)  # the policies would be asked the same again
        return self._what_it_would_take(as_it_is)

    def _what_it_would_take(self, as_it_is: _Answer) -> Decision:
        """Find what would allow the call: scopes, a confirmation or the fewest approvals.

        If nothing would, the decision is a denial.
        """
        held = self._request.scopes
        plans = [plan for reading in self._call.readings for plan in self._plans_of(reading)]
        residuals = (residual for plan in plans for residual in plan.residuals)
        left_open = {value for residual in residuals for value in constants(residual.condition)}
        candidates = [
            scope
            for scope in self._named_scopes
            if scope in left_open and scope not in held and self._is_obtainable(scope)
        ]
        groups = tuple(group for group in self._gate if all(map(self._is_obtainable, group)))
        if groups and all(plan.possible() for plan in plans):
            group = nearest(groups, held)
            for request in self._with_more(group, candidates):
                if self._ask(request).response.allowed:
                    return self._step_up(as_it_is, group, request)
        return self._why_not(self._ask(self._at_best(self._with(candidates))), as_it_is)

    def _with_more(self, group: tuple[str, ...], candidates: list[str]) -> Iterator[Request]:
        """The request with more scopes, a confirmation or approvals, the least trouble first.

        Another person's approval is the most trouble.
        """
        confirmations = (True,) if self._request.confirmed else (False, True)
        for approvals in self._numbers_of_approvals:
            for confirmed in confirmations:
                request = self._request._replace(confirmed=confirmed, approvals=approvals)
                sets = self._cheapest_first(candidates)
                if approvals != self._request.approvals:  # to keep a hopeless search short
                    with_all = request._replace(scopes=self._with((*group, *candidates)))
                    sets = sets if self._ask(with_all).response.allowed else iter([()])
                for extra in sets:
                    yield request._replace(scopes=self._with((*group, *extra)))

    @cached_property
    def _numbers_of_approvals(self) -> Sequence[int | None]:
        """The numbers of approvals to try, from the number that the call has upwards.

        Nobody approves an answer, so no further number is tried for an `approve:` action.
        """
        keys = (reading.needs.sliced.context_keys for reading in self._call.readings)
        given = self._request.approvals
        if (
            given is None
            or self._call.action.is_approval
            or not any("approvals" in own for own in keys)
        ):
            return [given]
        return range(given, max(given, APPROVERS) + 1)

    def _at_best(self, scopes: frozenset[str]) -> Request:
        approvals = self._numbers_of_approvals[-1]
        return self._request._replace(scopes=scopes, confirmed=True, approvals=approvals)

    def _step_up(self, as_it_is: _Answer, group: tuple[str, ...], enough: Request) -> Decision:
        policies, evidence = as_it_is.response.policies, self._call.evidence()
        if enough.scopes != self._request.scopes:
            given = (*self._config.connect, *group)
            needed = scopes_needed(self._policies, enough, given, self._evaluate)
            return Decision("challenge", policies, (*group, *needed), evidence=evidence)
        if not enough.approvals or enough.approvals == self._request.approvals:
            return Decision("confirm", policies, evidence=evidence)
        # The caller confirms before anyone else is troubled, also where the config asks for that.
        as_confirmed_now = enough._replace(confirmed=self._request.confirmed)
        is_enough = not isinstance(
            run_checks(self._call.action.checks, as_confirmed_now, self._evaluate), Refusal
        )
        waiting = self._ask(enough._replace(approvals=self._request.approvals)).response
        reasons = (
            forbid.reason for forbid in waiting.policies if forbid.reason and not forbid.permits
        )
        return Decision(
            "approval" if is_enough else "confirm",
            policies,
            message=next(reasons, ""),
            evidence=evidence,
            approvals=enough.approvals,
        )

    def _why_not(self, at_best: _Answer, as_it_is: _Answer) -> Decision:
        """Deny, for a reason that would still stand with every scope, confirmation and approval."""
        answer = as_it_is if at_best.response.allowed else at_best
        if answer.response.allowed:
            answer = _Answer(_NO)
        reading = self._call.readings[answer.reading]
        resource = answer.resource or reading.arguments.resources[0]
        reason = self._reason(reading, resource, answer.response)
        if reading.action.declared.resource and self._is_the_resources_fault(
            reading,
            resource,
            is_denied_at_best=not at_best.response.allowed,
            has_reason=bool(reason),
        ):
            name = printable(reading.arguments.written.get(resource, resource.id)[:200])
            return self._deny(
                f"You do not have entitlements for {_in_words(resource.type)} {name}", answer
            )
        if reason:
            return self._deny(reason, answer)
        if void := self._scope_that_needs_a_bound():
            why = f"the scope {void} counts only in a token that is bound to a resource"
            return self._deny(f"{denial_text(self._call.action)}: {why}", answer)
        return self._deny(denial_text(self._call.action), answer)

    def _reason(self, reading: GatheredReading, resource: Entity, response: Response) -> str | None:
        """The `@reason` of a forbid that applies, if the caller may hear it."""
        if not reading.needs.has_reasons:
            return None
        forbids = (
            [] if response.error else [policy for policy in response.policies if not policy.permits]
        )
        if reading.loaded:
            scopes = self._with(self._named_scopes)
            names, recalled = reading.needs.history_names, self._call.recalled
            history = known_values(names, reading.action.spellings, recalled)
            forbids = forbids_to_tell(reading.loaded, resource, forbids, scopes, history)
        return next((forbid.reason for forbid in forbids if forbid.reason), None)

    def _is_the_resources_fault(
        self,
        reading: GatheredReading,
        resource: Entity,
        *,
        is_denied_at_best: bool,
        has_reason: bool,
    ) -> bool:
        """Whether the denial is to say that the caller has no entitlements for the resource.

        A resource that may not exist gets the same words whether it does or not.
        """
        action = reading.action
        if is_denied_at_best and not has_reason and action.names_only_its_resource:
            return True
        plan = self._principal.plan(action).given(Facts(values={RESOURCE.path: resource}))
        return not plan.satisfiable(plan.permitted) or not (has_reason or plan.possible())

    def _scope_that_needs_a_bound(self) -> str | None:
        """A scope that would be enough, but that is void in this token."""
        held = self._request.scopes
        if self._principal.caller.resources or not self._config.resource_required:
            return None
        wanted = [*nearest(self._gate, held), *self._named_scopes]
        void = [scope for scope in wanted if scope in self._config.resource_required - held]
        if void and self._ask(self._at_best(self._with(wanted).union(wanted))).response.allowed:
            return void[0]
        return None

    def _deny(self, message: str, answer: _Answer) -> Decision:
        response, reading = answer.response, self._call.readings[answer.reading]
        evidence = self._call.evidence(answer.reading, answer.resource, response.error)
        absent = (
            reading.loaded.absent(evidence.resource) if reading.loaded and evidence.resource else []
        )
        detail = "; ".join([*absent, *evidence.doubts]) or None
        return Decision(
            "deny", response.policies, (), message, detail, evidence, self._refusal.check
        )

    def _ask(self, request: Request) -> _Answer:
        """Ask the policies about each reading and resource in turn, up to the first denial.

        A missing resource is denied in its turn, so the order shows nothing of what exists.
        """
        context, permits = request.standing, dict[Policy, None]()
        for index, reading in enumerate(self._request.readings):
            loaded = self._call.readings[index].loaded
            responses = self._evaluate(self._policies.by_reading[index].query(reading, context))
            for resource in reading.resources:
                if loaded and loaded.lacking_for(resource):
                    return _Answer(_NO, index, resource)
                if not (response := next(responses)).allowed:
                    return self._denial(response, index, resource)
                permits |= dict.fromkeys(response.policies if index == 0 else ())
        return _Answer(Response(True, tuple(permits)))

    def _denial(self, response: Response, reading: int, resource: Entity) -> _Answer:
        if loaded := self._call.readings[reading].loaded:
            response = loaded.related[resource].without_assumed(response)
        return _Answer(response, reading, resource)

    def _plans_of(self, reading: GatheredReading) -> Iterator[Plan]:
        """A Plan for each resource, in which only scopes and people's answers are left open."""
        if reading.loaded:
            yield from map(reading.loaded.plan, reading.arguments.resources)
            return
        context: dict[Path, Value] = {
            ("context", key): value for key, value in reading.arguments.context.items()
        }
        plan = self._principal.plan(reading.action).given(Facts(values=context))
        for resource in reading.arguments.resources:
            yield plan.given(Facts(values={RESOURCE.path: resource}))

    @cached_property
    def _gate(self) -> ScopeGroups:
        return required_scopes(HoldsScopes(self._call.action.gate), self._request)

    @cached_property
    def _named_scopes(self) -> list[str]:
        return named_scopes(self._policies, self._request)

    def _is_obtainable(self, scope: str) -> bool:
        return scope in self._with((scope,))

    def _with(self, more: Sequence[str]) -> frozenset[str]:
        """The scopes that would be in force if the token had these too."""
        return self._request.scopes | self._in_force(more)

    def _in_force(self, scopes: Sequence[str]) -> frozenset[str]:
        is_bound = bool(self._principal.caller.resources)
        return self._config.in_force(scopes, self._principal.client, bound=is_bound)

    def _cheapest_first(self, candidates: list[str]) -> Iterator[Sequence[str]]:
        """The sets of scopes to try: small sets before large, and narrow scopes before broad.

        After 128 sets comes one last set, of all the candidates at once.
        """
        narrow_first = sorted(candidates, key=lambda scope: len(self._in_force((scope,))))
        sets = (combinations(narrow_first, size) for size in range(len(candidates)))
        return chain(islice(chain.from_iterable(sets), _MOST_SCOPE_SETS), [narrow_first])


@memoized("type_names", 1024)
def _in_words(type_: str) -> str:
    """The name of a type in plain words: `FirewallRule` becomes "firewall rule"."""
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])|_", " ", type_).lower()
