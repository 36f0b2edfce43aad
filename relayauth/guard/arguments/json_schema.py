"""Validates JSON Schema as the MCP SDKs' validators do, where the `jsonschema` library differs."""

import math
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from functools import cache
from itertools import islice
from typing import Any

import attrs
from jsonschema import Draft4Validator, Draft7Validator, Draft202012Validator
from jsonschema.exceptions import SchemaError, ValidationError, best_match
from jsonschema.protocols import Validator
from jsonschema.validators import extend, validator_for
from referencing import Registry

from relayauth.guard.arguments.patterns import Matcher

Faults = Iterator[ValidationError]

_MOST_FAULTS = 20
_matcher: ContextVar[Matcher] = ContextVar("relayauth.matcher")


def validator_of(schema: Mapping[str, Any]) -> Validator:
    """Return a validator for a schema.

    Raises SchemaError if the schema is valid in no dialect. Older dialects are tried too, because
    many servers write one and do not say so.
    """
    faults = []
    dialect: Any
    for dialect in (
        validator_for(schema, default=Draft202012Validator),
        Draft7Validator,
        Draft4Validator,
    ):
        try:
            dialect.check_schema(schema, format_checker=None)  # its check of patterns is Python's
        except SchemaError as fault:
            faults.append(fault)
        else:
            # An empty registry: a `$ref` to a URL fails instead of being fetched.
            return _extended(dialect)(schema, registry=Registry())
    raise faults[0]


def first_fault(validator: Validator, value: Any) -> ValidationError | None:
    """Return the most relevant fault of a value, or None if the value is valid.

    Patterns are read as ECMAScript first, and as Python if that fails. Raises TooSlowError if they
    take too long.
    """

    def fault() -> ValidationError | None:
        found: ValidationError | None = best_match(
            islice(validator.iter_errors(value), _MOST_FAULTS)
        )
        return found

    previous = _matcher.set(matcher := Matcher())
    try:
        if (first := fault()) is None or not matcher.has_been_used:
            return first
        matcher.as_python = True
        return None if fault() is None else first
    finally:
        _matcher.reset(previous)


@cache
def _extended(dialect: Any) -> type[Validator]:
    usual = dialect.VALIDATORS

    def pattern(_validator: Any, text: str, value: Any, _schema: Any) -> Faults:
        if isinstance(value, str) and not _matcher.get().search(text, value):
            yield ValidationError(f"{value[:200]!r} does not match {text!r}")

    def pattern_properties(validator: Any, schemas: Any, value: Any, _schema: Any) -> Faults:
        for key in value if isinstance(value, dict) else ():
            for text in (regex for regex in schemas if _matcher.get().search(regex, key)):
                yield from validator.descend(value[key], schemas[text], path=key)

    def additional_properties(validator: Any, allowed: Any, value: Any, schema: Any) -> Faults:
        if (texts := schema.get("patternProperties")) and isinstance(value, dict):
            search, schema = _matcher.get().search, {"properties": schema.get("properties", {})}
            value = {k: v for k, v in value.items() if not any(search(regex, k) for regex in texts)}
        yield from usual["additionalProperties"](validator, allowed, value, schema)

    def unevaluated_properties(validator: Any, allowed: Any, value: Any, schema: Any) -> Faults:
        """Check `unevaluatedProperties`, unless patterns may be involved.

        The library would match the keys itself, with no time limit, so that case is left to the
        tool.
        """
        if "patternProperties" not in str(schema) and "'$ref'" not in str(schema):
            yield from usual["unevaluatedProperties"](validator, allowed, value, schema)

    def multiple_of(validator: Any, step: Any, value: Any, schema: Any) -> Faults:
        """Check `multipleOf` with a tolerance: 0.3 is a multiple of 0.1, though not in binary."""
        is_small = type(value) in (int, float) and abs(value) < 1e15
        is_close = is_small and isinstance(step, float) and math.isfinite(times := value / step)
        if not (is_close and math.isclose(times, round(times), rel_tol=1e-14)):
            yield from usual["multipleOf"](validator, step, value, schema)

    own = {
        "pattern": pattern,
        "patternProperties": pattern_properties,
        "additionalProperties": additional_properties,
        "unevaluatedProperties": unevaluated_properties,
        "multipleOf": multiple_of,
    }
    kind = extend(dialect, {name: own[name] for name in own.keys() & usual.keys()})  # type: ignore[no-untyped-call]
    kind.evolve = attrs.evolve  # its own goes back to the library's class at each `$schema`
    return kind  # type: ignore[no-any-return]
