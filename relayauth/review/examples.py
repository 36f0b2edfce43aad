"""Arguments, rows and entities for an example: the values that were chosen, and plain ones."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import reduce
from typing import Any

from relayauth.access.naming import others_named, resources_named
from relayauth.config.fields import as_list
from relayauth.config.settings import Settings
from relayauth.core.expression import Path
from relayauth.core.values import Entity, UnfitError
from relayauth.policy.cedar.schema import row_shape
from relayauth.policy.cedar.shapes import (
    Record,
    Scalar,
    SetOf,
    Shape,
    argument_path,
    values_at,
)
from relayauth.policy.json_schema import Place, Schema
from relayauth.policy.spelling.spellings import AS_WRITTEN, Spellings
from relayauth.review.project import Project

INPUT = ("context", "input")
HOSTS = ("context", "hosts")
SOMEONE = "someone"
FORMAT_OF = {"email": "email", "url": "uri", "uuid": "uuid", "absolute path": "absolute path"}
"""The key in `_FORMATS` for each kind of text that not every plain word is."""

_USUAL = {"Bool": False, "datetime": "2030-01-01T00:00:00.000Z", "ipaddr": "192.0.2.1"}
_FORMATS = {
    "absolute path": "/example",
    "date": "2030-01-01",
    "time": "12:00:00",
    "duration": "PT1H",
    "email": "someone@example.com",
    "uri": "https://example.com/",
    "uuid": "00000000-0000-4000-8000-000000000000",
    **dict.fromkeys(("ipv6", "ipv6network"), "2001:db8::1"),
}


class Example:
    """Makes arguments, rows and entities of the values that were chosen, and of plain ones."""

    def __init__(
        self, chosen: Mapping[Path, Any], tenant: str, spellings: Spellings = AS_WRITTEN
    ) -> None:
        self._spellings = spellings
        self._chosen, self._tenant = chosen, tenant
        self.entities: dict[str, dict[str, dict[str, Any]]] = {}
        """The entities that have a source and that the example leads to, by type and id."""

    def arguments(self, project: Project, name: str) -> dict[str, Any]:
        action = project.action_for(self._tenant, name)
        arguments = self.record(action.input, INPUT, project.schemas.get(name, {}))
        for argument in action.declared.resource.arguments if action.declared.resource else ():
            if self._chosen.get(("has", "named by", argument)):
                id_ = self._chosen["named by", argument]
                _put(arguments, action.input, argument_path(action.input, argument), id_)
        for path, kind in action.kinds.declared.items():
            self._put_value_of_kind(arguments, action.input, path, kind)
        for name in action.operation.unsent if action.operation else ():
            if not any(path[:3] == (*INPUT, name) for path in self._chosen):
                arguments.pop(name, None)  # a wrapper supplies it, and it may be a secret
        with suppress(UnfitError):
            for entity in (*others_named(action, arguments), *resources_named(action, arguments)):
                self.make_up(project.settings, entity)
        return arguments

    def _put_value_of_kind(
        self, arguments: dict[str, Any], shape: Record, path: Path, kind: str
    ) -> None:
        """Give a path, an email address or a URL the hosts that were chosen, or a valid value."""
        if (*INPUT, *path) in self._chosen:
            return
        if hosts := self._chosen.get((*HOSTS, *path)):
            texts = [f"someone@{host}" if kind == "email" else f"https://{host}/" for host in hosts]
            _put(arguments, shape, path, texts[0], texts)
        elif hosts is not None:
            _put(arguments, shape, path, None, [])
        elif kind in FORMAT_OF and any(values_at(arguments, path)):
            _put(arguments, shape, path, _FORMATS[FORMAT_OF[kind]])

    def row(self, settings: Settings, type_: str, id_: str) -> dict[str, Any]:
        declared, row = settings.entities[type_], dict[str, Any]()
        for name, attribute in declared.attributes.items():
            usual = any_value(name, row_shape(settings, type_).fields[name], {})
            if choices := self._spellings.choices.get((type_, name)):
                usual = [] if attribute.many else min(choices, key=repr)
            if attribute.name == "User" and not attribute.many:
                usual = f"{self._tenant}/{usual}"
            if name == declared.tenant_attribute:
                usual = [self._tenant] if attribute.many else self._tenant
            needed = not attribute.optional or name == declared.tenant_attribute
            if self._chosen.get(("has", "entity", type_, name, id_), needed):
                row[name] = value = self._chosen.get(("entity", type_, name, id_), usual)
                for other in value if attribute.many else [value]:
                    self.make_up(settings, Entity(attribute.name, other))
            elif (
                type_ in settings.described and ("has", "entity", type_, name, id_) in self._chosen
            ):
                row[name] = None
        return row

    def make_up(self, settings: Settings, entity: Entity) -> None:
        if entity.type in settings.loadable and self._chosen.get(("exists", *entity), True):
            rows = self.entities.setdefault(entity.type, {})
            if entity.id not in rows:
                rows[entity.id] = {}  # it may lead back to itself
                rows[entity.id] = row = self.row(settings, *entity)
                owner = settings.entities[entity.type].tenant_attribute or ""
                if entity.type in settings.described and self._tenant not in as_list(
                    row.get(owner)
                ):
                    row.pop(owner, None)  # AuthZEN refuses another tenant's name, but not silence

    def record(self, shape: Record, at: Path, root: Schema) -> dict[str, Any]:
        record: dict[str, Any] = {}
        required = schema_at(root, at[2:]).get("required", ())
        paths = [key[1:] if key[0] == "has" else key for key in self._chosen]
        for name, inner in shape.fields.items():
            path, schema = (*at, name), schema_at(root, (*at[2:], name))
            needed = name in required if root else name not in shape.optional
            if self._chosen.get(("has", *path)) is False:
                record |= {name: None} if needed or schema.get("default") is not None else {}
            elif isinstance(inner, SetOf) and (items := self._chosen.get(path)):
                if isinstance(inner.item, Record):  # with the fields that no policy reads
                    items = [
                        any_value(name, inner.item, schema.get("items", {})) | item
                        for item in items
                    ]
                record[name] = items + items[-1:] * (schema.get("minItems", 0) - len(items))
            elif path in self._chosen:
                record[name] = self._chosen[path]
            elif needed or any(other[: len(path)] == path for other in paths):
                if isinstance(inner, Record):
                    record[name] = self.record(inner, path, root)
                else:
                    record[name] = any_value(name, inner, schema)
        for path in (key for key in self._chosen if key[:-1] == ("has", *at)):
            if self._chosen[path] and path[-1] not in shape.fields:  # the schema invites other keys
                record[path[-1]] = f"{path[-1]}-1"
        return record


def any_value(name: str, shape: Shape, schema: Schema) -> Any:
    """A value of that shape which the tool is likely to take."""
    listed = (
        [schema["const"]] if "const" in schema else schema.get("enum") or schema.get("examples")
    )
    if isinstance(listed, list) and listed:  # OpenAPI gives its examples as a mapping
        return listed[0]
    if schema.get("format") in _FORMATS:
        return _FORMATS[schema["format"]]
    match shape:
        case SetOf(item):
            return [any_value(name, item, schema.get("items", {}))] * schema.get("minItems", 0)
        case Record():
            return Example({}, "").record(shape, INPUT, schema)
        case Scalar(type_) if type_ in ("Long", "decimal") or schema.get("type") == "integer":
            return _any_number(schema)
        case Scalar(type_) if type_ in _USUAL:
            return _USUAL[type_]
        case Scalar(type_):
            text = f"{type_.lower() if shape.is_entity else name}-1"
            return text.ljust(schema.get("minLength", 0), "x")[: schema.get("maxLength")]
    first = Place.of(next(iter(schema.get("anyOf", ())), schema), schema).keywords
    usual: dict[str, Any] = {"object": {}, "array": [], "boolean": False}
    usual |= dict.fromkeys(("integer", "number"), _any_number(first))
    return usual.get(str(first.get("type")), f"{name}-1")


def _any_number(schema: Schema) -> float:
    low = schema.get("minimum", schema.get("exclusiveMinimum", -math.inf))
    high = schema.get("maximum", schema.get("exclusiveMaximum", math.inf))
    step = schema.get("multipleOf") or 1
    near = (start // step * step + n * step for start in (1, low, high) for n in (0, 1, -1))
    excluded = (schema.get("exclusiveMinimum"), schema.get("exclusiveMaximum"))
    fitting = (number for number in near if low <= number <= high and number not in excluded)
    found: float = next(fitting, (low + high) / 2)
    return found


def _put(
    record: dict[str, Any], shape: Shape | None, path: Path, value: Any, many: Any = None
) -> None:
    """Set the value at a path in a record, and make the objects and lists on the way.

    Where the path ends in a list, that list is `many` if it is given, or else holds the one value.
    """
    name, rest = path[0], path[1:]
    inner = shape.fields.get(name) if isinstance(shape, Record) else None
    is_list, item = isinstance(inner, SetOf), inner.item if isinstance(inner, SetOf) else inner
    if rest:
        held = next(iter(record.get(name) or [{}])) if is_list else record.get(name) or {}
        _put(held, item, rest, value, many)
        value, many = held, None
    record[name] = ([value] if many is None else many) if is_list else value


def schema_at(root: Schema, path: Path) -> Schema:
    """The keywords that hold for the value at that path, whichever member of a union it is in."""
    schema = reduce(Place.sure_member, path, Place.of(root)).keywords
    if "items" in schema:
        return {**schema, "items": Place.of(schema["items"], root).keywords}
    return schema


def declares(root: Schema, path: Path) -> bool:
    """Whether a schema declares the path, in any member of a union.

    `schema_at` knows nothing of those members.
    """
    return not path or path[-1] in reduce(Place.any_member, path[:-1], Place.of(root)).names


def defaults_above(root: Schema, path: Path) -> Iterator[Any]:
    """The value at the path in the default of each object on the way to it, or None.

    Nothing validates such a default.
    """
    for depth in range(1, len(path)):
        value = schema_at(root, path[:depth]).get("default")
        for step in path[depth:-1]:
            value = value.get(step) if isinstance(value, dict) else None
        if isinstance(value, dict):
            yield value.get(path[-1])
