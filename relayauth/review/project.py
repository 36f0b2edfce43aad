"""What a configuration would serve, and the four layers of `access` asked of it offline."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from relayauth.access import layers
from relayauth.access.decision import Decision
from relayauth.access.history.call_history import CallHistory
from relayauth.access.history.recalled import Recalled, history_from_json
from relayauth.access.loader import Loader, nested_types, with_ancestors
from relayauth.access.principal import Principal
from relayauth.access.reading import JsonArguments
from relayauth.access.row_tests import RowTest, unknown_in
from relayauth.access.row_walk import Spot
from relayauth.access.rows import Filtered, RowFilter, all_rows
from relayauth.caller import Caller
from relayauth.config.approvals import APPROVE
from relayauth.config.model import RESOURCE_ARGUMENT, Rows
from relayauth.config.settings import Settings
from relayauth.core.values import UnfitError
from relayauth.errors import RelayAuthError, did_you_mean
from relayauth.policy.action import Action
from relayauth.policy.engine import Engine
from relayauth.policy.operation import Operation
from relayauth.policy.plans.entities import Fetch, Found
from relayauth.policy.results.attributes import read_rows
from relayauth.policy.results.layout import Layout
from relayauth.review.callers import moment
from relayauth.review.entities import Given, fetch_from
from relayauth.review.memory import MemoryWindows

SOMEONE_ELSE = "someone-else"
NOT_LET_IN = Decision("rejected", message="the tenant or the client is not let in")

Facts = Mapping[str, object]
"""Values that are only compared, each under the name by which a report calls it."""


class InvalidArgumentsError(RelayAuthError):
    """The tool would refuse these arguments before any policy is asked."""


@dataclass(frozen=True, eq=False)
class Project:
    """What one configuration would serve: its engine, its operations, and how they validate."""

    engine: Engine
    operations: Mapping[str, Operation]
    """The operations by action. Where an action has several versions, this is the highest."""
    schemas: Mapping[str, Mapping[str, Any]]
    """Each action's JSON Schema, which has the ranges and choices that Cedar's types lack."""
    validate: Callable[[str, Mapping[str, Any]], Awaitable[JsonArguments]]
    """A function that runs an action's own validation, and never the tool. It raises
    InvalidArgumentsError."""
    variants: Mapping[tuple[str, str], Operation] = field(default_factory=dict)
    """All operations, by action and a label: one action may have several versions and addresses."""
    unlisted: Sequence[str] = ()
    """Why `operations` lacks some that would be served."""
    unpinned: Container[str] = ()
    """The actions whose schemas another server may change after a review."""
    disabled: Container[str] = ()
    """The actions that the server has disabled. Its code may enable them while it runs."""
    forwarding: Container[str] = ()
    """The tools whose `transform_fn` can pass on other values than the caller's."""
    checks_scopes: bool = False
    """Whether the server has checks of FastMCP's, which no term stands for."""
    served: Mapping[tuple[str, str], Facts] = field(default_factory=dict)
    """For each of the `variants`, the facts that the solver has no term for."""
    manifest: Facts = field(default_factory=dict)
    """The facts that the solver has no term for, of the server as a whole and of the files that its
    sources read."""
    uses_row_conditions: bool = False
    """Whether the server's code may put `row:view` to work on a type that is in no tool's
    `rows`."""
    label: str = ""
    """The label of the project's only variant, if the project was made by `at`."""

    @property
    def settings(self) -> Settings:
        return self.engine.settings

    @cached_property
    def actions(self) -> dict[str, Action]:
        """Each Action with every tenant's policies, for describing it.

        A caller is judged by `action_for`.
        """
        operations = sorted(self.operations.items())
        return {name: self.engine.actions(operation).described for name, operation in operations}

    def action_for(self, tenant: str | None, name: str) -> Action:
        return self.engine.actions(self.operations[name]).of(tenant)

    @cached_property
    def entity_types(self) -> dict[str, object]:
        """The entity types, as far as they bear on a decision. Where a source is does not."""
        types, loadable = self.settings.entities.items(), self.settings.loadable
        return {
            n: (entity.attributes, entity.parents, entity.guarded, n in loadable)
            for n, entity in types
        }

    @cached_property
    def without_gates(self) -> "Project":
        """The project as it judges a subject with no token, who is asked about over AuthZEN."""
        return replace(self, engine=self.engine.without_gates)

    @property
    def unseen(self) -> Sequence[str]:
        """Why the project may serve tools that a review does not know."""
        unpinned = (name for name, upstream in self.settings.upstreams.items() if not upstream.pin)
        return self.unlisted or [f'the upstream "{name}" has no `pin`' for name in unpinned]

    def lacks(self, name: str) -> str:
        what = "tool or action" if self.settings.actions else "tool"
        return f'the server has no {what} "{name}"{did_you_mean(name, self.operations)}'

    def recalled(self, given: Mapping[str, object]) -> Recalled:
        """Read the values of histories that a user has given as JSON. Raises UnfitError."""
        declared = self.settings.history
        for name in given.keys() - declared.keys():
            raise UnfitError(f'there is no history "{name}"{did_you_mean(name, declared)}')
        return history_from_json(self.engine.histories.shape, given)

    def at(self, variant: Operation, label: str) -> "Project":
        """The project with just that variant of one action.

        The variant's limits and validation are not at hand.
        """

        async def refuse(name: str, arguments: Mapping[str, Any]) -> JsonArguments:
            raise InvalidArgumentsError(label)

        operations = {variant.action: variant}
        return Project(self.engine, operations, {}, refuse, forwarding=self.forwarding, label=label)


