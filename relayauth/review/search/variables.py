"""The parts of a request that a search may choose, with their types and limits."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from relayauth.config.settings import Settings
from relayauth.policy.action import Action
from relayauth.policy.cedar.schema import principal_shape, row_shape
from relayauth.policy.cedar.shapes import Record, Scalar, SetOf, Shape, alternatives, argument_path
from relayauth.policy.expression import Path
from relayauth.review.project import Project
from relayauth.review.search.formula import FLAGS

INPUT = ("context", "input")
CONFIRMED = ("context", "confirmed")
NOW = ("context", "now")
SUBJECT = ("principal", "subject")
CLIENT = ("principal", "client")


@dataclass(frozen=True, slots=True)
class Variable:
    shape: Shape
    """A Scalar may also name an entity type."""
    optional: bool = False
    schema: Mapping[str, Any] = field(default_factory=dict)


def resource_variable(action: Action) -> tuple[Path, Shape]:
    """The argument that is a call's resource id; for a list or a built id, a stand-in."""
    named = action.declared.resource
    assert named and action.operation
    shape: Shape | None = action.operation.input
    path = argument_path(action.operation.input, named.argument) if named.argument else ()
    for step in path:
        shape = shape.fields.get(step) if isinstance(shape, Record) else None
    is_plain = (
        shape and not isinstance(shape, SetOf) and named.argument not in action.declared.entities
    )
    if path and shape and is_plain:
        return (*INPUT, *path), shape
    is_number = shape in (Scalar("Long"), SetOf(Scalar("Long")))
    return ("resource", f"from {named.argument or named.id}"), Scalar(
        "Long" if is_number else "String"
    )


class Variables:
    """Those of one action. An attribute of a loaded entity is known by the path that reaches it."""

    def __init__(self, project: Project, action: Action) -> None:
        self._settings = settings = project.settings
        context: dict[str, Shape] = {"now": Scalar("datetime")}
        resource = Record({})
        if action.operation is None or action.resource_type in settings.loadable:
            resource = row_shape(settings, action.resource_type)
        if action.operation:
            context |= {"input": action.input, "confirmed": Scalar("Bool")}
        self._stand_in: dict[Path, Variable] = {}
        if (named := action.declared.resource) and action.operation:
            path, shape = resource_variable(action)
            built = {"default": re.sub(r"[{}]", "", named.id)} if named.id else {}
            self._stand_in = {path: Variable(shape, schema=built)} if path[0] == "resource" else {}
        fields = {"principal": principal_shape(settings), "resource": resource}
        self._request = Record(fields | {"context": Record(context)})
        self._schema = project.schemas.get(action.name, {})
        self.get = cache(self._get)

    def _get(self, path: Path) -> Variable | None:
        if path[0] in FLAGS:
            return Variable(Scalar("Bool"))
        if path in self._stand_in:
            return self._stand_in[path]
        shape: Shape = self._request
        optional = False
        for step in path:
            if loaded := loaded_type(self._settings, shape):  # of a set, one of its members
                shape = row_shape(self._settings, loaded)
            if not isinstance(shape, Record) or step not in shape.fields:
                return None
            optional = step in shape.optional
            shape = shape.fields[step]
        if len(path) == 1:
            return None
        schema = schema_at(self._schema, path[2:]) if path[:2] == INPUT else {}
        return Variable(shape, optional, schema)


def loaded_type(settings: Settings, shape: Shape) -> str | None:
    one = shape.item if isinstance(shape, SetOf) else shape
    return one.name if isinstance(one, Scalar) and one.name in settings.loadable else None


def schema_at(root: Mapping[str, Any], path: Path) -> Mapping[str, Any]:
    schema = unwrapped(root, root)
    for step in path:
        schema = unwrapped(schema.get("properties", {}).get(step), root)
    return {**schema, "items": unwrapped(schema["items"], root)} if "items" in schema else schema


def unwrapped(schema: Any, root: Mapping[str, Any]) -> Mapping[str, Any]:
    """A JSON Schema with what its reference, or its one choice beside null, says."""
    first, *others = alternatives(schema, root) or [[]]
    parts = [part for part in first if all(any(one is part for one in way) for way in others)]
    return {key: value for part in reversed(parts) for key, value in part.items()}
