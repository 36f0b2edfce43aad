"""The definitions that a subgraph's schema leaves for its federation library to supply."""

from typing import Any

from graphql import DefinitionNode, DocumentNode, parse, specified_scalar_types
from graphql.language import ast

from relayauth.gateway.graphql.federation import Federation

_BASES: dict[type, Any] = {
    ast.ObjectTypeExtensionNode: ast.ObjectTypeDefinitionNode,
    ast.InterfaceTypeExtensionNode: ast.InterfaceTypeDefinitionNode,
    ast.UnionTypeExtensionNode: ast.UnionTypeDefinitionNode,
    ast.EnumTypeExtensionNode: ast.EnumTypeDefinitionNode,
    ast.InputObjectTypeExtensionNode: ast.InputObjectTypeDefinitionNode,
    ast.ScalarTypeExtensionNode: ast.ScalarTypeDefinitionNode,
}
_SUPPLIED = {
    "_Any": "scalar _Any",
    "_Service": "type _Service { sdl: String }",
    "edfs__PublishResult": "type edfs__PublishResult { success: Boolean! }",
}


def completed(document: DocumentNode, federation: Federation) -> DocumentNode:
    """Return a subgraph's schema with the definitions that its federation library would add.

    What is missing by mistake stays missing, for validation to report.
    """
    defined = {d.name.value for d in document.definitions if isinstance(d, ast.TypeDefinitionNode)}
    defined |= specified_scalar_types.keys()
    definitions: list[DefinitionNode] = []
    for definition in document.definitions:
        if (
            isinstance(definition, ast.TypeExtensionNode)
            and definition.name.value not in defined
            and _may_lack_a_base(definition, federation)
        ):
            defined.add(definition.name.value)
            definitions.append(
                _BASES[type(definition)](
                    **{key: getattr(definition, key) for key in definition.keys}
                )
            )
        else:
            definitions.append(definition)
    for name in sorted(federation.used_types - defined):
        if text := _supplied(name, document, federation):
            definitions += parse(text, no_location=True).definitions
    return DocumentNode(definitions=tuple(definitions))


def _may_lack_a_base(extension: ast.TypeExtensionNode, federation: Federation) -> bool:
    if extension.name.value in ("Query", "Mutation", "Subscription"):
        return True
    # With a misspelt name, an extension that is there to guard a type would guard nothing.
    guards = any(federation.marks(extension, name) for name in ("requiresScopes", "inaccessible"))
    return federation.marks(extension, "key") or (federation.is_federated and not guards)


def _supplied(name: str, document: DocumentNode, federation: Federation) -> str | None:
    if name == "_Entity":
        entities = dict.fromkeys(
            definition.name.value
            for definition in document.definitions
            if isinstance(definition, ast.ObjectTypeDefinitionNode | ast.ObjectTypeExtensionNode)
            and federation.marks(definition, "key")
        )
        return f"union _Entity = {' | '.join(entities)}" if entities else None
    if federation.owns_type(name):
        return f"scalar {name}"
    return _SUPPLIED.get(name)
