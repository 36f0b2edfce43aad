"""A solution of a search as a caller, a call's arguments and a row."""

import re
import time
from collections.abc import Mapping
from contextlib import suppress
from itertools import count
from typing import Any

from cedarpy.pst import FrozenMap

from relayauth.access.naming import ids_named, others_named, resources_named
from relayauth.caller import Caller
from relayauth.config.model import ResourceArgument
from relayauth.config.settings import Settings
from relayauth.policy.cedar.schema import principal_shape, row_shape
from relayauth.policy.cedar.shapes import Opaque, Record, Scalar, SetOf, Shape, argument_path
from relayauth.policy.cedar.values import Decimal, Entity, UnfitError, Value
from relayauth.policy.expression import Const, Path, constants
from relayauth.review.callers import as_attributes
from relayauth.review.project import Project
from relayauth.review.search.candidates import candidates
from relayauth.review.search.conditions import Origin
from relayauth.review.search.formula import Assignment
from relayauth.review.search.variables import (
    INPUT,
    NOW,
    Variable,
    resource_variable,
    schema_at,
)

_DEEPEST = 16
_FORMATS = {
    "date": "2030-01-01",
    "time": "12:00:00",
    "duration": "PT1H",
    "email": "someone@example.com",
    "uri": "https://example.com/",
    "uuid": "00000000-0000-4000-8000-000000000000",
    "ipv6": "2001:db8::1",
}


