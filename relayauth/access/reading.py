"""A call's arguments in Cedar's terms: the entities that they name, and the context."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from relayauth.access.naming import others_named, resources_named
from relayauth.access.offload import is_large
from relayauth.access.principal import Principal
from relayauth.config.limits import JUDGED_VALUES
from relayauth.core.expression import RESOURCE, Is, operands_of
from relayauth.core.scopes import ScopeGroups
from relayauth.core.values import Entity, UnfitError, Value
from relayauth.policy.action import Action
from relayauth.policy.cedar.context import common_context
from relayauth.policy.cedar.shapes import Reads, convert, project
from relayauth.policy.needs import Needs, merged
from relayauth.policy.plans.entities import BARE_USER, has_a_bare_user, weight_of


class CallArguments(Protocol):
    """A call's arguments, once the tool's own validation has passed them."""

    @property
    def is_large(self) -> bool:
        """Whether the arguments are so large that work on them belongs in a thread."""

    @property
    def derived_scopes(self) -> ScopeGroups: ...
    @property
    def confirmed(self) -> bool: ...
    @property
    def approvals(self) -> int: ...
    @property
    def requester(self) -> str | None:
        """The subject who made the call, if its request for approval is now being answered."""

    def values(self, reads: Reads | None) -> Mapping[str, Any]:
        """The arguments as JSON, with their defaults. What is not among `reads` may be left out."""


@dataclass(frozen=True, slots=True)
class JsonArguments:
    """A call's arguments as policies get them: validated, and with their defaults."""

    raw: Mapping[str, Any]
    derived_scopes: ScopeGroups = ()
    confirmed: bool = False
    approvals: int = 0
    requester: str | None = None

    @property
    def is_large(self) -> bool:
        return is_large(self.raw)

    def values(self, reads: Reads | None) -> Mapping[str, Any]:
        return self.raw


class ReadArguments(NamedTuple):
    """A call's arguments in Cedar's terms. Each id and each text is in its one spelling."""

    resources: list[Entity]
    others: list[Entity]
    context: dict[str, Value]
    written: dict[Entity, str]
    """Each id as the caller gave it. A source is asked for that, and a denial quotes it."""


def arguments_read(principal: Principal, action: Action) -> Reads | None:
    """The parts of the arguments that a decision depends on; None for all of them."""
    reads = action.effects.reads
    for reading in action.readings:
        reads = merged(reads, principal.needs(reading).judged)
    return reads


def read_arguments(
    principal: Principal, action: Action, needs: Needs, given: Mapping[str, Any], now: float
) -> ReadArguments:
    """Put a call's arguments in Cedar's terms, for one reading.

    Raises UnfitError, whose text names the argument and is fit for the caller to hear.
    """
    spelt = action.kinds.spelt(given) if action.kinds else given
    resources = resources_named(action, given) or [principal.engine.server]
    others = others_named(action, given, action.settings.loadable)
    written: dict[Entity, str] = {}
    if action.spellings.ids:
        resources, others = (_respelt(action, named, written) for named in (resources, others))

    keys = needs.sliced.context_keys
    context = common_context(action.settings, principal.caller, now, keys)
    if "hosts" in keys and action.settings.has_hosts:
        context["hosts"] = action.kinds.hosts(spelt)
    if "input" in keys:
        read = project(dict(spelt), needs.for_cedar)
        if len(resources) > 1 and weight_of(read) * len(resources) > JUDGED_VALUES:
            raise UnfitError("it names too many resources for arguments of this size")
        context["input"] = convert(read, action.input, needs.for_cedar)
        if others:
            context["input"] = action.spellings.value(None, context["input"])
    return ReadArguments(resources, others, context, written)


def refuse_bare_users(arguments: ReadArguments, needs: Needs, subjects: frozenset[str]) -> None:
    """Raises UnfitError, if a policy would compare a user who is named without their tenant."""
    if any(has_a_bare_user(value, subjects) for value in arguments.context.values()) or (
        has_a_bare_user(frozenset(arguments.resources), subjects) and _compares_the_resource(needs)
    ):
        raise UnfitError(f"it {BARE_USER}")


def _compares_the_resource(needs: Needs) -> bool:
    nodes = list(needs.sliced.nodes())
    of_its_type = [node for node in nodes if isinstance(node, Is) and RESOURCE in operands_of(node)]
    return nodes.count(RESOURCE) > len(of_its_type)


def _respelt(action: Action, named: list[Entity], written: dict[Entity, str]) -> list[Entity]:
    spelt = {action.spellings.entity(entity): entity.id for entity in named}
    written |= spelt
    return list(spelt)
