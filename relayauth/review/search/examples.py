"""A solution of a search as a caller, a call's arguments and a row."""

import time
from collections.abc import Mapping
from typing import Any

from cedarpy.pst import FrozenMap

from relayauth.caller import Caller
from relayauth.config.settings import Settings
from relayauth.policy.cedar.shapes import Opaque, Record, SetOf, Shape
from relayauth.policy.cedar.values import Decimal, Entity, Value
from relayauth.policy.expression import Path
from relayauth.review.callers import as_attributes
from relayauth.review.project import Project
from relayauth.review.search.candidates import candidates
from relayauth.review.search.conditions import Origin
from relayauth.review.search.formula import Assignment
from relayauth.review.search.variables import (
    INPUT,
    NOW,
    Variable,
    principal_shape,
    row_shape,
    schema_at,
)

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
        action = project.actions[name]
        if named := action.declared.resource:
            path = (*INPUT, named.argument)
            shape = project.operations[name].input.fields[named.argument]
            schema = schema_at(project.schemas[name], path[2:])
            stand_in = self._any(named.entity.lower(), Variable(shape, schema=schema))
            self._values = {path: stand_in, **self._values}
        return self._record(project.operations[name].input, INPUT, project.schemas[name])

    def row(self, settings: Settings, entity: str) -> dict[str, Any]:
        return self._record(row_shape(settings, entity), ("resource",), {})

    def _raised(self, kind: str) -> frozenset[str]:
        return frozenset(p[1] for p, value in self._values.items() if p[0] == kind and value)

    def _record(self, shape: Record, at: Path, root: Mapping[str, Any]) -> dict[str, Any]:
        record: dict[str, Any] = {}
        required = schema_at(root, at[2:]).get("required", ())
        for name, inner in shape.fields.items():
            path, schema = (*at, name), schema_at(root, (*at[2:], name))
            chosen = any(path in (p[: len(path)], p[1 : len(path) + 1]) for p in self._values)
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
