"""The values of the histories as one call's policies get them, and as reports show them."""

from collections.abc import Iterable, Iterator, Mapping

from cedarpy.pst import FrozenMap

from relayauth.core.request import Reading
from relayauth.core.unknowns import OpenTests
from relayauth.core.values import Decimal, UnfitError, Value, converter
from relayauth.policy.cedar.shapes import Record, Scalar, Unknown
from relayauth.policy.history.reading import names_read_in, spelling_name
from relayauth.policy.needs import Needs
from relayauth.policy.spelling.spellings import Spellings

Recalled = Mapping[str, Value | Unknown]
"""The value of each history for one call, by the history's name."""

_NOT_READ = Unknown("history", "it was not read")


def with_history(
    reading: Reading, needs: Needs, spellings: Spellings, recalled: Recalled
) -> Reading:
    """The reading with `context.history` added. Each test of an unknown value is left open."""
    known = known_values(needs.history_names, spellings, recalled)
    resources = reading.resources
    if unknown := [name for name in needs.history_names if name not in known]:
        tests = (test for policy in needs.sliced.policies for test in policy.tests)
        resting_on_it = frozenset(test for test in tests if names_read_in([test], unknown))
        resources = {
            resource: OpenTests(own.tests | resting_on_it, own.growing - resting_on_it)
            for resource, own in resources.items()
        }
    context = {**reading.context, "history": FrozenMap(known)}
    return reading._replace(resources=resources, context=context)


def known_values(
    names: Iterable[str], spellings: Spellings, recalled: Recalled
) -> dict[str, Value]:
    """The values of those of the named histories that are known.

    The members of a set are spelt like the values with which the policies compare them.
    """
    return {
        name: spellings.value(spelling_name(name), value)
        if spelling_name(name) in spellings.attributes
        else value
        for name in names
        if not isinstance(value := recalled.get(name, _NOT_READ), Unknown)
    }


def doubts_about(names: Iterable[str], recalled: Recalled) -> Iterator[str]:
    for name in names:
        if isinstance(value := recalled.get(name, _NOT_READ), Unknown):
            yield f'history "{name}" is unknown: {value.why}'


def history_as_json(names: Iterable[str], recalled: Recalled) -> dict[str, object]:
    """The values of the named histories, as JSON.

    A decimal is written as text, so that it stays exact. An unknown value is null.
    """
    return {name: _as_json(recalled.get(name, _NOT_READ)) for name in names}


def history_from_json(shape: Record, written: Mapping[str, object]) -> dict[str, Value | Unknown]:
    """The reverse of `history_as_json`, for the names of declared histories.

    Raises UnfitError, which names the history whose value does not fit.
    """
    recalled: dict[str, Value | Unknown] = {}
    for name, value in written.items():
        type_ = shape.fields[name]
        convert = (
            converter(type_.name) if isinstance(type_, Scalar) else converter("String", many=True)
        )
        try:
            recalled[name] = (
                Unknown(name, "it is given as null") if value is None else convert(value)
            )
        except UnfitError as error:
            raise UnfitError(f'the value of history "{name}" {error}') from None
    return recalled


def _as_json(value: Value | Unknown) -> object:
    if isinstance(value, frozenset):
        return sorted(value)
    if isinstance(value, Decimal):
        return str(value)
    return None if isinstance(value, Unknown) else value
