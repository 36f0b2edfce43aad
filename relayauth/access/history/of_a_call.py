"""What one call would read from history, and what it would add."""

from collections.abc import Iterator
from typing import NamedTuple

from cedarpy import pst

from relayauth.access.gathering import GatheredCall
from relayauth.access.history.additions import NegativeError, addition_of, text_of, unsettled
from relayauth.access.history.keys import series_of
from relayauth.access.history.series import Addition, Series
from relayauth.core.values import UnfitError
from relayauth.policy.cedar.shapes import Unknown, shape_at, values_at
from relayauth.policy.compiled.expressions import evaluator_for
from relayauth.policy.history.effects import Counting

CONDITION_UNSETTLED = Addition(unsettled="its condition could not be settled")

_UNSURE = Addition(unsettled="a tool ran whose tag is of unknown origin")


class Concerns(NamedTuple):
    """The histories that concern one call. Both mappings are by the name of a history."""

    series: dict[str, list[Series] | Unknown]
    """The series of every history that the call reads, counts towards or resets."""
    additions: dict[str, Addition | None]
    """What the call adds to each history; None where its result will say that."""


def concerns_of(call: GatheredCall, sign_in: str | None) -> Concerns:
    """Work out which series a call reads or changes, and what it adds to them.

    A call that could not be recorded is marked as unreadable, so that the core refuses it.
    """
    effects, concerns = call.action.effects, Concerns({}, {})
    for name, counting in effects.counts_towards.items():
        if (holds := _condition_holds(call, name)) is not False:
            concerns.additions[name] = _addition(call, name, counting, is_settled=bool(holds))
    for name in dict.fromkeys((*call.history_names, *concerns.additions, *effects.resets)):
        try:
            concerns.series[name] = _series(call, name, sign_in)
        except UnfitError as error:
            concerns.series[name] = Unknown(name, str(error))
            if name in concerns.additions and sign_in is not None:  # with none, it is a question
                call.refuse(f'it cannot be recorded in history "{name}": {error}')
    return concerns


def _addition(
    call: GatheredCall, name: str, counting: Counting, *, is_settled: bool
) -> Addition | None:
    definition = call.action.settings.history[name]
    addition = Addition(1) if definition.kind == "count" else None
    if definition.argument:
        path, kinds = call.action.effects.arguments[name, definition.argument]
        try:
            found = values_at(call.values, path)
            addition = addition_of(definition, found, kinds, shape_at(call.action.input, path))
        except UnfitError as error:
            if isinstance(error, NegativeError):
                call.refuse(f'the argument "{".".join(path)}" is negative')
            addition = unsettled(definition, error)
    if not counting.is_sure:
        return _UNSURE
    return addition if is_settled else CONDITION_UNSETTLED


def _series(call: GatheredCall, name: str, sign_in: str | None) -> list[Series]:
    action, arguments = call.action, dict[str, list[str | None]]()
    for argument in action.settings.history[name].key_arguments:
        path, kinds = action.effects.arguments[name, argument]
        try:
            arguments[argument] = [
                None if value is None else text_of(value, kinds, shape_at(action.input, path))
                for value in values_at(call.values, path)
            ]
        except UnfitError as error:
            raise UnfitError(f'the argument "{".".join(path)}" {error}') from None
    most_respelt = call.readings[len(action.further_readings)]
    return series_of(call.principal, name, sign_in, most_respelt.arguments.resources, arguments)


def _condition_holds(call: GatheredCall, name: str) -> bool | None:
    """Whether a history's `when` holds for any of the call's resources.

    Returns None if that cannot be settled.
    """
    if name not in call.conditions:  # it has none, or else nobody needs the answer
        return not call.action.settings.history[name].when
    answers = set(_answers(call, name))
    return True if True in answers else None if None in answers else False


def _answers(call: GatheredCall, name: str) -> Iterator[bool | None]:
    evaluate = evaluator_for(call.action.settings)
    context = call.request().standing
    for gathered in call.conditions[name]:
        reading = gathered.for_the_core({})
        if reading.unreadable or reading.lacking:
            yield None
            continue
        for response in evaluate(gathered.action.covering.query(reading, context)):
            clauses = [policy.tree.clauses[0] for policy in response.policies]
            is_settled = response.allowed and len(clauses) == 1
            yield isinstance(clauses[0], pst.When) if is_settled else None
