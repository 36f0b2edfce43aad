"""The four layers, in order: connect, list, call, result.

The guard, the review commands and the shadow policies all ask here, so they cannot disagree.
"""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from relayauth.access.decide import decide
from relayauth.access.decision import ALLOW, HIDDEN, Decision
from relayauth.access.gathering import GatheredCall
from relayauth.access.history.call_history import CallHistory, Judge
from relayauth.access.loader import Loader
from relayauth.access.offload import LARGE_RESULT, is_large, offload
from relayauth.access.principal import Principal
from relayauth.access.reading import CallArguments
from relayauth.access.row_walk import WithheldError
from relayauth.access.rows import Filtered, RowFilter
from relayauth.config.model import Rows
from relayauth.policy.action import Action
from relayauth.policy.operation import Operation
from relayauth.policy.results.layout import Layout

A = TypeVar("A", bound=CallArguments)


def connect(principal: Principal) -> Decision:
    """Layer 1: whether the token may be used here at all."""
    settings = principal.engine.settings
    if settings.approvals and (scope := settings.approvals.scope) in principal.caller.scopes:
        return Decision("deny", message=f"A token with the scope {scope} cannot be used for MCP")
    return _require(principal, settings.scopes.connect)


def list_tools(principal: Principal) -> Decision:
    """Layer 2: whether tools may be listed. Of each one, `sees` says whether it is shown."""
    connecting, needed = connect(principal), principal.engine.settings.scopes.list
    return _require(principal, needed) if connecting.allowed else connecting


def sees(principal: Principal, operation: Operation) -> bool:
    return principal.sees(principal.action(operation))


async def call(
    principal: Principal,
    operation: Operation | None,
    validate: Callable[[], Awaitable[A]],
    now: float,
    loader: Loader,
    judge: Judge = decide,
    history: CallHistory | None = None,
) -> tuple[Decision, A | None]:
    """Layer 3: one call of a tool, read of a resource or get of a prompt.

    It runs no tool. Without `history` it records nothing, and every history is unknown.
    `operation` is None if there is no such thing. `validate` is not reached for that, nor for a
    hidden one, since its errors would show what exists. Those errors pass through, as does the
    UnavailableError of a source or of the state store.
    """
    if not isinstance(action := admit(principal, operation), Action):
        return action, None
    arguments = await validate()
    return await decide_call(principal, action, arguments, now, loader, judge, history), arguments


def admit(principal: Principal, operation: Operation | None) -> Action | Decision:
    """The first step of `call`: the action, or else the answer that no arguments could change."""
    is_an_answer = operation is not None and operation.is_approval  # which does not come over MCP
    if not is_an_answer and not (connecting := connect(principal)).allowed:
        return connecting
    if operation is None or not principal.sees(action := principal.action(operation)):
        return HIDDEN
    return action


async def result(
    principal: Principal, action: Action, value: Any, layout: Layout, now: float, loader: Loader
) -> Filtered:
    """Layer 4: a result as JSON, less the rows and fields that the caller may not see."""
    return await rows(principal, action.declared.rows, value, layout, now, loader)


async def rows(
    principal: Principal,
    places: Sequence[Rows],
    value: Any,
    layout: Layout,
    now: float,
    loader: Loader,
    *,
    notes_rows: bool = False,
) -> Filtered:
    """The work of `result`, which a tool can also ask for before it has a result."""
    judge = RowFilter(principal, places, now, layout, loader.entities, notes_rows=notes_rows)
    if judge.loads_entities:
        await loader.load(lambda: judge.wanted(value), slow=is_large(value))
    is_slow = is_large(value, LARGE_RESULT) or judge.uses_cedar
    is_slow |= judge.loads_entities and (loader.is_large or is_large(value))
    try:
        kept = await offload(lambda: judge.apply(value), when=is_slow)
        return Filtered(kept, judge.counts, rows=judge.given or ())
    except WithheldError as error:
        return Filtered(None, judge.counts, error)


async def decide_call(
    principal: Principal,
    action: Action,
    arguments: CallArguments,
    now: float,
    loader: Loader,
    judge: Judge = decide,
    history: CallHistory | None = None,
) -> Decision:
    """The last step of `call`: read the arguments, load the entities, and have the core judge."""
    call = await gather(principal, action, arguments, now, loader)
    if history and call.conditions:
        history.leave_out_needless_conditions(call)
    if call.loads_entities:
        await loader.load(
            call.wanted, slow=call.is_large, fresh=arguments.confirmed or arguments.approvals > 0
        )
    return await judged(call, loader, judge, history)


async def gather(
    principal: Principal, action: Action, arguments: CallArguments, now: float, loader: Loader
) -> GatheredCall:
    read = partial(GatheredCall, principal, action, arguments, now, loader.entities)
    return await offload(read) if arguments.is_large else read()


async def judged(
    call: GatheredCall, loader: Loader, judge: Judge, history: CallHistory | None
) -> Decision:
    """Judge a call whose entities are loaded, on its `history` if that is given."""
    is_slow = call.is_large or loader.is_large
    if history:
        return await history.judged(call, judge, is_slow=is_slow)
    return await offload(partial(judge, call), when=is_slow)


def _require(principal: Principal, scopes: tuple[str, ...]) -> Decision:
    held = principal.caller.scopes.issuperset(scopes)
    return ALLOW if held else Decision("challenge", scopes=scopes)
