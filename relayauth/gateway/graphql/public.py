"""Writes out a federation's schema as a client of its router would see it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from graphql import DefinitionNode, DirectiveNode, DocumentNode, GraphQLSchema, NameNode, parse
from graphql.language import ast

from relayauth.gateway.graphql.federation import Federation
from relayauth.gateway.graphql.hidden import Part, hidden_parts
from relayauth.gateway.graphql.requirements import REQUIRES_SCOPES

# These are all the directives that introspection reports. Any other may name hidden fields, or hold
# an address.
_SHOWN = ("deprecated", "specifiedBy", "oneOf")
_DECLARATION = parse(
    f"directive @{REQUIRES_SCOPES}(scopes: [[String!]!]!) repeatable"
    " on FIELD_DEFINITION | OBJECT | INTERFACE | UNION | ENUM | SCALAR",
    no_location=True,
).definitions


def public_document(whole: GraphQLSchema, federation: Federation) -> DocumentNode:
    """Return the schema without its hidden parts, and with each type's extensions merged in.

    Unlike a router we show `@requiresScopes`, under that name: it tells a caller what to ask for.
    """
    writer = _Writer(federation, hidden_parts(whole, federation))
    definitions = tuple(writer.definitions(whole))
    return DocumentNode(definitions=(*definitions, *(_DECLARATION if writer.shows_scopes else ())))


class _Writer:
    """Writes a schema's definitions anew, without the hidden parts and most directives."""

    def __init__(self, federation: Federation, hidden: set[Part]) -> None:
        self.shows_scopes = False
        self._federation = federation
        self._hidden = hidden

    def definitions(self, whole: GraphQLSchema) -> Iterator[DefinitionNode]:
        roots = tuple(
            ast.OperationTypeDefinitionNode(
                operation=operation, type=ast.NamedTypeNode(name=NameNode(value=root.name))
            )
            for operation in ast.OperationType
            if (root := whole.get_root_type(operation)) and (root.name,) not in self._hidden
        )
        if roots:
            description = whole.ast_node.description if whole.ast_node else None
            yield ast.SchemaDefinitionNode(description=description, operation_types=roots)
        for directive in whole.directives:
            part = (f"@{directive.name}",)
            is_ours = self._federation.spells(directive.name, REQUIRES_SCOPES)
            if directive.ast_node and part not in self._hidden and not is_ours:
                yield self._written(part, directive.ast_node)
        for name, kind in whole.type_map.items():
            if kind.ast_node and (name,) not in self._hidden:
                yield self._written((name,), kind.ast_node, *kind.extension_ast_nodes)

    def _written(self, part: Part, node: Any, *extensions: Any) -> Any:
        changes: dict[str, tuple[Any, ...]] = {}
        for key in {"fields", "values", "arguments", "interfaces", "types", "directives"}:
            if key not in node.keys:
                continue
            items = [item for each in (node, *extensions) for item in getattr(each, key) or ()]
            if key == "directives":
                changes[key] = tuple(self._directives(items))
            elif key in ("interfaces", "types"):
                changes[key] = tuple(
                    item for item in items if (item.name.value,) not in self._hidden
                )
            else:
                members = (((*part, item.name.value), item) for item in items)
                changes[key] = tuple(self._written(*m) for m in members if m[0] not in self._hidden)
        return replace(node, **changes)

    def _directives(self, uses: list[DirectiveNode]) -> Iterator[DirectiveNode]:
        for use in uses:
            if self._federation.spells(use.name.value, REQUIRES_SCOPES):
                self.shows_scopes = True
                scopes = tuple(a for a in use.arguments or () if a.name.value == "scopes")
                yield DirectiveNode(name=NameNode(value=REQUIRES_SCOPES), arguments=scopes)
            elif use.name.value in _SHOWN:
                yield use
