"""Arguments for a tool that has no local function: validated as they are, with defaults added."""

import json
import sys
import threading
from collections.abc import Mapping
from copy import deepcopy
from functools import cached_property
from itertools import product
from typing import Any

from fastmcp.exceptions import ValidationError
from jsonschema.protocols import Validator

from relayauth.cache import Cache
from relayauth.config.fields import as_list, loosely
from relayauth.guard.arguments.json_schema import first_fault, validator_of
from relayauth.guard.arguments.patterns import TooSlowError
from relayauth.policy.cedar.shapes import Reads, Unknown, alternatives

_SEVERAL = Unknown("default", "has more than one default; give its value")
_NULL_OR_DEFAULT = Unknown("null", "is null, which may mean its default; give a value or omit it")
_MAYBE_ALIASED = Unknown("unknown", "is missing, and may be one of the undeclared names beside it")
_RESPELT = Unknown("unknown", "is given in another spelling")

# By identity. A _Place keeps its schema, so the id cannot be reused.
_places: Cache[int, "_Place"] = Cache("input_schemas", 4096)
_lock = threading.Lock()


def validate(name: str, schema: Mapping[str, Any], arguments: dict[str, Any]) -> None:
    """Nothing is coerced, so the tool has nothing left to read differently from the policies."""
    if not _is_finite(arguments):
        raise ValidationError(f"Invalid arguments for {name}: a number is not finite")
    place = _place_of(schema)
    try:
        fault = first_fault(place.validator, arguments)
    except TooSlowError as error:
        why = f"the pattern {str(error)[:200]!r} takes too long on them"
        raise ValidationError(f"Invalid arguments for {name}: {why}") from None
    if fault:
        where = ".".join(map(str, fault.absolute_path))
        at = f" at {json.dumps(where[:200])}" if where else ""
        raise ValidationError(f"Invalid arguments for {name}{at}: {fault.message[:500]}")
    _refuse_lookalikes(arguments, place, "")


def _is_finite(arguments: dict[str, Any]) -> bool:
    """1e999 would be sent on as null, and JavaScript makes the same of so large an integer."""
    values = list(arguments.values())
    for one in values:
        if isinstance(one, dict | list | tuple):
            values += one.values() if isinstance(one, dict) else one
        elif isinstance(one, int | float) and not abs(one) <= sys.float_info.max:
            return False
    return True


def with_defaults(
    arguments: dict[str, Any], schema: Mapping[str, Any], reads: Reads | None
) -> dict[str, Any]:
    """The arguments with the defaults that are read. Any other could overwrite stored data."""
    filled: dict[str, Any] = _filled(arguments, _place_of(schema), reads)
    return filled


class _Place:
    """What a schema says of one place in the arguments, in each way that it can be met."""

    def __init__(self, ways: list[list[Any]], root: Mapping[str, Any]) -> None:
        self._root = root
        self._ways = [
            [part for parts in way for part in parts]
            for schemas in ways
            for way in product(*(alternatives(one, root) for one in schemas))
        ]
        self._members: dict[str, _Place] = {}
        self.is_described = bool(self._ways)

    @cached_property
    def validator(self) -> Validator:
        return validator_of(self._root)

    @cached_property
    def names(self) -> dict[str, None]:
        parts = (part for way in self._ways for part in way)
        return dict.fromkeys(name for part in parts for name in part.get("properties", ()))

    @cached_property
    def is_open(self) -> bool:
        """Whether the schema invites other keys."""
        keywords = ("additionalProperties", "patternProperties")
        parts = (part for way in self._ways for part in way)
        return any(part.get(key) not in (None, False) for part in parts for key in keywords)

    @cached_property
    def spellings(self) -> dict[str, str]:
        return {loosely(name): name for name in self.names}

    @cached_property
    def items(self) -> "_Place":
        ways = []
        for part in (part for way in self._ways for part in way):
            for inside in (part.get("prefixItems", []), part.get("items", [])):
                ways += [[one] for one in as_list(inside)]
        return _Place(ways, self._root)

    @cached_property
    def default(self) -> Any:
        found = [
            next((part["default"] for part in way if part.get("default") is not None), None)
            for way in self._ways
        ]
        return None if not found else found[0] if found.count(found[0]) == len(found) else _SEVERAL

    def member(self, name: str) -> "_Place":
        if name not in self._members:
            objects = [way for way in self._ways if any("properties" in part for part in way)]
            ways = [
                [part["properties"][name] for part in way if name in part.get("properties", ())]
                for way in objects
            ]
            self._members[name] = _Place(ways, self._root)
        return self._members[name]


def _place_of(schema: Mapping[str, Any]) -> _Place:
    with _lock:
        if (known := _places.get(id(schema))) is None:
            known = _places.put(id(schema), _Place([[schema]], schema))
    return known


def _filled(value: Any, place: _Place, reads: Reads | None) -> Any:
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
        elif member.default is not None:
            default = _filled(deepcopy(member.default), member, inner)
            filled[name] = _NULL_OR_DEFAULT if name in value else default
        elif reads is not None and not place.is_open and value.keys() - place.names.keys():
            filled[name] = _MAYBE_ALIASED
    return filled


def _refuse_lookalikes(value: Any, place: _Place, path: str) -> None:
    """Go's JSON decoder, among others, reads `Port` as `port`, which no policy would have seen."""
    if isinstance(value, list) and place.items.is_described:
        for item in value:
            _refuse_lookalikes(item, place.items, path)
    elif isinstance(value, dict) and place.names:
        for name, inner in value.items():
            if name in place.names:
                _refuse_lookalikes(inner, place.member(name), f"{path}{name}.")
            elif twin := place.spellings.get(loosely(name)):
                shown = json.dumps(path + name[:200])
                raise ValidationError(f'Unknown argument {shown}; write "{twin}"')
