"""Which parts of a call's arguments are judged, given to Cedar, and logged."""

from dataclasses import dataclass

from relayauth.access.principal import Principal
from relayauth.cache import memoized
from relayauth.core.expression import Path
from relayauth.policy.action import Action, Slice
from relayauth.policy.cedar.shapes import Reads, Record, Shape, argument_path, up_to_entities


@dataclass(frozen=True, slots=True)
class Reading:
    """Which parts of an action's arguments are needed for what; None for all of them."""

    judged: Reads | None
    for_cedar: Reads | None
    logged: Reads | None
    declared: Reads
    """Those that the config names."""


@memoized("reading_of", 4096)
def reading_of(sliced: Slice, action: Action) -> Reading:
    declared = _with_declared({}, action, into_lists=True)
    if (reads := sliced.inputs) is None:
        return Reading(None, None, None, declared)
    judged = _with_declared(reads, action, into_lists=False)
    logged = _with_declared(reads, action, into_lists=True)
    for path, kind in action.kinds.declared.items():
        judged = _with_path(judged, path, action.input) or {}
        if kind in ("email", "url") and "hosts" in sliced.context:
            logged = _with_path(logged, path, None) or {}
    return Reading(
        judged=judged,
        for_cedar=up_to_entities(reads, action.input),
        logged=logged,
        declared=declared,
    )


def arguments_read(principal: Principal, action: Action) -> Reads | None:
    """The parts of the arguments that a decision depends on; None for all of them."""
    return reading_of(principal.slice(action), action).judged


def _with_declared(reads: Reads, action: Action, *, into_lists: bool) -> Reads:
    """With the arguments that the config names. A list on the way to one is whole, or entered."""
    reads = reads | dict.fromkeys(bind.argument for bind in action.declared.bind)
    for argument in action.declared.naming_arguments:
        path = argument_path(action.input, argument)
        reads = _with_path(reads, path, None if into_lists else action.input) or {}
    return reads


def _with_path(reads: Reads | None, path: Path, shape: Shape | None) -> Reads | None:
    if reads is None or not path or not (shape is None or isinstance(shape, Record)):
        return None
    inner = shape.fields.get(path[0]) if shape else None
    return reads | {path[0]: _with_path(reads.get(path[0], {}), path[1:], inner)}