class Example:
    def __init__(self, values: Assignment, origin: Origin) -> None:
        self._values = values
        self._origin = origin
        self._taken = {
            one.id
            for value in values.values()
            for one in constants(Const(value))
            if isinstance(one, Entity)
        }
        self.entities: dict[str, dict[str, dict[str, Any]]] = {}
        """Those that `arguments` and `row` have made up, by type and id."""
        # Half a millisecond on, so that the float is not rounded down to the one before.
        self.now: float = (values[NOW].ms + 0.5) / 1000 if NOW in values else time.time()

    def claimed(self, *sides: Settings) -> Caller:
        held: dict[str, Any] = {}
        entitlements: dict[str, dict[str, frozenset[str]]] = {}
        for settings in sides:
            held |= self._record(principal_shape(settings), ("principal",), {})
        for name in sorted({name for one in sides for name in one.principal.entitlements}):
            for path, entities in sorted(self._values.items(), key=lambda item: item[0]):
                for entity in sorted(entities) if path[:-1] == ("principal", name) else ():
                    granted = entitlements.setdefault(name, {})
                    granted[entity.id] = granted.get(entity.id, frozenset()) | {path[-1]}
        declared = {name for settings in sides for name in settings.principal.attributes}
        return Caller(
            tenant=self._origin.tenant,
            subject=held["subject"],
            client=self._origin.client or held.get("client"),
            roles=self._raised("role"),
            groups=self._raised("group"),
            scopes=self._raised("scope"),
            entitlements=entitlements,
            attributes=as_attributes({name: held[name] for name in held if name in declared}),
            resources=self._origin.resources,
        )

    def arguments(self, project: Project, name: str) -> dict[str, Any]:
        action, schema, settings = project.actions[name], project.schemas[name], project.settings
        named, id_ = action.declared.resource, None
        if named:
            path, shape = resource_variable(action)
            variable = Variable(shape, schema=schema_at(schema, path[2:]) if path[2:] else {})
            id_ = self._values.get(
                path, None if named.id else self._any(named.entity.lower(), variable)
            )
            self._values = self._values if id_ is None else {**self._values, path: id_}
        arguments = self._record(action.input, INPUT, schema)
        if named and path[0] == "resource":
            for argument, part in _parts(named, id_).items():
                _put(arguments, action.input, argument_path(action.input, argument), part)
        with suppress(UnfitError):
            self._taken.update(one.id for one in others_named(action, arguments))
            for resource in resources_named(action, arguments)[:1]:
                self._make_up(settings, resource, ("resource",))
            for argument, entity in action.declared.entities.items():
                at = (*INPUT, *argument_path(action.input, argument))
                for other in ids_named(action, argument, arguments, required=False):
                    self._make_up(settings, Entity(entity, other), at)
        return arguments

    def row(self, settings: Settings, entity: str) -> dict[str, Any]:
        row = self._record(row_shape(settings, entity), ("resource",), {})
        self._follow(settings, entity, row, ("resource",))
        return row

    def _make_up(self, settings: Settings, entity: Entity, at: Path) -> None:
        """A row for an entity that has a source, from the variables below the path to it."""
        if entity.type not in settings.loadable:
            return
        declared, rows = settings.entities[entity.type], self.entities.setdefault(entity.type, {})
        row = self._record(row_shape(settings, entity.type), at, {})
        del row[declared.id]
        if name := declared.tenant_attribute:
            tenant = self._origin.tenant
            row[name] = [tenant, *row.get(name, ())] if declared.attributes[name].many else tenant
        if entity.id in rows:  # reached in two ways, so it has what each of them asks for
            row = {name: value for name, value in row.items() if self._is_chosen((*at, name))}
        rows.setdefault(entity.id, {})
        self._follow(settings, entity.type, row, at)
        rows[entity.id] |= row

    def _follow(self, settings: Settings, type_: str, row: dict[str, Any], at: Path) -> None:
        for name, declared in settings.entities[type_].attributes.items():
            if declared.name not in settings.loadable or row.get(name) is None:
                continue
            path, made = (*at, name), self.entities.setdefault(declared.name, {})
            is_entered = self._is_chosen(path, below=True)
            names = (f"{declared.name.lower()}-{n}" for n in count(1))
            new = next(one for one in names if one not in made and one not in self._taken)
            if declared.many:
                for id_ in row[name]:
                    self._make_up(settings, Entity(declared.name, id_), (*path, "another"))
                row[name] = [*row[name], new] if is_entered else row[name]
            elif path not in self._values:
                is_endless = len(at) > _DEEPEST or (declared.name == type_ and not is_entered)
                row[name] = next(reversed(made)) if is_endless and made else new
            if is_entered or (not declared.many and row[name] not in made):
                self._make_up(
                    settings, Entity(declared.name, new if declared.many else row[name]), path
                )

    def _is_chosen(self, path: Path, *, below: bool = False) -> bool:
        paths = (one[1:] if one[0] == "has" else one for one in self._values)
        return any(one[: len(path)] == path and len(one) >= len(path) + below for one in paths)

    def _raised(self, kind: str) -> frozenset[str]:
        return frozenset(p[1] for p, value in self._values.items() if p[0] == kind and value)

    def _record(self, shape: Record, at: Path, root: Mapping[str, Any]) -> dict[str, Any]:
        record: dict[str, Any] = {}
        required = schema_at(root, at[2:]).get("required", ())
        for name, inner in shape.fields.items():
            path, schema = (*at, name), schema_at(root, (*at[2:], name))
            chosen = self._is_chosen(path)
            needed = name in required if root else name not in shape.optional
            if self._values.get(("has", *path)) is False:
                record |= {name: None} if needed or schema.get("default") is not None else {}
            elif path in self._values:
                record[name] = _as_json(self._values[path])
            elif isinstance(inner, Record) and (chosen or needed):
                record[name] = self._record(inner, path, root)
            elif chosen or needed:
                record[name] = _as_json(self._any(name, Variable(inner, schema=schema)))
        return record

    def _any(self, name: str, variable: Variable) -> Value:
        """For what no policy reads: a value that the tool is likely to take."""
        shape: Shape = variable.shape
        schema = variable.schema
        if examples := schema.get("examples"):
            return examples[0]
        if schema.get("format") in _FORMATS:
            return _FORMATS[schema["format"]]
        if isinstance(shape, Opaque):
            return {"object": {}, "array": []}.get(str(schema.get("type")), f"{name}-1")
        if isinstance(shape, SetOf):
            item = Variable(shape.item, schema=schema.get("items", {}))
            return [_as_json(self._any(name, item))] * schema.get("minItems", 0)
        value = next(candidates(name, variable, [], [self._origin.tenant]), None)
        if isinstance(value, str) and "enum" not in schema and "const" not in schema:
            return value.ljust(schema.get("minLength", 0), "x")[: schema.get("maxLength")]
        return value


def _parts(named: ResourceArgument, id_: Value) -> dict[str, Any]:
    """The values of the arguments that give this id."""
    if named.argument:
        return {named.argument: id_}
    pattern = "(.+?)".join(map(re.escape, named.pieces[::2]))
    match = re.fullmatch(pattern, id_ or "")
    return dict(zip(named.arguments, match.groups() if match else named.arguments, strict=True))


def _put(record: dict[str, Any], shape: Shape | None, path: Path, value: Any) -> None:
    name, rest = path[0], path[1:]
    inner = shape.fields.get(name) if isinstance(shape, Record) else None
    is_list, item = isinstance(inner, SetOf), inner.item if isinstance(inner, SetOf) else inner
    if rest:
        held = next(iter(record.get(name) or [{}])) if is_list else record.get(name) or {}
        _put(held, item, rest, value)
        value = held
    elif item == Scalar("Long") and not isinstance(value, int):
        value = int(value) if value.isdecimal() else 1
    record[name] = [value] if is_list else value


def _as_json(value: Value) -> Any:
    if isinstance(value, Entity):
        return value.id
    if isinstance(value, frozenset):
        return sorted(map(_as_json, value), key=repr)
    if isinstance(value, FrozenMap):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, Decimal):
        return float(str(value))
    return value if isinstance(value, str | int | float | list | dict | None) else str(value)
