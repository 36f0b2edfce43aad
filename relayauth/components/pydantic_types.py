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
    """One field of a model, dataclass or TypedDict, or one parameter of a function."""

    name: str
    input_names: tuple[str, ...]
    """What an input schema may call the field, the likeliest first."""
    output_alias: str | None
    type: "Type"
    is_kept: bool
    """Whether the object holds the field's value. It does not for a dataclass's InitVar."""


@dataclass(frozen=True, slots=True, eq=False)
class Object:
    """A model, a dataclass, a TypedDict or a function's parameters."""

    owner: type | None
    """The class of the value; None where the value is a dict."""
    fields: tuple[ModelField, ...]
    required: frozenset[str]
    computed: Mapping[str, str]
    """Computed fields, by each key that they may go out under."""
    declared_by: type | None
    """The class that declares the fields: `owner`, or else the TypedDict."""


class Type:
    """One or several types, with unions, references, defaults and validators seen through."""

    def __init__(self, schemas: list[Core], outer: "Type | None" = None) -> None:
        self._schemas = schemas
        self._definitions: dict[str, Core] = outer._definitions if outer else {}
        self._inner: dict[tuple[int, ...], Type] = outer._inner if outer else {}

    @cached_property
    def objects(self) -> list[Object]:
        return [
            self._object(part, owner) for part, owner in self._parts if part["type"] in _OBJECTS
        ]

    @cached_property
    def items(self) -> "Type":
        """The type of the items, where this is a list, a set or a tuple."""
        found: list[Core] = []
        for part, _ in self._parts:
            inside = part.get("items_schema", ())
            found += [inside] if isinstance(inside, dict) else inside
            if part["type"] == "named-tuple":
                found += [field["schema"] for field in part["fields"]]
        return self._of(found)

    @cached_property
    def values(self) -> "Type":
        """The type of the values, where this is a dict."""
        return self._of(
            [part["values_schema"] for part, _ in self._parts if "values_schema" in part]
        )

    @cached_property
    def may_be_replaced(self) -> bool:
        """Whether a validator has the last word on the value."""
        return any(part["type"] in _REPLACING for part, _ in self._parts)

    @cached_property
    def is_decimal(self) -> bool:
        """Whether the type is `Decimal`, or `Decimal | None`."""
        return {part["type"] for part, _ in self._parts}.difference(_AROUND, _REPLACING) == {
            "decimal"
        }

    @cached_property
    def has_serializer(self) -> bool:
        return any("serialization" in part for part, _ in self._parts)

    @cached_property
    def _parts(self) -> list[tuple[Core, type | None]]:
        seen: set[int] = set()
        return [part for schema in self._schemas for part in self._unwrapped(schema, None, seen)]

    def _unwrapped(
        self, schema: Core, owner: type | None, seen: set[int]
    ) -> Iterator[tuple[Core, type | None]]:
        if id(schema) in seen:
            return
        seen.add(id(schema))
        yield schema, owner
        self._definitions |= {
            definition["ref"]: definition for definition in schema.get("definitions", ())
        }
        if schema["type"] in _OBJECTS:
            return
        choices = schema.get("choices", ())
        inside = [schema.get(key) for key in _WRAPPED]
        inside += [self._definitions.get(schema.get("schema_ref", "")), *schema.get("steps", ())]
        inside += choices.values() if isinstance(choices, dict) else choices
        owner = schema["cls"] if schema["type"] in ("model", "dataclass") else owner
        for inner in inside:
            if isinstance(inner := inner[0] if isinstance(inner, tuple) else inner, dict):
                yield from self._unwrapped(inner, None if schema.get("root_model") else owner, seen)

    def _object(self, schema: Core, owner: type | None) -> Object:
        given = schema.get("fields") or schema.get("arguments_schema") or ()
        named = given if isinstance(given, dict) else {field["name"]: field for field in given}
        fields = tuple(
            ModelField(
                name,
                (*_plain_aliases(field.get("validation_alias") or field.get("alias")), name),
                field.get("serialization_alias"),
                self._of([field["schema"]]),
                not field.get("init_only"),
            )
            for name, field in named.items()
        )
        computed = {
            key: field["property_name"]
            for field in schema.get("computed_fields", ())
            for key in (field["property_name"], field.get("alias", field["property_name"]))
        }
        required = frozenset(name for name, field in named.items() if field.get("required"))
        if schema["type"] == "typed-dict":
            return Object(None, fields, required, computed, schema.get("cls"))
        return Object(owner, fields, required, computed, owner)

    def _of(self, schemas: list[Core]) -> "Type":
        """The Type for these inner schemas.

        The same schemas give the same object, so that a recursive type has an end.
        """
        key = tuple(map(id, schemas))
        return self._inner.get(key) or self._inner.setdefault(key, Type(schemas, self))


def _plain_aliases(alias: Any) -> list[str]:
    """The aliases of a field that are single keys, since only those can name a property.

    An alias may also be a path into the input, or several paths.
    """
    if isinstance(alias, str):
        return [alias]
    return [choice[0] for choice in alias or () if isinstance(choice, list) and len(choice) == 1]


UNTYPED = Type([])


@memoized("type_of", 8192)
def type_of(annotation: Any) -> Type:
    """The Type of an annotation, or of a function's parameters.

    Raises whatever pydantic does for one that it does not take.
    """
    return Type([get_cached_typeadapter(annotation).core_schema])


def type_of_instance(value: Any) -> Type:
    return described(value.__class__)


@memoized("described", 8192)
def described(annotation: Any) -> Type:
    """The Type of an annotation, or UNTYPED if pydantic does not take it."""
    try:
        return type_of(annotation)
    except (PydanticUserError, NameError, TypeError):
        return UNTYPED
