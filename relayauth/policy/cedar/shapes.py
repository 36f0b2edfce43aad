"""A tool's input schema as Cedar types, and its arguments as Cedar values."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

from cedarpy.pst import FrozenMap

from relayauth.config.limits import READ_CHARACTERS, READ_ITEMS
from relayauth.config.references import ESCAPES
from relayauth.core.values import CONVERTERS, UnfitError, Value, converter
from relayauth.policy.json_schema import Place, resolve

Reads = dict[str, "Reads | None"]
"""The fields that policies read: None for all of one, an empty dict for its presence alone."""
_TYPES = {"string": "String", "integer": "Long", "boolean": "Bool", "number": "decimal"}
_LITERALS = {str: "String", int: "Long", bool: "Bool", float: "decimal"}
_IP_FORMATS = ("ipv4", "ipv6", "ipvany")
_MORE_KEYS = ("additionalProperties", "patternProperties", "allOf", "anyOf", "oneOf", "if")
_DEEPEST = 16
_MOST_PLACES = 10_000


@dataclass(frozen=True, slots=True)
class Scalar:
    """A Cedar type that is neither a set nor a record."""

    name: str
    """The name of the type, such as `String` or `Long`. It may also be an entity type."""
    may_be_text: bool = field(default=False, compare=False, repr=False)
    """Whether this is a decimal that may arrive as its digits, and so can name something."""

    @property
    def is_entity(self) -> bool:
        return self.name not in CONVERTERS


@dataclass(frozen=True, slots=True)
class SetOf:
    """The type of a Cedar set, which stands for a JSON array."""

    item: "Shape"


@dataclass(frozen=True, slots=True)
class Record:
    """The type of a Cedar record, which stands for a JSON object."""

    fields: Mapping[str, "Shape"]
    optional: frozenset[str] = frozenset()
    is_open: bool = False
    """Whether the object's schema invites other keys, which `has` may then test."""
    may_be_other: bool = False
    """Whether the value may also be no object, such as a string. A policy that reads such a value
    denies."""


@dataclass(frozen=True, slots=True)
class Opaque:
    """A value that Cedar has no type for, with the reason. It is left out of the schema."""

    why: str


@dataclass(frozen=True, slots=True)
class Unknown:
    """A stand-in for an argument's value that could not be read. A policy that reads it denies."""

    what: str
    why: str
    is_present: bool = False

    def __str__(self) -> str:
        return f"<{self.what}>"


Shape = Scalar | SetOf | Record | Opaque


_UNDECLARED = Opaque("is not in the tool's input schema")
_OTHER = Record({}, is_open=True, may_be_other=True)
_FREE = Opaque("can be of any type")


def input_shape(schema: Mapping[str, Any]) -> Record:
    shape, _ = _shape(schema, schema, ())
    return shape if isinstance(shape, Record) else Record({}, is_open=True)


def record_lacking(shape: Shape, path: tuple[str, ...]) -> Record | None:
    """The record that the path ends in, if its schema has no place for the path's last name."""
    for name in path[:-1]:
        shape = shape.fields.get(name, _UNDECLARED) if isinstance(shape, Record) else shape
    is_closed = isinstance(shape, Record) and not shape.is_open
    return (
        shape if isinstance(shape, Record) and is_closed and path[-1] not in shape.fields else None
    )


def argument_path(shape: Record, argument: str) -> tuple[str, ...]:
    """An argument's own name, if it has that one; else the steps of a dotted path."""
    if argument in shape.fields:
        return (argument,)
    return tuple(step.removesuffix("[]") for step in argument.split("."))


def as_entity(shape: Shape, path: tuple[str, ...], entity: str) -> Shape:
    """The shape with an entity type in place of the id at that path. Lists are entered."""
    if isinstance(shape, SetOf):
        return SetOf(as_entity(shape.item, path, entity))
    if not path:
        return Scalar(entity)
    if isinstance(shape, Record) and path[0] in shape.fields:
        inner = as_entity(shape.fields[path[0]], path[1:], entity)
        return replace(shape, fields={**shape.fields, path[0]: inner})
    return shape


def shape_at(shape: Shape | None, path: tuple[str, ...]) -> Shape | None:
    """The type of each value at that path. Lists are entered."""
    if isinstance(shape, SetOf):
        return shape_at(shape.item, path)
    if not path:
        return shape
    return shape_at(shape.fields.get(path[0]), path[1:]) if isinstance(shape, Record) else None


def values_at(value: Any, path: tuple[str, ...], *, enters_lists: bool = True) -> list[Any]:
    """The arguments at that path, with None for each that is absent. Raises UnfitError."""
    if isinstance(value, Unknown):
        raise UnfitError(value.why)
    if isinstance(value, list) and enters_lists:
        return [found for item in value for found in values_at(item, path)]
    if not path or value is None:
        return [value]
    if isinstance(value, (dict, Mapping)):  # a dict is the commonest, and far quicker to tell
        return values_at(value.get(path[0]), path[1:], enters_lists=enters_lists)
    raise UnfitError("is not inside an object")


