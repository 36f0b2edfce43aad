"""Gathering the facts of one call into the Request that the core judges."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

from relayauth.access.decision import Evidence
from relayauth.access.loaded_call import LoadedCall
from relayauth.access.principal import Principal
from relayauth.access.reading import CallArguments, ReadArguments, read_arguments
from relayauth.config.model import Bind
from relayauth.core.bounds import outside_bounds
from relayauth.core.request import Reading, Request
from relayauth.core.unknowns import NO_OPEN_TESTS
from relayauth.core.values import Entity, UnfitError
from relayauth.policy.action import Action
from relayauth.policy.cedar.shapes import project
from relayauth.policy.plans.entities import Entities


class GatheredReading:
    """One reading of a call, with all that is needed to explain a decision on it afterwards."""

    __slots__ = ("action", "arguments", "loaded", "needs", "unreadable", "user")

    def __init__(
        self,
        principal: Principal,
        action: Action,
        values: Mapping[str, Any],
        now: float,
        entities: Entities,
    ) -> None:
        self.action = action
        self.user = principal.user_for(action)
        self.needs = action.needs(action.covering.slice_for(self.user))
        self.arguments = ReadArguments([principal.engine.server], [], {}, {})
        self.loaded: LoadedCall | None = None
        self.unreadable = action.fault
        if self.unreadable:
            return
        try:
            self.arguments = read_arguments(
                action, self.needs, values, principal.engine.server, now
            )
        except UnfitError as error:
            self.unreadable = str(error)
            return
        if self.needs.loads_entities:
            self.loaded = LoadedCall(principal, action, self.needs, self.arguments, entities)

    def for_the_core(self) -> Reading:
        resources, context = self.arguments.resources, self.arguments.context
        if (loaded := self.loaded) is None:
            open_tests = dict.fromkeys(resources, NO_OPEN_TESTS)
            return Reading(self.user, open_tests, context, {}, unreadable=self.unreadable)
        open_tests = {resource: loaded.open_tests(resource) for resource in resources}
        return Reading(self.user, open_tests, context, loaded.read.for_cedar(), loaded.lacking)


class GatheredCall:
    """Load what `wanted` gives until it gives no more. Then `request` has every fact."""

    __slots__ = (
        "_is_in_bounds",
        "_real_paths",
        "action",
        "arguments",
        "principal",
        "readings",
        "values",
    )

    def __init__(
        self,
        principal: Principal,
        action: Action,
        arguments: CallArguments,
        values: Mapping[str, Any],
        now: float,
        entities: Entities,
    ) -> None:
        """`values` are the parts of the arguments that `arguments_read` names."""
        self.principal = principal
        self.action = action
        self.arguments = arguments
        self.values = values
        self.readings = [
            GatheredReading(principal, reading, values, now, entities)
            for reading in action.readings
        ]
        self._real_paths: dict[str, str] = {}
        self._is_in_bounds = all(map(self._follow_links, action.declared.bind))

    @property
    def loads_entities(self) -> bool:
        return any(reading.loaded for reading in self.readings)

    @property
    def gives_cedar_much(self) -> bool:
        """Whether a policy uses a long entitlement whole, so that Cedar must parse all of it."""
        principal, read_whole = self.principal, self.readings[0].needs.sliced.read_whole
        return principal.is_large and not read_whole.isdisjoint(principal.caller.entitlements)

    def wanted(self) -> Iterator[Entity]:
        """The entities that are still to be loaded. None is for a call that is refused anyway."""
        if self._is_in_bounds and not any(reading.unreadable for reading in self.readings):
            for reading in self.readings:
                if reading.loaded:
                    yield from reading.loaded.wanted()

    def request(self) -> Request:
        principal, arguments = self.principal, self.arguments
        return Request(
            principal.caller,
            principal.client,
            tuple([reading.for_the_core() for reading in self.readings]),
            principal.caller.scopes,
            arguments.confirmed,
            arguments.derived_scopes if principal.engine.has_gates else (),
            self.values,
            self._real_paths,
        )

    def evidence(
        self,
        index: int = 0,
        resource: Entity | None = None,
        error: str | None = None,
        *,
        is_loaded: bool = True,
    ) -> Evidence:
        """For the audit log. `index` and `resource` say where a refusal was, if there was one."""
        reading = self.readings[index]
        inputs = project(dict(self.values), reading.needs.logged)
        # Null too, so that a replay can tell an argument that was missing from one not logged.
        for name in reading.needs.declared:
            inputs.setdefault(name, None)
        resource, errors = resource or reading.arguments.resources[0], (error,) if error else ()
        if not (is_loaded and reading.loaded):
            return Evidence(resource, inputs, {}, errors)
        doubts = (*errors, *reading.loaded.doubts())
        return Evidence(resource, inputs, reading.loaded.values_read(), doubts)

    def _follow_links(self, bind: Bind) -> bool:
        """A trial of the core's check shows which paths that check will ask about."""

        def real_path(path: str) -> str:
            if path not in self._real_paths:
                self._real_paths[path] = os.path.realpath(path)
            return self._real_paths[path]

        caller, value = self.principal.caller, self.values.get(bind.argument)
        return outside_bounds(caller, self.principal.client, bind, value, real_path) is None
