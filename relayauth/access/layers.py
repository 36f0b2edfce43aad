"""The four layers, in order: connect, list, call, result.

The guard, the review commands and the shadow policies all ask here, so they cannot disagree.
"""

from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeVar

from relayauth.access.decide import CedarRequest, loads_entities
from relayauth.access.decision import ALLOW, HIDDEN, Decision
from relayauth.access.loaded_call import LoadedCall
from relayauth.access.loader import FEW, Loader
from relayauth.access.naming import resources_named
from relayauth.access.offload import LARGE_RESULT, is_large, offload
from relayauth.access.principal import Principal
from relayauth.access.reading import arguments_read
from relayauth.access.row_walk import WithheldError
from relayauth.access.rows import Filtered, RowFilter
from relayauth.core.values import Entity, UnfitError
from relayauth.policy.action import Action, remember
from relayauth.policy.cedar.shapes import Reads
from relayauth.policy.operation import Operation, ScopeGroups
from relayauth.policy.results.layout import Layout

_LONGEST_REMEMBERED = 1024


class Arguments(Protocol):
    """A call's arguments, once the tool's own validation has passed them."""

    @property
    def raw(self) -> Mapping[str, Any]: ...
    @property
    def derived_scopes(self) -> ScopeGroups: ...
    @property
    def confirmed(self) -> bool: ...
    def values(self, reads: Reads | None) -> Mapping[str, Any]:
        """As JSON, with their defaults. What is not among `reads` may be left out."""


@dataclass(frozen=True, slots=True)
class JsonArguments:
    """A call's arguments as policies get them: validated, and with their defaults."""

    raw: Mapping[str, Any]
    derived_scopes: ScopeGroups = ()
    confirmed: bool = False

    def values(self, reads: Reads | None) -> Mapping[str, Any]:
        return self.raw


A = TypeVar("A", bound=Arguments)


def connect(principal: Principal) -> Decision:
    """Layer 1: whether the token may be used here at all."""
    return _require(principal, principal.engine.settings.scopes.connect)


def list_tools(principal: Principal) -> Decision:
    """Layer 2: whether tools may be listed. Of each one, `sees` says whether it is shown."""
    connecting, needed = connect(principal), principal.engine.settings.scopes.list
    return _require(principal, needed) if connecting.allowed else connecting


def sees(principal: Principal, operation: Operation) -> bool:
    return principal.sees(principal.engine.action(operation))


async def call(
    principal: Principal,
    operation: Operation | None,
    validate: Callable[[], Awaitable[A]],
    now: float,
    loader: Loader,
) -> tuple[Decision, A | None]:
    """Layer 3: one call of a tool, read of a resource or get of a prompt.

    It runs no tool and counts against no limit.
    `operation` is None if there is no such thing. `validate` is not reached for that, nor for a
    hidden one, since its errors would show what exists. Those errors pass through, as does the
    UnavailableError of a source.
    """
    if not (connecting := connect(principal)).allowed:
        return connecting, None
    if operation is None or not sees(principal, operation):
        return HIDDEN, None
    arguments = await validate()
    return await decide_call(principal, operation, arguments, now, loader), arguments


async def result(
    principal: Principal, action: Action, value: Any, layout: Layout, now: float, loader: Loader
) -> Filtered:
    """Layer 4: a result as JSON, less the rows and fields that the caller may not see."""
    rows = RowFilter(principal, action.declared.rows, now, layout, loader.entities)
    if rows.loads_entities:
        await loader.load(lambda: rows.wanted(value), slow=is_large(value))
    is_slow = is_large(value, LARGE_RESULT) or rows.uses_cedar
    is_slow |= rows.loads_entities and (loader.is_large or is_large(value))
    try:
        return Filtered(await offload(lambda: rows.apply(value), when=is_slow), rows.counts)
    except WithheldError as error:
        return Filtered(None, rows.counts, error)


async def decide_call(
    principal: Principal, operation: Operation, arguments: Arguments, now: float, loader: Loader
) -> Decision:
    """The last step of `call`: bound resources, scopes and Cedar."""
    return await decide_action(
        principal, principal.engine.action(operation), arguments, now, loader
    )


async def decide_action(
    principal: Principal, action: Action, arguments: Arguments, now: float, loader: Loader
) -> Decision:
    """Where a value may be meant in two ways, as the id `007` may, both must be allowed."""
    decision = await _decide(principal, action, arguments, now, loader)
    if action.second_reading and decision.outcome != "deny":
        other = await _decide(principal, action.second_reading, arguments, now, loader)
        if other.outcome == "deny" or (decision.allowed and not other.allowed):
            return other
    return decision


async def _decide(
    principal: Principal, action: Action, arguments: Arguments, now: float, loader: Loader
) -> Decision:
    """A repeated call is remembered."""
    engine, large = principal.engine, is_large(arguments.raw)
    reads = arguments_read(principal, action)
    values = await offload(lambda: arguments.values(reads), when=large)
    confirmed, derived = arguments.confirmed, arguments.derived_scopes if engine.has_gates else ()
    if loads_entities(principal, action):  # never remembered: the entities can change
        request = CedarRequest(principal, action, values, now, loader.entities)
        is_slow = is_large(values, FEW) or principal.is_slow_to_ask(action)
        await loader.load(request.wanted, slow=is_slow, fresh=confirmed)
        is_slow |= loader.is_large
        return await offload(partial(request.decide, confirmed, derived), when=is_slow)

    def ask() -> Decision:
        return CedarRequest(principal, action, values, now, None).decide(confirmed, derived)

    if large and is_large(values):
        return await offload(ask)
    text = repr(values)  # which tells 1 from 1.0 and True, as equality does not
    key = (principal.identity, action, text, confirmed, derived)
    decision: Decision | None = engine.decisions.get(key)
    if decision is None:
        decision = await offload(ask, when=principal.is_slow_to_ask(action))
        # The clock moves, and a bound path's symbolic links can change.
        may_change = action.declared.bind or "now" in principal.slice(action).context
        if not may_change and len(text) <= _LONGEST_REMEMBERED:
            remember(engine.decisions, key, decision)
    return decision


async def completions(
    principal: Principal,
    action: Action,
    argument: str,
    offered: list[str],
    given: Mapping[str, Any],
    loader: Loader,
) -> list[str]:
    """Of the values offered for an argument, those with which a call could be allowed.

    `given` are the other arguments so far. Without all parts of an id, nothing is offered.
    """
    if action.second_reading:
        offered = await completions(
            principal, action.second_reading, argument, offered, given, loader
        )
    declared, is_slow = action.declared, len(offered) > FEW
    entities = loader.entities.spelt(action.spellings)
    if declared.resource and argument in declared.resource.arguments:
        named: dict[str, Entity] = {}
        for value in offered:
            with suppress(UnfitError):
                written = resources_named(action, {**given, argument: value})[0]
                named[value] = action.spellings.entity(written)
                entities.note_written(*named[value], written.id)
        call = LoadedCall(principal, action, list(named.values()), [], {}, entities)
        await loader.load(call.wanted, slow=is_slow)
        return await offload(
            lambda: [v for v in named if call.plan(named[v]).possible()], when=is_slow
        )
    if (type_ := declared.entities.get(argument, "")) in principal.engine.settings.loadable:
        await loader.load(lambda: (Entity(type_, value) for value in offered))
        return [value for value in offered if entities.exists(Entity(type_, value))]
    return offered


def _require(principal: Principal, scopes: tuple[str, ...]) -> Decision:
    held = principal.caller.scopes.issuperset(scopes)
    return ALLOW if held else Decision("challenge", scopes=scopes)
