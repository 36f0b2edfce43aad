"""Describes an operation's variables as a JSON Schema."""

from typing import Any

from graphql import (
    GraphQLEnumType,
    GraphQLInputObjectType,
    GraphQLList,
    GraphQLNonNull,
    GraphQLSchema,
    OperationDefinitionNode,
    ValueNode,
    coerce_input_literal,
    type_from_ast,
)

_SCALARS: dict[str, dict[str, Any]] = {
    "Int": {"type": "integer", "minimum": -(2**31), "maximum": 2**31 - 1},
    "Float": {"type": "number"},
    "String": {"type": "string"},
    "Boolean": {"type": "boolean"},
    "ID": {"type": "string"},  # GraphQL takes 7 for "7" too, which a policy would not
}

Member = tuple[str, Any, ValueNode | None, str | None]
"""A variable's or an input field's name, type, default and description."""


def input_schema(types: GraphQLSchema, operation: OperationDefinitionNode) -> dict[str, Any]:
    definitions: dict[str, Any] = {}
    members: list[Member] = [
        (
            definition.variable.name.value,
            type_from_ast(types, definition.type),
            definition.default_value,
            definition.description.value if definition.description else None,
        )
        for definition in operation.variable_definitions or ()
    ]
    schema = _record(members, definitions)
    return {**schema, "$defs": definitions} if definitions else schema


def _record(members: list[Member], definitions: dict[str, Any]) -> dict[str, Any]:
    properties, required = {}, []
    for name, kind, default, description in members:
        schema = properties[name] = _nullable(kind, definitions)
        if description:
            schema["description"] = description
        if default:
            schema["default"] = coerce_input_literal(default, kind)
        elif isinstance(kind, GraphQLNonNull):
            required.append(name)
    return {
        "type": "object",
        "properties": properties,
        "required": required,
        "additionalProperties": False,
    }


def _nullable(kind: Any, definitions: dict[str, Any]) -> dict[str, Any]:
    if isinstance(kind, GraphQLNonNull):
        return _schema(kind.of_type, definitions)
    return {"anyOf": [_schema(kind, definitions), {"type": "null"}]}


def _schema(kind: Any, definitions: dict[str, Any]) -> dict[str, Any]:
    if isinstance(kind, GraphQLList):
        return {"type": "array", "items": _nullable(kind.of_type, definitions)}
    if isinstance(kind, GraphQLEnumType):
        return {"type": "string", "enum": list(kind.values)}
    if not isinstance(kind, GraphQLInputObjectType):
        return dict(_SCALARS.get(kind.name) or {"title": kind.name})  # a custom scalar is any JSON
    if kind.name not in definitions:
        definitions[kind.name] = {}  # an input type may hold itself
        members = [
            (name, field.type, field.ast_node and field.ast_node.default_value, field.description)
            for name, field in kind.fields.items()
        ]
        definitions[kind.name] = _record(members, definitions)
    return {"$ref": f"#/$defs/{kind.name}"}
