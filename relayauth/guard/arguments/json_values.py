"""Validates the arguments of a tool that has no local function, and adds their defaults."""

import json
import sys
from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import cache, partial
from typing import Any

from fastmcp.exceptions import ValidationError
from jsonschema.protocols import Validator

from relayauth.cache import Cache
from relayauth.config.fields import loosely
from relayauth.guard.arguments.json_schema import first_fault, validator_of
from relayauth.guard.arguments.patterns import TooSlowError
from relayauth.policy.cedar.shapes import Reads, Unknown
from relayauth.policy.json_schema import Place

_SEVERAL = Unknown("default", "has more than one default; give its value")
_NULL_OR_DEFAULT = Unknown("null", "is null, which may mean its default; give a value or omit it")
_MAYBE_ALIASED = Unknown("unknown", "is missing, and may be one of the undeclared names beside it")
_RESPELT = Unknown("unknown", "is given in another spelling")

# The key is the schema's `id()`. A Place keeps its schema alive, so the id cannot be reused.
_schemas: Cache[int, tuple[Place, Callable[[], Validator]]] = Cache("input_schemas", 4096)


def validate(name: str, schema: Mapping[str, Any], arguments: dict[str, Any]) -> None:
    """Check a tool's arguments against its JSON Schema, and raise ValidationError on a fault.

    Nothing is coerced, so the tool has nothing left to read differently from the policies.
    """
    if not _is_finite(arguments):
        raise ValidationError(f"Invalid arguments for {name}: a number is not finite")
    place, validator = _read(schema)
    try:
        fault = first_fault(validator(), arguments)
    except TooSlowError as error:
        why = f"the pattern {str(error)[:200]!r} takes too long on them"
        raise ValidationError(f"Invalid arguments for {name}: {why}") from None
    if fault:
        where = ".".join(map(str, fault.absolute_path))
        at = f" at {json.dumps(where[:200])}" if where else ""
        raise ValidationError(f"Invalid arguments for {name}{at}: {fault.message[:500]}")
    _refuse_lookalikes(arguments, place, "")


def _is_finite(arguments: dict[str, Any]) -> bool:
    """Say whether every number in the arguments fits in a float.

    1e999 would be sent on as null, and JavaScript makes the same of so large an integer.
    """
    values = list(arguments.values())
    for value in values:
        if isinstance(value, dict | list | tuple):
            values += value.values() if isinstance(value, dict) else value
        elif isinstance(value, int | float) and not abs(value) <= sys.float_info.max:
            return False
    return True


def with_defaults(
    arguments: dict[str, Any], schema: Mapping[str, Any], reads: Reads | None
) -> dict[str, Any]:
    """Return the arguments with the schema's defaults filled in, for those that policies read.

    No other default is filled in, because sending it could overwrite stored data.
    """
    filled: dict[str, Any] = _filled(arguments, _read(schema)[0], reads)
    return filled


def _read(schema: Mapping[str, Any]) -> tuple[Place, Callable[[], Validator]]:
    """Return the schema's root, and a function that makes its validator on first use."""
    if (known := _schemas.get(id(schema))) is None:
        known = _schemas.put(id(schema), (Place.of(schema), cache(partial(validator_of, schema))))
    return known


def _default_of(place: Place) -> Any:
    first, *others = place.defaults or [None]
    return first if all(other == first for other in others) else _SEVERAL


def _filled(value: Any, place: Place, reads: Reads | None) -> Any:
    if reads == {} or not isinstance(value, dict | list):
        return value
    if isinstance(value, list):
        return [_filled(item, place.items, None) for item in value]
    filled = dict(value)
    for name in place.names if reads is None else reads:
        if name not in place.names:
            if name not in value and loosely(name) in map(loosely, value):
                filled[name] = _RESPELT
            continue
        inner, member = reads and reads[name], place.member(name)
        if value.get(name) is not None:
            filled[name] = _filled(value[name], member, inner)
        elif (default := _default_of(member)) is not None:
            default = _filled(deepcopy(default), member, inner)
            filled[name] = _NULL_OR_DEFAULT if name in value else default
        elif reads is not None and not place.is_open and value.keys() - place.names.keys():
            filled[name] = _MAYBE_ALIASED
    return filled


def _refuse_lookalikes(value: Any, place: Place, path: str) -> None:
    """Raise ValidationError for a key that is another spelling of a declared argument.

    Go's JSON decoder, among others, reads `Port` as `port`, which no policy would have seen.
    """
    if isinstance(value, list) and place.items.is_described:
        for item in value:
            _refuse_lookalikes(item, place.items, path)
    elif isinstance(value, dict) and place.names:
        for name, inner in value.items():
            if name in place.names:
                _refuse_lookalikes(inner, place.member(name), f"{path}{name}.")
            elif declared := place.spellings.get(loosely(name)):
                shown = json.dumps(path + name[:200])
                raise ValidationError(f'Unknown argument {shown}; write "{declared}"')