UNTYPED = "untyped"
"""What stands in place of a `format` for a text that the code which gets it may convert."""


def formats_in(schema: Mapping[str, Any]) -> frozenset[tuple[tuple[str, ...], str]]:
    """The `format` of each text in an input schema, by its path. Lists are entered."""
    found = set()
    waiting: list[tuple[tuple[str, ...], Any, tuple[int, ...]]] = [((), schema, ())]
    for path, node, above in islice(waiting, _MOST_PLACES):
        # A part that is among those above belongs to a recursive type, and has been gone through.
        for part in (part for part in Place.of(node, schema).parts if id(part) not in above):
            if isinstance(format_ := part.get("format"), str):
                found.add((path, "uuid" if format_.startswith("uuid") else format_))
            trail = (*above, id(part))
            for items in filter(None, (*part.get("prefixItems", ()), part.get("items"))):
                waiting.append((path, items, trail))
            for name, inner in part.get("properties", {}).items():
                waiting.append(((*path, name), inner, trail))
    return frozenset(found)


def up_to_entities(reads: Reads | None, shape: Shape | None) -> Reads | None:
    """`reads`, cut short at each argument that names an entity.

    To read an attribute of that entity is to read the argument.
    """
    if reads and isinstance(shape, Record):
        return {key: up_to_entities(inner, shape.fields.get(key)) for key, inner in reads.items()}
    return None if reads and isinstance(shape, Scalar) and shape.is_entity else reads


def _shape(schema: Any, root: Mapping[str, Any], trail: tuple[object, ...]) -> tuple[Shape, bool]:
    """The Cedar type of a JSON Schema, and whether the schema allows null."""
    if not isinstance(schema, Mapping):
        return Opaque("can be of any type"), True
    if id(schema) in trail or len(trail) > _DEEPEST:
        return Opaque("is recursive"), True
    trail = (*trail, id(schema))
    if "$ref" in schema:
        return _shape(resolve(schema["$ref"], root), root, trail)
    if len(schema.get("allOf", ())) == 1 and "type" not in schema:
        return _shape(schema["allOf"][0], root, trail)
    kinds = schema.get("type")
    if isinstance(kinds, list):
        return _union([{**schema, "type": kind} for kind in kinds], root, trail)
    if kinds is None and (choices := schema.get("anyOf") or schema.get("oneOf")):
        return _union(choices, root, trail)
    if kinds is None and (
        values := schema.get("enum", [schema["const"]] if "const" in schema else [])
    ):
        names = {_LITERALS.get(type(value), "") for value in values if value is not None}
        return _common([Scalar(name) for name in names]), None in values
    nullable = schema.get("nullable") is True
    if kinds == "array":
        items = [*schema.get("prefixItems", ()), *filter(None, [schema.get("items")])]
        item, _ = _union(items, root, trail)
        return item if isinstance(item, Opaque) else SetOf(item), nullable
    if kinds == "object" or (kinds is None and "properties" in schema):
        return _record(schema, root, trail), nullable
    if kinds not in _TYPES:
        return Opaque("can be of any type"), True
    form = str(schema.get("format")) if kinds == "string" else ""
    name = "datetime" if form == "date-time" else "ipaddr" if form.startswith(_IP_FORMATS) else None
    return Scalar(name or _TYPES[kinds]), nullable


def _union(
    choices: list[Any], root: Mapping[str, Any], trail: tuple[object, ...]
) -> tuple[Shape, bool]:
    real = [c for c in choices if not (isinstance(c, Mapping) and c.get("type") == "null")]
    shapes = [_shape(choice, root, trail) for choice in real]
    nullable = len(real) < len(choices) or any(null for _, null in shapes)
    # Pydantic describes a Decimal as a number, or a string with a pattern.
    if [shape for shape, _ in shapes] == [
        Scalar("decimal"),
        Scalar("String"),
    ] and "pattern" in real[1]:
        return Scalar("decimal", may_be_text=True), nullable
    return _common([shape for shape, _ in shapes]), nullable


def _common(shapes: list[Shape]) -> Shape:
    if shapes and all(shape == shapes[0] != Scalar("") for shape in shapes):
        return shapes[0]
    if shapes and all(shape in (Scalar("Long"), Scalar("decimal")) for shape in shapes):
        return Scalar("decimal")
    if records := [shape for shape in shapes if isinstance(shape, Record)]:
        has_other_shapes = len(records) < len(shapes)
        return _either([*records, _OTHER] if has_other_shapes else records)
    if shapes and len(items := [shape.item for shape in shapes if isinstance(shape, SetOf)]) == len(
        shapes
    ):
        return item if isinstance(item := _common(items), Opaque) else SetOf(item)
    return Opaque("can be of several types" if shapes else "can be of any type")


