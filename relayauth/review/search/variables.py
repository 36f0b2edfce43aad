"""The parts of a request that a search may choose, with their types and limits."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from relayauth.config.model import Declared
from relayauth.config.settings import Settings
from relayauth.policy.action import Action
from relayauth.policy.cedar.shapes import Record, Scalar, SetOf, Shape, alternatives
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


def shape_of(declared: Declared) -> Shape:
    return SetOf(Scalar(declared.name)) if declared.many else Scalar(declared.name)


def row_shape(settings: Settings, entity: str) -> Record:
    declared = settings.entities[entity]
    fields = {name: shape_of(one) for name, one in declared.attributes.items()}
    optional = frozenset(name for name, one in declared.attributes.items() if one.optional)
    return Record({declared.id: Scalar("String")} | fields, optional)


def principal_shape(settings: Settings) -> Record:
    principal = settings.principal
    fields: dict[str, Shape] = {"tenant": Scalar("Tenant")}
    fields |= dict.fromkeys(("subject", "client"), Scalar("String"))
    fields |= {name: shape_of(one) for name, one in principal.attributes.items()}
    for name, one in principal.entitlements.items():
        fields[name] = Record(dict.fromkeys(one.permissions, SetOf(Scalar(one.entity))))
    return Record(fields, frozenset({"client", *principal.attributes}))


class Variables:
    """Those of one action."""

    def __init__(self, project: Project, action: Action) -> None:
        context: dict[str, Shape] = {"now": Scalar("datetime")}
        fields: dict[str, Shape] = {"principal": principal_shape(project.settings)}
        if action.operation:
            context |= {"input": action.operation.input, "confirmed": Scalar("Bool")}
        else:
            fields["resource"] = row_shape(project.settings, action.resource_type)
        self._request = Record(fields | {"context": Record(context)})
        self._schema = project.schemas.get(action.name, {})
        self.get = cache(self._get)

    def _get(self, path: Path) -> Variable | None:
        if path[0] in FLAGS:
            return Variable(Scalar("Bool"))
        shape: Shape = self._request
        optional = False
        for step in path:
            if not isinstance(shape, Record) or step not in shape.fields:
                return None
            optional = step in shape.optional
            shape = shape.fields[step]
        if len(path) == 1:
            return None
        schema = schema_at(self._schema, path[2:]) if path[:2] == INPUT else {}
        return Variable(shape, optional, schema)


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