@dataclass(frozen=True, slots=True)
class Simulation:
    """A caller, with all that an answer rests on beside what they ask."""

    project: Project
    principal: Principal
    fetch: Fetch
    now: float
    confirmed: bool = False
    history: Recalled = field(default_factory=dict)
    """The values of the histories that are given. Any other history is as if nothing had happened
    before."""
    approvals: int = 0
    requester: str = SOMEONE_ELSE
    """The subject whose call it is, if an `approve:` action is asked about."""

    @property
    def unknown(self) -> list[str]:
        """A line for a report, if the engine assumes the worst of something about this caller."""
        names = ", ".join(sorted(self.principal.user.unknowns))
        effect = "each test of what could not be read goes against the caller"
        return [f"unknown: {names}; {effect}"] if names else []

    def action(self, name: str) -> Action:
        return self.principal.action(self.project.operations[name])

    def call_history(self, store: MemoryWindows, sign_in: str = "a sign-in") -> CallHistory:
        """The CallHistory for a call that is one of a sequence.

        A subject with no token can only be asked about, so nothing is recorded for one.
        """
        if not self.project.engine.has_gates:
            return CallHistory(store, None, "asks", self.history)
        return CallHistory(store, sign_in, "simulates", self.history)

    def call(
        self,
        name: str,
        arguments: Mapping[str, Any] | JsonArguments,
        history: CallHistory | None = None,
    ) -> Decision:
        """Decide on a call of the named action.

        JsonArguments are taken as they are; others go through the tool's validation.
        """
        project, history = self.project, history or self.call_history(MemoryWindows())
        raw = arguments.raw if isinstance(arguments, JsonArguments) else arguments

        async def validate() -> JsonArguments:
            given = arguments
            if not isinstance(given, JsonArguments):
                is_an_answer = project.operations[name].is_approval
                given = await project.validate(
                    name.removeprefix(APPROVE) if is_an_answer else name, given
                )
            return replace(
                given, confirmed=self.confirmed, approvals=self.approvals, requester=self.requester
            )

        async def fetch(entity: str, ids: list[str], fresh: bool) -> Found:
            found = await self.fetch(entity, ids, fresh)
            if entity not in project.settings.described:
                return found
            # Whoever asks can describe the resource, and nothing else.
            is_its_type = entity == project.actions[name].resource_type
            own = raw.get(RESOURCE_ARGUMENT) if is_its_type else None
            return {id_: row if id_ == own else {} for id_, row in found.items()}

        operation, loader = project.operations.get(name), Loader(project.settings, fetch)
        try:
            answer = asyncio.run(
                layers.call(self.principal, operation, validate, self.now, loader, history=history)
            )
        except InvalidArgumentsError as error:
            return Decision("invalid", message=str(error))
        return answer[0]

    def result(self, action: Action, value: Any, layout: Layout) -> Filtered:
        loader = Loader(self.project.settings, self.fetch)
        return asyncio.run(layers.result(self.principal, action, value, layout, self.now, loader))

    def loaded_rows(
        self, places: Sequence[Rows], value: Any, layout: Layout
    ) -> Iterator[tuple[Spot, list[Any]]]:
        """The objects in a result, forbidden or not, with the attributes that policies get."""
        loader = Loader(self.project.settings, self.fetch)
        judge = RowFilter(self.principal, places, self.now, layout, loader.entities)
        asyncio.run(loader.load(lambda: judge.wanted(value)))
        for spot, given in all_rows(self.principal, places, layout, value):
            rows, declared = (
                [row for row in given if isinstance(row, dict)],
                self.project.settings.entities[spot.entity],
            )
            is_loaded = any(place.load and place.entity == spot.entity for place in places)
            yield (
                spot,
                judge.read(rows, spot) if is_loaded else read_rows(declared, spot.layout, rows),
            )

    def record(self, history: CallHistory, action: Action, given: Filtered) -> None:
        """Record a call of a sequence that has run, and whose tool did not fail."""
        if given.withheld:
            asyncio.run(history.record_withheld(self.principal, is_denied=True))
            return
        loader, value, rows = Loader(self.project.settings, self.fetch), given.value, given.rows
        asyncio.run(history.record_success(self.principal, action, value, rows, self.now, loader))

    def row(self, entity: str, row: dict[str, Any], field: str | None) -> Decision:
        """Cedar's own answer, with the policies behind it, for a row that fits its declaration."""
        if field is not None and field not in self.project.settings.entities[entity].guarded:
            return Decision("allow", message="the field is not guarded")
        loader = Loader(self.project.settings, self.fetch)
        test = RowTest(self.principal, entity, field, unknown_in(row), self.now, loader.entities)
        (row,) = test.spelt([row])
        if test.loads_entities:
            asyncio.run(loader.load(lambda: test.wanted([row])))
        response = test.ask_cedar(row)
        why = response.error or "; ".join(test.doubts(row))
        return Decision("allow" if response.allowed else "deny", response.policies, message=why)


def simulate(
    project: Project,
    caller: Caller,
    *given: Given,
    has_token: bool = True,
    at: str | None = None,
    confirmed: bool = False,
    history: Recalled | None = None,
) -> Simulation:
    """Make the Simulation of a caller, with the groups and roles that the caller's own are in.

    `given` stands in for the sources.
    """
    project = project if has_token else project.without_gates
    settings, tested = project.settings, project.engine.tested_memberships
    fetch = fetch_from(settings, caller.tenant, *given, spellings=project.engine.spellings)
    if nested_types(settings, tested):
        caller, _ = asyncio.run(with_ancestors(settings, tested, caller, Loader(settings, fetch)))
    now = moment(at) if at else time.time()
    return Simulation(
        project, Principal(project.engine, caller), fetch, now, confirmed, history or {}
    )