def _either(records: list[Record]) -> Record:
    """A record with every member of any of the records.

    A member is optional unless all of them require it.
    """
    names = dict.fromkeys(name for record in records for name in record.fields)
    fields = {
        n: _common([record.fields[n] for record in records if n in record.fields]) for n in names
    }
    optional = (
        n
        for n in names
        if any(n in record.optional or n not in record.fields for record in records)
    )
    is_open = any(record.is_open for record in records)
    return Record(
        fields, frozenset(optional), is_open, any(record.may_be_other for record in records)
    )


def _record(schema: Mapping[str, Any], root: Mapping[str, Any], trail: tuple[object, ...]) -> Shape:
    choices = schema.get("anyOf") or schema.get("oneOf") or ()
    branches = [_shape(choice, root, trail)[0] for choice in choices]
    # A branch with no members of its own, such as a bare `required`, allows those of the others.
    merged = _either([branch if isinstance(branch, Record) else Record({}) for branch in branches])
    if "properties" not in schema and not merged.fields:
        return Opaque("is a map with free keys")
    own = schema.get("properties", {})
    fields, optional = dict(merged.fields), set(merged.optional.difference(own))
    for name, inner in own.items():
        shape, nullable = _shape(inner, root, trail)
        fields[name] = Opaque("has a name that Cedar reserves") if name in ESCAPES else shape
        has_default = isinstance(inner, Mapping) and inner.get("default") is not None
        if nullable or not (has_default or name in schema.get("required", ())):
            optional.add(name)
    is_open = any(schema.get(keyword) not in (None, False) for keyword in _MORE_KEYS)
    return Record(fields, frozenset(optional), is_open)


def add_read(reads: Reads, path: tuple[str, ...], *, presence_only: bool) -> None:
    name, *rest = path
    if not rest and not presence_only:
        reads[name] = None
    elif (inner := reads.setdefault(name, {})) is not None and rest:
        add_read(inner, tuple(rest), presence_only=presence_only)


def project(value: Any, reads: Reads | None) -> Any:
    """The parts of the arguments that policies read, and no others. Null counts as absent."""
    if reads is None or (isinstance(value, Unknown) and not value.is_present):
        return value
    if isinstance(value, list) and reads:
        return [project(item, reads) for item in value]
    if not isinstance(value, dict):
        return True  # it is there, and nothing reads what it is
    return {
        key: project(value[key], inner)
        for key, inner in reads.items()
        if value.get(key) is not None
    }


def _leaves(value: Any) -> list[Any]:
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return [leaf for item in inner for leaf in _leaves(item)] or [value]


def convert(value: Any, shape: Shape, reads: Reads | None) -> Value:
    """Projected arguments as a Cedar value. UnfitError names the argument and the reason."""
    if _characters_in(value) > READ_CHARACTERS:
        raise UnfitError(f"policies can read at most {READ_CHARACTERS:,} characters of arguments")
    return _converted(value, shape, reads, ())


def _characters_in(value: Any) -> int:
    if isinstance(value, (dict, list)):
        return sum(map(_characters_in, value.values() if isinstance(value, dict) else value))
    return len(value) if isinstance(value, str) else 0


def _converted(value: Any, shape: Shape, reads: Reads | None, path: tuple[str, ...]) -> Value:
    try:
        if isinstance(value, Unknown):
            raise UnfitError(value.why)
        if reads == {} and path and shape is not _UNDECLARED:
            return True
        if isinstance(shape, Scalar):
            return converter(shape.name)(value)
        _check_container(value, shape)
    except UnfitError as error:
        raise UnfitError(f'the argument "{".".join(path)}" {error}') from None
    if isinstance(shape, SetOf):
        return frozenset(_converted(item, shape.item, None, path) for item in value)
    assert isinstance(shape, Record)
    fields, undeclared = {}, _FREE if shape.is_open else _UNDECLARED
    for key, item in value.items():
        if item is not None:
            inner_reads = None if reads is None else reads[key]
            fields[key] = _converted(
                item, shape.fields.get(key, undeclared), inner_reads, (*path, key)
            )
    return FrozenMap(fields)


def _check_container(value: Any, shape: SetOf | Record | Opaque) -> None:
    if isinstance(shape, Record):
        if not isinstance(value, dict):
            raise UnfitError("is not an object")
    elif isinstance(shape, Opaque):
        raise UnfitError(f"{shape.why}, which Cedar cannot hold")
    elif not isinstance(value, list):
        raise UnfitError("is not a list")
    elif len(_leaves(value)) > READ_ITEMS:
        raise UnfitError(f"is over the limit of {READ_ITEMS} items that a policy can read")
