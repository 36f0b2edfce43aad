"""Gathering the facts of one call into the Request that the core judges."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import chain
from types import MappingProxyType
from typing import Any

from relayauth.access.decision import Evidence
from relayauth.access.history.recalled import Recalled, doubts_about, history_as_json, with_history
from relayauth.access.loaded_call import LoadedCall
from relayauth.access.loader import FEW
from relayauth.access.offload import is_large
from relayauth.access.principal import Principal
from relayauth.access.reading import CallArguments, ReadArguments, read_arguments, refuse_bare_users
from relayauth.config.model import Bind
from relayauth.core.bounds import outside_bounds
from relayauth.core.request import Reading, Request
from relayauth.core.unknowns import NO_OPEN_TESTS
from relayauth.core.values import Entity, UnfitError
from relayauth.policy.action import Action
from relayauth.policy.cedar.shapes import project
from relayauth.policy.history.effects import NO_EFFECTS
from relayauth.policy.needs import merged, with_path
from relayauth.policy.plans.entities import Entities

_NOTHING: Mapping[str, Any] = MappingProxyType({})


class GatheredReading:
    """One reading of a call, with all that is needed to explain a decision on it afterwards."""

    __slots__ = ("action", "arguments", "loaded", "needs", "unreadable", "user")

    def __init__(self, principal: Principal, action: Action) -> None:
        self.action = action
        self.user = principal.user_for(action)
        self.needs = action.needs_of(self.user)
        self.loaded: LoadedCall | None = None
        self.unreadable: str | None = None

    def read(
        self,
        principal: Principal,
        values: Mapping[str, Any],
        now: float,
        entities: Entities,
        requester: str | None,
    ) -> None:
        action, server = self.action, principal.engine.server
        try:
            if action.fault:
                raise UnfitError(action.fault)
            self.arguments = read_arguments(principal, action, self.needs, values, now)
            if requester is not None and action.is_approval:
                self.arguments.context["requester"] = requester
            if "User" in action.named_types:
                refuse_bare_users(self.arguments, self.needs, principal.bare_subjects)
        except UnfitError as error:
            self.arguments, self.unreadable = ReadArguments([server], [], {}, {}), str(error)
            return
        if self.needs.loads_entities:
            self.loaded = LoadedCall(principal, action, self.needs, self.arguments, entities)

    def for_the_core(self, recalled: Recalled) -> Reading:
        resources, context = self.arguments.resources, self.arguments.context
        if (loaded := self.loaded) is None:
            open_tests = dict.fromkeys(resources, NO_OPEN_TESTS)
            reading = Reading(self.user, open_tests, context, {}, unreadable=self.unreadable)
        else:
            open_tests = {resource: loaded.open_tests(resource) for resource in resources}
            entities, lacking = loaded.read.for_cedar(), loaded.lacking
            reading = Reading(self.user, open_tests, context, entities, lacking, self.unreadable)
        if self.needs.history_names:
            return with_history(reading, self.needs, self.action.spellings, recalled)
        return reading


class GatheredCall:
    """The facts of one call, while they are gathered for the core.

    Load the entities that `wanted` gives until it gives no more. Then `request` has every fact.
    """

    __slots__ = (
        "_is_in_bounds", "_real_paths", "action", "arguments", "concerns_history", "conditions",
        "history_names", "is_large", "loads_entities", "principal", "readings", "recalled",
        "values",
    )  # fmt: skip

    def __init__(
        self,
        principal: Principal,
        action: Action,
        arguments: CallArguments,
        now: float,
        entities: Entities,
    ) -> None:
        self.principal = principal
        self.action = action
        self.arguments = arguments
        self.readings = [GatheredReading(principal, reading) for reading in action.readings]
        judged = [reading.needs.judged for reading in self.readings]
        self.recalled: Recalled = _NOTHING
        """The values of the histories. Each one that is not here is unknown."""
        self.history_names: Sequence[str] = ()
        self.conditions: Mapping[str, list[GatheredReading]] = _NOTHING
        """The readings of each history's `when` condition, by the name of the history."""
        if action.effects is not NO_EFFECTS:
            self._gather_for_history()
            judged.append(action.effects.reads)
        if action.declared.audit:
            judged.append(self.readings[0].needs.audited)
        self.concerns_history = action.effects is not NO_EFFECTS
        self.values = arguments.values(reduce(merged, judged))
        self.loads_entities = False
        for reading in self._all_readings():
            reading.read(principal, self.values, now, entities, arguments.requester)
            self.loads_entities |= reading.loaded is not None
        self._real_paths: dict[str, str] = {}
        self._is_in_bounds = all(map(self._follow_links, action.declared.bind))
        if self.loads_entities:
            has_many_values = is_large(self.values, FEW)
        else:
            has_many_values = arguments.is_large and is_large(self.values)
        self.is_large = has_many_values or self._gives_cedar_much()
        """Whether work on this call would hold up other requests, and so belongs in a thread."""

    def wanted(self) -> Iterator[Entity]:
        """The entities that are still to be loaded. A call that is refused anyway wants none."""
        if self._is_in_bounds and not any(reading.unreadable for reading in self.readings):
            for reading in self._all_readings():
                if reading.loaded:
                    yield from reading.loaded.wanted()

    def refuse(self, why: str) -> None:
        """Have the core refuse the call for its arguments. The caller is told why."""
        self.readings[0].unreadable = self.readings[0].unreadable or why

    def request(self) -> Request:
        principal, arguments = self.principal, self.arguments
        return Request(
            principal.caller,
            principal.client,
            tuple([reading.for_the_core(self.recalled) for reading in self.readings]),
            principal.caller.scopes,
            arguments.confirmed,
            arguments.derived_scopes if principal.engine.has_gates else (),
            self.values,
            self._real_paths,
            arguments.approvals if self.action.settings.approvals else None,
            arguments.requester,
        )

    def evidence(
        self,
        index: int = 0,
        resource: Entity | None = None,
        error: str | None = None,
        *,
        is_loaded: bool = True,
    ) -> Evidence:
        """What the decision on this call rested on, for the audit log.

        If the call was refused, `index` and `resource` say in which reading and for which resource.
        """
        reading = self.readings[index]
        logged, history = reading.needs.logged, _NOTHING
        errors: tuple[str, ...] = (error,) if error else ()
        if self.concerns_history:
            for argument in self.action.effects.arguments.values():
                logged = with_path(logged, argument.path, None)
            history = history_as_json(self.history_names, self.recalled)
            errors += tuple(doubts_about(self.history_names, self.recalled))
        inputs = project(dict(self.values), logged)
        # Null too, so that a replay can tell an argument that was missing from one not logged.
        for name in reading.needs.declared:
            inputs.setdefault(name, None)
        resource = resource or reading.arguments.resources[0]
        if not (is_loaded and reading.loaded):
            return Evidence(resource, inputs, {}, errors, history)
        doubts = (*errors, *reading.loaded.doubts())
        return Evidence(resource, inputs, reading.loaded.values_read(), doubts, history)

    def _gather_for_history(self) -> None:
        names = (name for reading in self.readings for name in reading.needs.history_names)
        self.history_names = list(dict.fromkeys(names))
        self.conditions = {
            name: [GatheredReading(self.principal, reading) for reading in condition.readings]
            for name, (_, condition) in self.action.effects.counts_towards.items()
            if condition
        }

    def _all_readings(self) -> Iterable[GatheredReading]:
        return chain(self.readings, *self.conditions.values()) if self.conditions else self.readings

    def _gives_cedar_much(self) -> bool:
        """Whether a policy uses a long entitlement whole, so that Cedar must parse all of it."""
        principal, sliced = self.principal, self.readings[0].needs.sliced
        return principal.is_large and not sliced.read_whole.isdisjoint(
            principal.caller.entitlements
        )

    def _follow_links(self, bind: Bind) -> bool:
        """Whether a bound argument is within its bounds. The real path of each path in it is noted.

        This is a trial of the core's check, which shows the paths that the check will ask about.
        """

        def real_path(path: str) -> str:
            if path not in self._real_paths:
                self._real_paths[path] = os.path.realpath(path)
            return self._real_paths[path]

        caller, value = self.principal.caller, self.values.get(bind.argument)
        return outside_bounds(caller, self.principal.client, bind, value, real_path) is None
