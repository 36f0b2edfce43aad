"""The decision on a call. Only `authorize` makes a Permit, and no tool runs without one."""

from collections.abc import Sequence
from typing import NamedTuple, assert_never, final

from relayauth.core.bounds import outside_bounds
from relayauth.core.cedar import Evaluator, Response, ask_cedar
from relayauth.core.checks import (
    ArgumentsAreRead,
    Check,
    EntitiesExist,
    HoldsConnectScopes,
    HoldsScopes,
    IsConfirmed,
    IsSomeoneElse,
    NeverAllowed,
    PoliciesAllow,
    WithinBounds,
)
from relayauth.core.policies import Policy
from relayauth.core.request import Request
from relayauth.core.scopes import ScopeGroups, combine, nearest
from relayauth.core.values import Entity

_ONLY_HERE = object()


class Passed(NamedTuple):
    """A request has passed every check. Nothing can run on this alone."""

    permits: tuple[Policy, ...]
    scopes_used: tuple[str, ...]
    """The scopes that the request has used. They count towards each scope's `session_limit`."""


class Refusal(NamedTuple):
    """The first check that a request has failed."""

    check: Check
    why: str | None = None
    reading: int = 0
    resource: Entity | None = None
    response: Response | None = None
    """The latest answer of the policies, if they were asked."""


@final
class Permit:
    """Proof that Cedar itself has allowed a request, which has passed every other check too."""

    __slots__ = ("passed",)

    def __init__(self, key: object, passed: Passed) -> None:
        if key is not _ONLY_HERE or not passed.permits:
            raise TypeError("only authorize makes a Permit, and only when a permit policy applies")
        self.passed = passed


def authorize(checks: Sequence[Check], request: Request) -> Permit | Refusal:
    """Make the checks in order, with Cedar judging the policies, and give a Permit if all pass."""
    outcome = run_checks(checks, request, ask_cedar)
    return outcome if isinstance(outcome, Refusal) else Permit(_ONLY_HERE, outcome)


def run_checks(checks: Sequence[Check], request: Request, evaluate: Evaluator) -> Passed | Refusal:
    """Make the checks in order, and stop at the first that fails.

    `evaluate` judges the policies. Code that only answers a question, as AuthZEN does, calls this
    with the compiled policies.
    """
    permits: tuple[Policy, ...] = ()
    scopes_used: tuple[str, ...] = ()
    for check in checks:
        match check:
            case ArgumentsAreRead():
                for index, reading in enumerate(request.readings):
                    if reading.unreadable or not reading.resources:
                        return Refusal(check, reading.unreadable, index)
            case HoldsScopes():
                group = nearest(required_scopes(check, request), request.scopes)
                if not request.scopes.issuperset(group):
                    return Refusal(check)
                scopes_used += group
            case EntitiesExist():
                for index, reading in enumerate(request.readings):
                    if reading.lacking:
                        return Refusal(check, reading=index)
            case PoliciesAllow():
                if isinstance(answer := ask_policies(check, request, evaluate), Refusal):
                    return answer
                permits = answer
                if _may_use_a_confirmed_or_limited_scope(check, request):
                    scopes_used += scopes_needed(check, request, scopes_used, evaluate)
            case HoldsConnectScopes():
                if not request.scopes.issuperset(check.scopes):
                    return Refusal(check)
                scopes_used += check.scopes
            case WithinBounds():
                value, follow = request.arguments.get(check.bind.argument), request.real_paths.get
                if why := outside_bounds(request.caller, request.client, check.bind, value, follow):
                    return Refusal(check, why)
            case IsConfirmed():
                is_asked_for = check.always or not check.scopes.isdisjoint(scopes_used)
                if is_asked_for and not request.confirmed:
                    return Refusal(check, response=Response(True, permits))
            case IsSomeoneElse():
                if request.requester in (None, request.caller.subject):
                    return Refusal(check)
            case NeverAllowed():
                return Refusal(check, check.fault)
            case _:
                assert_never(check)
    return Passed(permits, scopes_used)


def required_scopes(check: HoldsScopes, request: Request) -> ScopeGroups:
    """The scopes that the config asks for, combined with those that the arguments need."""
    derived = request.derived_scopes
    return combine(check.groups, derived) if derived else check.groups


def ask_policies(
    check: PoliciesAllow, request: Request, evaluate: Evaluator
) -> tuple[Policy, ...] | Refusal:
    """Put each resource of each reading to the policies, and refuse at the first denial.

    If all are allowed, the result is the permit policies that apply in the first reading.
    """
    permits: dict[Policy, Policy] = {}
    context = request.standing
    for index, (policies, reading) in enumerate(
        zip(check.by_reading, request.readings, strict=True)
    ):
        responses = evaluate(policies.query(reading, context))
        for resource, response in zip(reading.resources, responses, strict=True):
            if not response.allowed:
                return Refusal(check, response.error, index, resource, response)
            for policy in response.policies if index == 0 else ():
                permits.setdefault(policy.as_written, policy)
    return tuple(permits.values())


def scopes_needed(
    check: PoliciesAllow, request: Request, given: tuple[str, ...], evaluate: Evaluator
) -> tuple[str, ...]:
    """The scopes of an allowed request, beyond those `given`, that the policies insist on."""
    caller, config = request.caller, check.by_reading[0].settings.scopes

    def in_force(*scopes: str) -> frozenset[str]:
        return config.in_force(scopes, request.client, bound=bool(caller.resources))

    needed = [
        scope
        for scope in named_scopes(check, request)
        if scope in request.scopes and scope not in given
    ]
    # Give up the scopes that the token lacks before those that it has, and broad before narrow.
    for scope in sorted(needed, key=lambda scope: (scope in caller.scopes, -len(in_force(scope)))):
        rest = [other for other in needed if other != scope]
        with_fewer = request._replace(scopes=in_force(*given, *rest))
        if not isinstance(ask_policies(check, with_fewer, evaluate), Refusal):
            needed = rest
    return tuple(needed)


def named_scopes(check: PoliciesAllow, request: Request) -> list[str]:
    """The scopes that this caller's policies look for.

    If a policy takes a scope's name from data, every scope that the caller holds is among them.
    """
    pairs = zip(check.by_reading, request.readings, strict=True)
    slices = [policies.slice_for(reading.user) for policies, reading in pairs]
    named = [scope for sliced in slices for scope in sliced.scopes]
    if any(sliced.computes_scopes for sliced in slices):
        named += sorted(request.scopes)
    return list(dict.fromkeys(named))


def _may_use_a_confirmed_or_limited_scope(check: PoliciesAllow, request: Request) -> bool:
    """Whether the policies look for a held scope whose use is confirmed or counted."""
    held = request.scopes & check.by_reading[0].settings.scopes.confirmed_or_limited
    return bool(held) and not held.isdisjoint(named_scopes(check, request))
