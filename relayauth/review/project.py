"""What a configuration would serve, and the four layers of `access` asked of it offline."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from relayauth.access import layers
from relayauth.access.decision import Decision
from relayauth.access.layers import JsonArguments
from relayauth.access.loader import Loader, nested_types, with_ancestors
from relayauth.access.principal import Principal
from relayauth.access.row_tests import RowTest, unknown_in
from relayauth.access.rows import Filtered
from relayauth.caller import Caller
from relayauth.config.model import RESOURCE_ARGUMENT
from relayauth.config.settings import Settings
from relayauth.errors import RelayAuthError, did_you_mean
from relayauth.policy.action import Action
from relayauth.policy.engine import Engine
from relayauth.policy.operation import Operation
from relayauth.policy.plans.entities import Fetch, Found
from relayauth.policy.plans.worst_case import unknowns_of
from relayauth.policy.results.layout import Layout
from relayauth.review.callers import moment
from relayauth.review.entities import Given, fetch_from, nothing

NOT_LET_IN = Decision("rejected", message="the tenant or the client is not let in")


class InvalidArgumentsError(RelayAuthError):
    """The tool would refuse these arguments before any policy is asked."""


@dataclass(frozen=True, slots=True)
class Circumstances:
    """All that an answer rests on beside the caller and what they ask."""

    fetch: Fetch = nothing
    now: float = field(default_factory=time.time)
    confirmed: bool = False


@dataclass(frozen=True, eq=False)
class Project:
    engine: Engine
    operations: Mapping[str, Operation]
    """By action. Of several versions, the highest."""
    schemas: Mapping[str, Mapping[str, Any]]
    """Each action's JSON Schema, which has the ranges and choices that Cedar's types lack."""
    validate: Callable[[str, Mapping[str, Any]], Awaitable[JsonArguments]]
    """Runs the tool's own validation, never the tool. Raises InvalidArgumentsError."""
    versions: Mapping[tuple[str, str | None], Operation] = field(default_factory=dict)
    """By action and version."""

    @property
    def settings(self) -> Settings:
        return self.engine.settings

    @cached_property
    def actions(self) -> dict[str, Action]:
        return {name: self.engine.action(self.operations[name]) for name in sorted(self.operations)}

    @cached_property
    def entity_types(self) -> dict[str, object]:
        """As far as they bear on a decision: where a source is does not."""
        types, loadable = self.settings.entities.items(), self.settings.loadable
        return {n: (one.attributes, one.parents, one.guarded, n in loadable) for n, one in types}

    @cached_property
    def older_versions(self) -> list[Operation]:
        return [one for one in self.engine.operations if one != self.operations[one.action]]

    @cached_property
    def without_gates(self) -> "Project":
        """As it judges a subject that is asked about over AuthZEN, and has no token."""
        return replace(self, engine=self.engine.without_gates)

    def lacks(self, name: str) -> str:
        what = "tool or action" if self.settings.actions else "tool"
        return f'the server has no {what} "{name}"{did_you_mean(name, self.operations)}'

    def at(self, version: Operation) -> "Project":
        """With just that version of one operation, whose limits and validation are not at hand."""

        async def refuse(name: str, arguments: Mapping[str, Any]) -> JsonArguments:
            raise InvalidArgumentsError("it is an older version")

        return Project(self.engine, {version.action: version}, {}, refuse)


def arriving(
    project: Project, caller: Caller, *given: Given, at: str | None = None, confirmed: bool = False
) -> tuple[Principal, Circumstances]:
    """With the groups and roles that the caller's own are in. `given` stands in for the sources."""
    settings, tested = project.settings, project.engine.tested_memberships
    fetch = fetch_from(settings, caller.tenant, *given)
    if nested_types(settings, tested):
        caller, _ = asyncio.run(with_ancestors(settings, tested, caller, Loader(settings, fetch)))
    now = moment(at) if at else time.time()
    return Principal(project.engine, caller), Circumstances(fetch, now, confirmed)


def what_is_unknown(principal: Principal) -> list[str]:
    """A line for a report, if the engine assumes the worst of something about this caller."""
    names = ", ".join(sorted(unknowns_of(principal.engine.settings, principal.caller)))
    effect = "each test of what could not be read goes against the caller"
    return [f"unknown: {names}; {effect}"] if names else []


def answer_call(
    project: Project,
    principal: Principal,
    name: str,
    arguments: Mapping[str, Any] | JsonArguments,
    at: Circumstances | None = None,
) -> Decision:
    """JsonArguments are taken as they are; others go through the tool's validation."""
    at = at or Circumstances()

    async def validate() -> JsonArguments:
        if isinstance(arguments, JsonArguments):
            return replace(arguments, confirmed=at.confirmed)
        return replace(await project.validate(name, arguments), confirmed=at.confirmed)

    async def fetch(entity: str, ids: list[str], fresh: bool) -> Found:
        found = await at.fetch(entity, ids, fresh)
        if entity not in project.settings.described:
            return found
        # Whoever asks can describe the resource, and nothing else.
        is_its_type = entity == project.actions[name].resource_type
        own = raw.get(RESOURCE_ARGUMENT) if is_its_type else None
        return {id_: row if id_ == own else {} for id_, row in found.items()}

    raw = arguments.raw if isinstance(arguments, JsonArguments) else arguments
    operation, loader = project.operations.get(name), Loader(project.settings, fetch)
    try:
        return asyncio.run(layers.call(principal, operation, validate, at.now, loader))[0]
    except InvalidArgumentsError as error:
        return Decision("invalid", message=str(error))


def answer_result(
    principal: Principal, action: Action, value: Any, layout: Layout, at: Circumstances
) -> Filtered:
    loader = Loader(principal.engine.settings, at.fetch)
    return asyncio.run(layers.result(principal, action, value, layout, at.now, loader))


def answer_row(
    principal: Principal,
    entity: str,
    row: dict[str, Any],
    field: str | None,
    now: float,
    fetch: Fetch = nothing,
) -> Decision:
    """Cedar's own answer, with the policies behind it, for a row that fits its declaration."""
    if field is not None and field not in principal.engine.settings.entities[entity].guarded:
        return Decision("allow", message="the field is not guarded")
    loader = Loader(principal.engine.settings, fetch)
    test = RowTest(principal, entity, field, unknown_in(row), now, loader.entities)
    if test.loads_entities:
        asyncio.run(loader.load(lambda: test.wanted([row])))
    response = test.ask_cedar(row)
    why = response.error or "; ".join(test.doubts(row))
    return Decision("allow" if response.allowed else "deny", response.policies, message=why)
