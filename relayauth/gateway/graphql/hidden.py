"""Finds the parts of a federation's schema that a client of its router cannot see or use."""

from collections.abc import Iterator
from typing import Any

from graphql import (
    GraphQLArgument,
    GraphQLEnumType,
    GraphQLInputField,
    GraphQLInputObjectType,
    GraphQLInterfaceType,
    GraphQLNamedType,
    GraphQLObjectType,
    GraphQLSchema,
    GraphQLUnionType,
    ValueNode,
    get_named_type,
    is_required_argument,
    is_required_input_field,
)
from graphql.language import ast

from relayauth.gateway.graphql.federation import Federation

Part = tuple[str, ...]
"""The path of a part of a schema, as up to three names.

First comes a type's name, or a directive's with its `@`. Then a member's, and then that of a
field's argument.
"""


def hidden_parts(types: GraphQLSchema, federation: Federation) -> set[Part]:
    """Return what is `@inaccessible`, the federation's machinery, and all that depends on either.

    Composition refuses a supergraph in which something visible depends on something hidden. A
    subgraph or an edited file has passed no such check, so here the dependant is hidden too.
    """
    search = _Search(types, federation)
    while found := set(search.once()) - search.hidden:
        search.hidden |= found
    return search.hidden


class _Search:
    """Finds hidden parts.

    Each pass over the schema also finds what depends on those in `hidden`.
    """

    def __init__(self, types: GraphQLSchema, federation: Federation) -> None:
        self.hidden: set[Part] = set()
        self._types = types
        self._federation = federation
        if any(federation.spells(name, "inaccessible") for name in federation.used_directives):
            self.hidden.add(("_Service",))  # its `sdl` is the subgraph's whole schema

    def once(self) -> Iterator[Part]:
        for kind in self._types.type_map.values():
            if kind.ast_node:
                yield from self._in_type(kind)
        for directive in self._types.directives:
            if node := directive.ast_node:
                part = (f"@{directive.name}",)
                yield from self._in_arguments(part, directive.args)
                if self._federation.owns_directive(node) or self._is_marked(directive):
                    yield part

    def _in_type(self, kind: GraphQLNamedType) -> Iterator[Part]:
        name, members = kind.name, list[Part]()
        if isinstance(kind, GraphQLObjectType | GraphQLInterfaceType):
            members = [(name, member) for member in kind.fields]
            yield from self._in_fields(kind)
        elif isinstance(kind, GraphQLInputObjectType):
            members = [(name, member) for member in kind.fields]
            yield from self._in_arguments((name,), kind.fields)
        elif isinstance(kind, GraphQLEnumType):
            members = [(name, member) for member in kind.values]
            yield from ((name, key) for key, value in kind.values.items() if self._is_marked(value))
        elif isinstance(kind, GraphQLUnionType):
            members = [(member.name,) for member in kind.types]
        is_emptied = bool(members) and self.hidden.issuperset(members)
        if is_emptied or self._is_marked(kind) or self._federation.owns_type(name):
            yield (name,)

    def _in_fields(self, kind: GraphQLObjectType | GraphQLInterfaceType) -> Iterator[Part]:
        # An interface would be a way to what an implementation hides. One that is hidden as a
        # whole takes nothing from its interfaces, as at the router.
        interfaces = () if self._is_marked(kind) else kind.interfaces
        for name, field in kind.fields.items():
            part = (kind.name, name)
            yield from self._in_arguments(part, field.args)
            if self._is_marked(field) or (get_named_type(field.type).name,) in self.hidden:
                yield part
            for shared in ((interface.name, name) for interface in interfaces):
                if part in self.hidden:
                    yield shared
                for key, argument in field.args.items():
                    if (*part, key) in self.hidden:
                        yield (*shared, key)
                    elif (*shared, key) in self.hidden and is_required_argument(argument):
                        yield shared

    def _in_arguments(self, owner: Part, arguments: dict[str, Any]) -> Iterator[Part]:
        for name, argument in arguments.items():
            kind = get_named_type(argument.type)
            if self._federation.links and self._federation.marks(argument.ast_node, "fromContext"):
                yield (*owner, name)  # the router fills it in
            elif (
                self._is_marked(argument)
                or (kind.name,) in self.hidden
                or self._names_hidden(argument.ast_node.default_value, kind)
            ):
                yield (*owner, name)
                if _is_required(argument):
                    yield owner

    def _names_hidden(self, value: ValueNode | None, kind: GraphQLNamedType) -> bool:
        if isinstance(value, ast.ListValueNode):
            return any(self._names_hidden(item, kind) for item in value.values)
        if isinstance(value, ast.ObjectValueNode) and isinstance(kind, GraphQLInputObjectType):
            return any(
                (kind.name, member.name.value) in self.hidden
                or self._names_hidden(member.value, get_named_type(field.type))
                for member in value.fields
                if (field := kind.fields.get(member.name.value))
            )
        is_word = isinstance(value, ast.EnumValueNode | ast.StringValueNode)
        return is_word and (kind.name, getattr(value, "value", "")) in self.hidden

    def _is_marked(self, element: Any) -> bool:
        nodes = (element.ast_node, *getattr(element, "extension_ast_nodes", ()))
        return any(self._federation.marks(node, "inaccessible") for node in nodes)


def _is_required(argument: GraphQLArgument | GraphQLInputField) -> bool:
    if isinstance(argument, GraphQLArgument):
        return is_required_argument(argument)
    return is_required_input_field(argument)
