"""The checks of one call: its resource, its bounds, its scopes and Cedar."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain, combinations, islice
from typing import Any

from relayauth.access.binding import outside_bounds
from relayauth.access.decision import Decision, Outcome
from relayauth.access.loaded_call import LoadedCall
from relayauth.access.naming import others_named, resources_named
from relayauth.access.principal import Principal, Response
from relayauth.access.reading import reading_of
from relayauth.config.limits import JUDGED_VALUES
from relayauth.core.expression import RESOURCE, Path, constants
from relayauth.core.values import Datetime, Entity, UnfitError, Value, to_json
from relayauth.errors import printable
from relayauth.policy.action import Action
from relayauth.policy.cedar.files import Policy
from relayauth.policy.cedar.shapes import (
    convert,
    project,
)
from relayauth.policy.operation import ScopeGroups, combine, nearest
from relayauth.policy.plans.entities import Entities, weight_of
from relayauth.policy.plans.fold import Facts
from relayauth.policy.plans.plan import Plan

_MOST_SCOPE_SETS = 128


def loads_entities(principal: Principal, action: Action) -> bool:
    loadable = principal.engine.settings.loadable
    return bool(
        loadable and loadable & (action.named_types | principal.slice(action).followed_types)
    )


def denial_text(action: Action) -> str:
    operation = action.operation
    verb = (
        {"resource": "read", "prompt": "get"}.get(operation.kind, "execute") if operation else "use"
    )
    return f"Insufficient permissions to {verb} {operation.name if operation else action.name}"


class CedarRequest:
    """One call, to be put to Cedar with various scopes, confirmed and not.

    Ask `wanted` while `entities` are being loaded, and `decide` once that is done.
    """

    def __init__(
        self,
        principal: Principal,
        action: Action,
        arguments: Mapping[str, Any],
        now: float,
        entities: Entities | None,
    ) -> None:
        self._principal = principal
        self._action = action
        self._arguments = arguments
        self._now = now
        self._entities = entities.spelt(action.spellings) if entities else None
        self._written: dict[Entity, str] = {}
        self._slice = principal.slice(action)
        self._reading = reading_of(self._slice, action)
        self._scopes = principal.engine.settings.scopes
        self._held = principal.caller.scopes
        self._resources = [principal.engine.server]
        self._resource = principal.engine.server
        """The first that the latest answer denied, else the first."""
        self._others: list[Entity] = []
        self._known: dict[str, Value] = {}
        self._loaded: LoadedCall | None = None
        self._has_read_arguments = False

    def wanted(self) -> Iterable[Entity]:
        """Those that `decide` needs, as far as the loaded ones show; none if it refuses anyway."""
        if self._loaded is None and (self.read_arguments() or self.check_bounds()):
            return ()
        return loaded.wanted() if (loaded := self._with_entities()) else ()

    def decide(self, confirmed: bool, derived: ScopeGroups) -> Decision:
        """`derived` are the scopes that these very arguments need.

        `layers.decide_call` remembers the answer. If it can change for the same caller, policies
        and arguments, add that case to `may_change` there.
        """
        if denial := self.read_arguments() or self.check_bounds():
            return denial
        gate = combine(self._action.gate, derived) if derived else self._action.gate
        group = nearest(gate, self._held)
        response = self.ask(self._held, confirmed)
        if self._held.issuperset(group):
            if response.allowed:
                return self.allow(response, group, confirmed)
            if response.error and self._entities is None:
                return self.deny(denial_text(self._action), response)
        return self.what_it_would_take(gate, confirmed, response)

    def read_arguments(self) -> Decision | None:
        """Work out the resources and the context, or say why there can be none."""
        if self._has_read_arguments:
            return None
        action = self._action
        if action.fault or action.operation is None:
            return self.deny(denial_text(action), Response(False, (), action.fault))
        try:
            settings, given = self._principal.engine.settings, self._arguments
            spelt = action.kinds.spelt(given) if action.kinds else given
            self._resources = self._spelt(resources_named(action, given)) or self._resources
            self._resource = self._resources[0]
            self._others = self._spelt(others_named(action, given, settings.loadable))
            if "hosts" in self._slice.context and settings.has_hosts:
                self._known["hosts"] = action.kinds.hosts(spelt)
            if "input" in self._slice.context:
                reads = self._reading.for_cedar
                read = project(dict(spelt), reads)
                if self._resources[1:] and weight_of(read) * len(self._resources) > JUDGED_VALUES:
                    raise UnfitError("it names too many resources for arguments of this size")
                self._known["input"] = convert(read, action.input, reads)
                if self._others:
                    self._known["input"] = action.spellings.value(None, self._known["input"])
        except UnfitError as error:
            return self.deny(f"{denial_text(action)}: {error}")
        if "now" in self._slice.context:
            self._known["now"] = Datetime(int(self._now * 1000))
        self._has_read_arguments = True
        return None

    def _spelt(self, named: list[Entity]) -> list[Entity]:
        """In their one spelling. A source is asked for each as it was given."""
        if not self._action.spellings.ids:
            return named
        spelt = {self._action.spellings.entity(entity): entity.id for entity in named}
        self._written |= spelt
        if self._entities:
            for entity, written in spelt.items():
                self._entities.note_written(*entity, written)
        return list(spelt)

    def _with_entities(self) -> LoadedCall | None:
        if self._loaded is None and self._entities is not None:
            self._loaded = LoadedCall(
                self._principal,
                self._action,
                self._resources,
                self._others,
                self._context,
                self._entities,
            )
        return self._loaded

    @property
    def _context(self) -> dict[Path, Value]:
        return {("context", name): value for name, value in self._known.items()}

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
        loaded, permits = self._with_entities(), dict[Policy, None]()
        for resource in self._resources:
            self._resource = resource
            if loaded:
                response = loaded.ask(self._resource, context)
            else:
                store = self._principal.store(self._action, [resource, *self._others])
                response = self._principal.ask(self._action, resource, context, store)
            if not response.allowed or len(self._resources) == 1:
                return response
            permits |= dict.fromkeys(response.policies)
        self._resource = self._resources[0]
        return Response(True, tuple(permits))

    def deny(self, message: str, response: Response | None = None) -> Decision:
        response = response or Response(False, ())
        return self._decision("deny", response, message=message, detail=response.error)

    def allow(self, response: Response, group: tuple[str, ...], confirmed: bool) -> Decision:
        """Allow, unless the config asks for a confirmation that the policies did not."""
        catalog, used = self._scopes.catalog, group
        named = self._held.intersection(self._slice.scopes, catalog)
        if named and any(catalog[name].confirm or catalog[name].session_limit for name in named):
            used = self._needed(group, self._held, confirmed)
        used = self._scopes.connect + used
        if not confirmed and (
            self._action.declared.confirm or any(s in catalog and catalog[s].confirm for s in used)
        ):
            return self._decision("confirm", response)
        return self._decision("allow", response, scopes_used=used)

    def what_it_would_take(
        self, gate: ScopeGroups, confirmed: bool, as_it_is: Response
    ) -> Decision:
        """For a call that is not allowed as it is: a challenge, a confirmation, or a denial."""
        if not as_it_is.allowed and self._slice.context.isdisjoint(("scopes", "confirmed")):
            return self._why_not(gate, as_it_is, as_it_is)  # Cedar would be asked the same again
        plans = [self._plan_for(resource) for resource in self._resources]
        residuals = (one for plan in plans for one in plan.residuals)
        left_open = {value for one in residuals for value in constants(one.condition)}
        candidates = [s for s in self._slice.scopes if s in left_open and s not in self._held]
        candidates = [scope for scope in candidates if self._obtainable(scope)]
        groups = tuple(g for g in gate if all(map(self._obtainable, g)))
        if groups and all(plan.possible() for plan in plans):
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
        return self._why_not(gate, self.ask(self._with(candidates), True), as_it_is)

    def _plan_for(self, resource: Entity) -> Plan:
        if self._loaded:
            return self._loaded.plan(resource)
        return self._on(resource).given(Facts(values=self._context))

    def _on(self, resource: Entity) -> Plan:
        return self._plan.given(Facts(values={RESOURCE.path: resource}))

    @cached_property
    def _plan(self) -> Plan:
        return self._principal.plan(self._action)

    def _why_not(self, gate: ScopeGroups, at_best: Response, as_it_is: Response) -> Decision:
        """The reason that would still stand with every scope and a confirmation."""
        response = as_it_is if at_best.allowed else at_best
        response = Response(False, () if response.allowed else response.policies, response.error)
        on_resource, loaded = self._on(self._resource), self._loaded
        forbids = [one for one in response.policies if not one.permits and not response.error]
        is_hopeless = not on_resource.possible()
        if loaded:
            forbids = loaded.may_be_told(self._resource, forbids, self._with(self._slice.scopes))
            is_hopeless |= loaded.is_about_the_resource and not at_best.allowed
        reason = next((one.reason for one in forbids if one.reason), None)
        if self._action.declared.resource and (
            not on_resource.satisfiable(on_resource.permitted) or (is_hopeless and not reason)
        ):
            kind = re.sub(r"(?<=[a-z0-9])(?=[A-Z])|_", " ", self._resource.type).lower()
            name = printable(self._written.get(self._resource, self._resource.id)[:200])
            return self.deny(f"You do not have entitlements for {kind} {name}", response)
        if reason:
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
        doubts = [more["detail"]] if more.get("detail") else []
        inputs = project(dict(self._arguments), self._reading.logged)
        # Null too, so that a replay can tell an argument that was missing from one not logged.
        for name in self._reading.declared:
            inputs.setdefault(name, None)
        if loaded := self._loaded:
            doubts += loaded.doubts()
            more["entities"] = loaded.values_read()
            if outcome == "deny":
                more["detail"] = "; ".join([*loaded.absent(self._resource), *doubts]) or None
        return Decision(
            outcome,
            response.policies,
            resource=self._resource,
            inputs=inputs,
            doubts=tuple(doubts),
            **more,
        )
