"""The numbers and texts in arguments and results, as what they add to a history."""

import decimal
from collections.abc import Iterable, Sequence
from typing import Any

from relayauth.access.history.series import UNITS, Addition
from relayauth.config.history import History
from relayauth.config.limits import ID_LENGTH
from relayauth.core.expression import Path
from relayauth.core.values import CONVERTERS, UnfitError, to_decimal, to_string
from relayauth.policy.cedar.shapes import Scalar, Shape
from relayauth.policy.results.layout import Layout
from relayauth.policy.spelling.kinds import Kind, spell, spell_or_keep

_SPELT_BY_CEDAR = (Scalar("datetime"), Scalar("ipaddr"))


class NegativeError(UnfitError):
    """A negative amount is refused, since it would give a spent budget back."""


def addition_of(
    definition: History,
    found: Iterable[Any],
    kinds: Sequence[Kind] = (),
    shape: Shape | None = None,
) -> Addition:
    """What some values add to a history: their sum, or else their texts as members of a set.

    `found` is what stands at the definition's path. Raises UnfitError.
    """
    if definition.kind == "sum":
        return Addition(_sum_of(list(found)))
    texts = (text_of(value, kinds, shape) for value in found if value is not None)
    return Addition(members=frozenset(texts))


def unsettled(definition: History, error: UnfitError) -> Addition:
    return Addition(unsettled=f"a value of {definition.sum or definition.values} {error}")


def together(additions: Iterable[Addition]) -> Addition:
    parts = list(additions)
    if why := next((part.unsettled for part in parts if part.unsettled), None):
        return Addition(unsettled=why)
    members = frozenset[str]().union(*(part.members for part in parts))
    return Addition(sum(part.amount for part in parts), members)


def text_of(value: Any, kinds: Sequence[Kind], shape: Shape | None) -> str:
    """Spell a value in the one way that sets and keys hold it. Raises UnfitError."""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int | float):
        text = spell("number", repr(value))
    elif isinstance(shape, Scalar) and shape in _SPELT_BY_CEDAR:
        text = str(CONVERTERS[shape.name](value))
    else:
        text = to_string(value)
    if len(text) > ID_LENGTH:
        raise UnfitError(f"is over the limit of {ID_LENGTH:,} characters")
    for kind in kinds:
        text = spell_or_keep(kind, text)
    return text


def found_in_result(value: Any, path: Path, layout: Layout) -> list[Any]:
    """The values at a path in a result, with lists entered on the way. Raises UnfitError.

    A key that is missing means "no value" only if the output schema has it. Otherwise the path may
    be misspelt, and nothing would ever be remembered.
    """
    if isinstance(value, list):
        return [found for item in value for found in found_in_result(item, path, layout)]
    if not path or value is None:
        return [value]
    if not isinstance(value, dict) or not (path[0] in value or path[0] in layout.keys):
        raise UnfitError("is missing")
    return found_in_result(value.get(path[0]), path[1:], layout.at(path[0]))


def _sum_of(found: list[Any]) -> int:
    if any(map(_is_negative, found)):
        raise NegativeError("is negative")
    return sum(map(_units_of, found))


def _is_negative(value: Any) -> bool:
    """Whether a value is a negative number, even one that is too large or too fine for Cedar."""
    try:
        return isinstance(value, int | float | str) and decimal.Decimal(value) < 0
    except decimal.InvalidOperation:
        return False


def _units_of(value: Any) -> int:
    if value is None:  # to the tool, no amount may mean all of it
        raise UnfitError("is missing")
    if type(value) is int and abs(value) < 2**64:
        return value * UNITS
    return to_decimal(value).units
