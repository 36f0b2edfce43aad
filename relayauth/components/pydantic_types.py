"""What pydantic knows of a type: its fields, under their Python names and their aliases."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fastmcp.utilities.types import get_cached_typeadapter
from pydantic import PydanticUserError

from relayauth.cache import memoized

Core = Mapping[str, Any]
"""A part of a pydantic core schema."""

_OBJECTS = ("model-fields", "dataclass-args", "typed-dict", "arguments")
_WRAPPED = ("arguments_schema", "schema", "strict_schema", "lax_schema", "python_schema")
_REPLACING = ("function-after", "function-wrap", "function-plain")
_AROUND = ("default", "nullable", "definitions", "definition-ref", "model", "function-before")


@dataclass(frozen=True, slots=True)
class ModelField:
    name: str
    input_names: tuple[str, ...]
    """What an input schema may call it, the likeliest first."""
    output_alias: str | None
    type: "Type"
    is_kept: bool
    """False for a dataclass's InitVar, which the object does not hold."""


@dataclass(frozen=True, slots=True, eq=False)
class Object:
    """A model, a dataclass, a TypedDict or a function's parameters."""

    owner: type | None
    """None where the value is a dict."""
    fields: tuple[ModelField, ...]
    required: frozenset[str]
    computed: Mapping[str, str]
    """Computed fields, by each key that they may go out under."""
    declared_by: type | None
    """The owner, or the TypedDict."""


class Type:
    """One or several types, with unions, references, defaults and validators seen through."""

    def __init__(self, schemas: list[Core], outer: "Type | None" = None) -> None:
        self._schemas = schemas
        self._definitions: dict[str, Core] = outer._definitions if outer else {}
        self._inner: dict[tuple[int, ...], Type] = outer._inner if outer else {}

    @cached_property
    def objects(self) -> list[Object]:
        return [self._object(one, owner) for one, owner in self._parts if one["type"] in _OBJECTS]

    @cached_property
    def items(self) -> "Type":
        """Of a list, set or tuple."""
        found: list[Core] = []
        for one, _ in self._parts:
            inside = one.get("items_schema", ())
            found += [inside] if isinstance(inside, dict) else inside
            if one["type"] == "named-tuple":
                found += [field["schema"] for field in one["fields"]]
        return self._of(found)

    @cached_property
    def values(self) -> "Type":
        """Of a dict."""
        return self._of([one["values_schema"] for one, _ in self._parts if "values_schema" in one])

    @cached_property
    def may_be_replaced(self) -> bool:
        """Whether a validator has the last word on the value."""
        return any(one["type"] in _REPLACING for one, _ in self._parts)

    @cached_property
    def is_decimal(self) -> bool:
        """Or None."""
        return {one["type"] for one, _ in self._parts}.difference(_AROUND, _REPLACING) == {
            "decimal"
        }

    @cached_property
    def has_serializer(self) -> bool:
        return any("serialization" in one for one, _ in self._parts)

    @cached_property
    def _parts(self) -> list[tuple[Core, type | None]]:
        seen: set[int] = set()
        return [part for one in self._schemas for part in self._unwrapped(one, None, seen)]

    def _unwrapped(
        self, schema: Core, owner: type | None, seen: set[int]
    ) -> Iterator[tuple[Core, type | None]]:
        if id(schema) in seen:
            return
        seen.add(id(schema))
        yield schema, owner
        self._definitions |= {one["ref"]: one for one in schema.get("definitions", ())}
        if schema["type"] in _OBJECTS:
            return
        choices = schema.get("choices", ())
        inside = [schema.get(key) for key in _WRAPPED]
        inside += [self._definitions.get(schema.get("schema_ref", "")), *schema.get("steps", ())]
        inside += choices.values() if isinstance(choices, dict) else choices
        owner = schema["cls"] if schema["type"] in ("model", "dataclass") else owner
        for one in inside:
            if isinstance(one := one[0] if isinstance(one, tuple) else one, dict):
                yield from self._unwrapped(one, None if schema.get("root_model") else owner, seen)

    def _object(self, schema: Core, owner: type | None) -> Object:
        given = schema.get("fields") or schema.get("arguments_schema") or ()
        named = given if isinstance(given, dict) else {one["name"]: one for one in given}
        fields = tuple(
            ModelField(
                name,
                (*_plain_aliases(one.get("validation_alias") or one.get("alias")), name),
                one.get("serialization_alias"),
                self._of([one["schema"]]),
                not one.get("init_only"),
            )
            for name, one in named.items()
        )
        computed = {
            key: one["property_name"]
            for one in schema.get("computed_fields", ())
            for key in (one["property_name"], one.get("alias", one["property_name"]))
        }
        required = frozenset(name for name, one in named.items() if one.get("required"))
        if schema["type"] == "typed-dict":
            return Object(None, fields, required, computed, schema.get("cls"))
        return Object(owner, fields, required, computed, owner)

    def _of(self, schemas: list[Core]) -> "Type":
        """The same object for the same schemas, so that a recursive type has an end."""
        key = tuple(map(id, schemas))
        return self._inner.get(key) or self._inner.setdefault(key, Type(schemas, self))


def _plain_aliases(alias: Any) -> list[str]:
    """An alias may be a path into the input, or several. Only a single key can name a property."""
    if isinstance(alias, str):
        return [alias]
    return [one[0] for one in alias or () if isinstance(one, list) and len(one) == 1]


UNTYPED = Type([])


@memoized("type_of", 8192)
def type_of(annotation: Any) -> Type:
    """For a type or a function. Raises whatever pydantic does for one that it does not take."""
    return Type([get_cached_typeadapter(annotation).core_schema])


def type_of_instance(value: Any) -> Type:
    return described(value.__class__)


@memoized("described", 8192)
def described(annotation: Any) -> Type:
    """UNTYPED for what pydantic does not take."""
    try:
        return type_of(annotation)
    except (PydanticUserError, NameError, TypeError):
        return UNTYPED
