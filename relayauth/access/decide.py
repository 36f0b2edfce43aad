"""The checks of one call: its resource, its bounds, its scopes and Cedar."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, combinations, islice
from typing import Any

from relayauth.access.binding import outside_bounds
from relayauth.access.decision import Decision, Outcome
from relayauth.access.principal import Principal, Response
from relayauth.errors import printable
from relayauth.policy.action import Action
from relayauth.policy.cedar.shapes import Reads, Unknown, convert, project
from relayauth.policy.cedar.values import Datetime, Entity, UnfitError, Value, to_id, to_json
from relayauth.policy.expression import Path, constants
from relayauth.policy.operation import ScopeGroups, combine, nearest
from relayauth.policy.plans.fold import Facts
from relayauth.policy.plans.plan import Plan

_MOST_SCOPE_SETS = 128


def arguments_read(principal: Principal, action: Action) -> Reads | None:
    """The parts of the arguments that a decision depends on; None for all of them."""
    reads = principal.slice(action).inputs
    return None if reads is None else reads | dict.fromkeys(_declared_arguments(action))


def _declared_arguments(action: Action) -> list[str]:
    declared = action.declared
    named = [declared.resource.argument] if declared.resource else []
    return named + [bind.argument for bind in declared.bind]


def denial_text(action: Action) -> str:
    operation = action.operation
    verb = (
        {"resource": "read", "prompt": "get"}.get(operation.kind, "execute") if operation else "use"
    )
    return f"Insufficient permissions to {verb} {operation.name if operation else action.name}"


def decide(
    principal: Principal,
    action: Action,
    arguments: Mapping[str, Any],
    *,
    now: float,
    confirmed: bool = False,
    derived: ScopeGroups = (),
) -> Decision:
    """`derived` are the scopes that these very arguments need.

    `layers.decide_call` remembers the answer. If it can change for the same caller, policies and
    arguments, add that case to `may_change` there.
    """
    request = _CedarRequest(principal, action, arguments, now)
    if denial := request.read_arguments() or request.check_bounds():
        return denial
    gate = combine(action.gate, derived) if derived else action.gate
    held = principal.caller.scopes
    group = nearest(gate, held)
    if held.issuperset(group):
        response = request.ask(held, confirmed)
        if response.allowed:
            return request.allow(response, group, confirmed)
        if response.error:
            return request.deny(denial_text(action), response)
    return request.what_it_would_take(gate, confirmed)


class _CedarRequest:
    """One call, to be put to Cedar with various scopes, confirmed and not."""

    def __init__(
        self, principal: Principal, action: Action, arguments: Mapping[str, Any], now: float
    ) -> None:
        self._principal = principal
        self._action = action
        self._arguments = arguments
        self._now = now
        self._slice = principal.slice(action)
        self._scopes = principal.engine.settings.scopes
        self._held = principal.caller.scopes
        self._resource = principal.engine.server
        self._read = project(dict(arguments), self._slice.inputs)
        self._inputs = self._read | {
            name: arguments.get(name) for name in _declared_arguments(action)
        }
        self._known: dict[str, Value] = {}

    def read_arguments(self) -> Decision | None:
        """Work out the resource and the context, or say why there can be none."""
        action = self._action
        if action.fault or action.operation is None:
            return self.deny(denial_text(action), Response(False, (), action.fault))
        try:
            if named := action.declared.resource:
                self._resource = _named_entity(named.entity, named.argument, self._arguments)
            if "input" in self._slice.context:
                self._known["input"] = convert(
                    self._read, action.operation.input, self._slice.inputs
                )
        except UnfitError as error:
            return self.deny(f"{denial_text(action)}: {error}")
        if "now" in self._slice.context:
            self._known["now"] = Datetime(int(self._now * 1000))
        return None

    def check_bounds(self) -> Decision | None:
        action, principal = self._action, self._principal
        for bind in action.declared.bind:
            value = self._arguments.get(bind.argument)
            if why := outside_bounds(principal.caller, principal.client, bind, value):
                return self.deny(f'{denial_text(action)}: the argument "{bind.argument}" {why}')
        return None

    def ask(self, scopes: frozenset[str], confirmed: bool) -> Response:
        context = {name: to_json(value) for name, value in self._known.items()}
        if "scopes" in self._slice.context:
            context["scopes"] = list(scopes)
        if "confirmed" in self._slice.context:
            context["confirmed"] = confirmed
        return self._principal.ask(self._action, self._resource, context)

    def deny(self, message: str, response: Response | None = None) -> Decision:
        response = response or Response(False, ())
        return self._decision("deny", response, message=message, detail=response.error)

    def allow(self, response: Response, group: tuple[str, ...], confirmed: bool) -> Decision:
        """Allow, unless the config asks for a confirmation that the policies did not."""
        catalog, used = self._scopes.catalog, group
        special = (catalog.get(name) for name in self._slice.scopes if name in self._held)
        if any(entry and (entry.confirm or entry.session_limit) for entry in special):
            used = self._needed(group, self._held, confirmed)
        used = self._scopes.connect + used
        if not confirmed and (
            self._action.declared.confirm or any(s in catalog and catalog[s].confirm for s in used)
        ):
            return self._decision("confirm", response)
        return self._decision("allow", response, scopes_used=used)

    def what_it_would_take(self, gate: ScopeGroups, confirmed: bool) -> Decision:
        """For a call that is not allowed as it is: a challenge, a confirmation, or a denial."""
        as_it_is = self.ask(self._held, confirmed)
        facts: dict[Path, Value] = {("resource",): self._resource}
        on_resource = self._principal.plan(self._action).given(Facts(values=facts))
        facts = {("context", name): value for name, value in self._known.items()}
        plan = on_resource.given(Facts(values=facts))
        left_open = {value for one in plan.residuals for value in constants(one.condition)}
        candidates = [s for s in self._slice.scopes if s in left_open and s not in self._held]
        candidates = [scope for scope in candidates if self._obtainable(scope)]
        groups = tuple(g for g in gate if all(map(self._obtainable, g)))
        if groups and plan.possible():
            group = nearest(groups, self._held)
            for with_confirmation in (True,) if confirmed else (False, True):
                for extra in self._cheapest_first(candidates):
                    scopes = self._with((*group, *extra))
                    if not self.ask(scopes, with_confirmation).allowed:
                        continue
                    if scopes == self._held:
                        return self._decision("confirm", as_it_is)
                    needed = self._needed(group, scopes, with_confirmation)
                    return self._decision("challenge", as_it_is, scopes=needed)
        return self._why_not(on_resource, gate, self.ask(self._with(candidates), True), as_it_is)

    def _why_not(
        self, on_resource: Plan, gate: ScopeGroups, at_best: Response, as_it_is: Response
    ) -> Decision:
        """The reason that would still stand with every scope and a confirmation."""
        response = as_it_is if at_best.allowed else at_best
        response = Response(False, () if response.allowed else response.policies, response.error)
        reason = next(
            (one.reason for one in response.policies if one.reason and not one.permits), None
        )
        if self._action.declared.resource and (
            not on_resource.satisfiable(on_resource.permitted)
            or not (reason or on_resource.possible())
        ):
            kind = re.sub(r"(?<=[a-z0-9])(?=[A-Z])|_", " ", self._resource.type).lower()
            name = printable(self._resource.id[:200])
            return self.deny(f"You do not have entitlements for {kind} {name}", response)
        if reason and not response.error:
            return self.deny(reason, response)
        wanted = [*nearest(gate, self._held), *self._slice.scopes]
        unusable = [
            s for s in wanted if s in self._scopes.resource_required and s not in self._held
        ]
        if (
            unusable
            and not self._principal.caller.resources
            and self.ask(self._with(wanted) | set(wanted), True).allowed
        ):
            why = f"the scope {unusable[0]} counts only in a token that is bound to a resource"
            return self.deny(f"{denial_text(self._action)}: {why}", response)
        return self.deny(denial_text(self._action), response)

    def _obtainable(self, scope: str) -> bool:
        return scope in self._with((scope,))

    def _with(self, more: Sequence[str]) -> frozenset[str]:
        """The scopes that would be in force if the token had these too."""
        return self._held | self._in_force(more)

    def _in_force(self, scopes: Sequence[str]) -> frozenset[str]:
        bound = bool(self._principal.caller.resources)
        return self._scopes.in_force(scopes, self._principal.client, bound=bound)

    def _cheapest_first(self, candidates: list[str]) -> Iterator[Sequence[str]]:
        """Small sets before large, narrow before broad. After 128 sets, all of them at once."""
        narrow_first = sorted(candidates, key=lambda scope: len(self._in_force((scope,))))
        sets = (combinations(narrow_first, size) for size in range(len(candidates)))
        return chain(islice(chain.from_iterable(sets), _MOST_SCOPE_SETS), [narrow_first])

    def _needed(
        self, group: tuple[str, ...], scopes: frozenset[str], confirmed: bool
    ) -> tuple[str, ...]:
        """The group, and those of `scopes` that the policies cannot do without."""
        given = (*self._scopes.connect, *group)
        asked = [s for s in self._slice.scopes if s in scopes and s not in given]
        # Give up the scopes that the token lacks before those it has, and broad before narrow.
        for scope in sorted(asked, key=lambda s: (s in self._held, -len(self._in_force((s,))))):
            rest = [other for other in asked if other != scope]
            if self.ask(self._in_force((*given, *rest)), confirmed).allowed:
                asked = rest
        return (*group, *asked)

    def _decision(self, outcome: Outcome, response: Response, **more: Any) -> Decision:
        return Decision(
            outcome, response.policies, resource=self._resource, inputs=self._inputs, **more
        )


def _named_entity(type_: str, argument: str, arguments: Mapping[str, Any]) -> Entity:
    try:
        if isinstance(unknown := arguments.get(argument), Unknown):
            raise UnfitError(unknown.why)
        if arguments.get(argument) in (None, ""):
            raise UnfitError("is empty or missing")
        return Entity(type_, to_id(arguments[argument]))
    except UnfitError as error:
        raise UnfitError(f'the argument "{argument}" {error}') from None
