"""Reads what each `@requiresScopes` in a schema asks for."""

from collections import defaultdict
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from graphql import DirectiveNode, DocumentNode, GraphQLError, Visitor, visit
from graphql.language import ast

from relayauth.config.fields import is_scope
from relayauth.core.scopes import ScopeGroups
from relayauth.errors import Finding
from relayauth.gateway.graphql.federation import Federation
from relayauth.gateway.graphql.files import finding_of, refuse
from relayauth.gateway.graphql.links import arguments_of

REQUIRES_SCOPES = "requiresScopes"
_INPUT_TYPES = (ast.InputObjectTypeDefinitionNode, ast.InputObjectTypeExtensionNode)

Place = tuple[str, str | None]
"""A type's name, and one of its fields or None for the type itself."""


def read_requirements(
    document: DocumentNode, federation: Federation, place: Path
) -> dict[Place, list[ScopeGroups]]:
    reader = _Requirements(federation, {node.name.value for node in _declarations(document)})
    visit(document, reader)
    refuse(reader.faults, place)
    return dict(reader.found)


def lost_requirements(document: DocumentNode, federation: Federation, place: Path) -> list[Finding]:
    """Return a warning if the schema declares or links `@requiresScopes`, but never uses it."""
    if any(federation.spells(name, REQUIRES_SCOPES) for name in federation.used_directives):
        return []
    mentions: list[ast.Node] = [
        *(link.node for link in federation.links if link.names_for(REQUIRES_SCOPES)),
        *(d for d in _declarations(document) if federation.spells(d.name.value, REQUIRES_SCOPES)),
    ]
    message = (
        f"@{REQUIRES_SCOPES} is declared or linked but never used, so the schema asks for no"
        " scopes; introspection drops every use, so if this file came from it, use the API's"
        " source schema or its supergraph"
    )
    return [
        replace(finding_of(GraphQLError(message, n), place), warning=True) for n in mentions[:1]
    ]


def _declarations(document: DocumentNode) -> list[ast.DirectiveDefinitionNode]:
    return [node for node in document.definitions if isinstance(node, ast.DirectiveDefinitionNode)]


class _Requirements(Visitor):
    """Collects the scopes that each `@requiresScopes` asks for.

    A directive that would protect nothing, being misspelt or misplaced, is a fault.
    """

    def __init__(self, federation: Federation, declared: set[str]) -> None:
        super().__init__()
        self._federation = federation
        self._declared = declared
        self.found: dict[Place, list[ScopeGroups]] = defaultdict(list)
        self.faults: list[GraphQLError] = []

    def enter_directive(
        self, node: DirectiveNode, _key: Any, _parent: Any, _path: Any, ancestors: list[Any]
    ) -> None:
        name = node.name.value
        try:
            if self._federation.spells(name, REQUIRES_SCOPES):
                owners = [ancestor for ancestor in ancestors if isinstance(ancestor, ast.Node)][1:]
                self.found[_place(owners)].append(_groups(arguments_of(node).get("scopes")))
            elif name not in self._declared and get_close_matches(name, [REQUIRES_SCOPES], 1, 0.85):
                raise ValueError(f'is unknown; did you mean "@{REQUIRES_SCOPES}"?')
        except ValueError as error:
            self.faults.append(GraphQLError(f"@{name} {error}", node))


def _place(owners: list[ast.Node]) -> Place:
    match owners:
        case [ast.TypeDefinitionNode() | ast.TypeExtensionNode() as kind, *inside]:
            if not inside and not isinstance(kind, _INPUT_TYPES):
                return kind.name.value, None
            if len(inside) == 1 and isinstance(inside[0], ast.FieldDefinitionNode):
                return kind.name.value, inside[0].name.value
    raise ValueError("counts only on a field, type, interface, union, enum or scalar")


def _groups(scopes: object) -> ScopeGroups:
    """Return a directive's `scopes` as groups.

    Raises ValueError if they are malformed. A flat list is refused: GraphQL would read it as any
    one scope, and its author may mean all.
    """
    if not (isinstance(scopes, list) and scopes and all(isinstance(g, list) for g in scopes)):
        raise ValueError('needs a list of lists, as in scopes: [["read:a", "read:b"], ["admin"]]')
    for scope in (scope for group in scopes for scope in group):
        if not (isinstance(scope, str) and is_scope(scope)):
            raise ValueError(f"has {scope!r}, which is not one scope")
    return tuple(map(tuple, scopes))
