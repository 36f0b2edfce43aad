"""The API's schema, and what each `@requiresScopes` in it asks for."""

import difflib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from graphql import (
    DirectiveNode,
    DocumentNode,
    GraphQLError,
    GraphQLSchema,
    KnownDirectivesRule,
    Visitor,
    build_ast_schema,
    print_ast,
    validate_schema,
    value_from_ast_untyped,
    visit,
)
from graphql.language import ast
from graphql.validation.specified_rules import specified_sdl_rules
from graphql.validation.validate import validate_sdl

from relayauth.config.fields import is_scope
from relayauth.gateway.graphql.files import read_document, refuse
from relayauth.policy.operation import ScopeGroups

_NAME = "requiresScopes"
# A subgraph's schema uses the federation's directives without declaring them.
_RULES = [rule for rule in specified_sdl_rules if rule is not KnownDirectivesRule]
_INPUT_TYPES = (ast.InputObjectTypeDefinitionNode, ast.InputObjectTypeExtensionNode)

Place = tuple[str, str | None]
"""A type's name, and one of its fields or None for the type itself."""


@dataclass(frozen=True, eq=False)
class Schema:
    types: GraphQLSchema
    requirements: dict[Place, list[ScopeGroups]]
    text: str


def read_schema(place: Path) -> Schema:
    document = read_document(place)
    refuse(validate_sdl(document, rules=_RULES), place)
    reader = _Requirements(set(_spellings(document)), _declared(document))
    visit(document, reader)
    refuse(reader.faults, place)
    try:
        types = build_ast_schema(document, assume_valid_sdl=True)
        faults = validate_schema(types)
    except (GraphQLError, TypeError) as error:
        faults = [error if isinstance(error, GraphQLError) else GraphQLError(str(error))]
    refuse(faults, place)
    return Schema(types, dict(reader.found), print_ast(document))


def _declared(document: DocumentNode) -> set[str]:
    return {
        one.name.value
        for one in document.definitions
        if isinstance(one, ast.DirectiveDefinitionNode)
    }


def _arguments(directive: DirectiveNode) -> dict[str, Any]:
    return {one.name.value: value_from_ast_untyped(one.value) for one in directive.arguments or ()}


def _spellings(document: DocumentNode) -> Iterator[str]:
    """Federation's `@link` may import the directive under another name."""
    yield _NAME
    for definition in document.definitions:
        if isinstance(definition, ast.SchemaDefinitionNode | ast.SchemaExtensionNode):
            links = (one for one in definition.directives or () if one.name.value == "link")
            for link in map(_arguments, links):
                if f"/{_NAME}/" in str(link.get("url")) and "as" in link:
                    yield str(link["as"])
                imports = link.get("import")
                for one in imports if isinstance(imports, list) else [imports]:
                    if isinstance(one, dict) and one.get("name") == f"@{_NAME}":
                        yield str(one.get("as", _NAME)).removeprefix("@")


class _Requirements(Visitor):
    """A directive that would protect nothing, being misspelt or misplaced, is a fault."""

    def __init__(self, spellings: set[str], declared: set[str]) -> None:
        super().__init__()
        self._spellings = spellings
        self._declared = declared
        self.found: dict[Place, list[ScopeGroups]] = defaultdict(list)
        self.faults: list[GraphQLError] = []

    def enter_directive(
        self, node: DirectiveNode, _key: Any, _parent: Any, _path: Any, ancestors: list[Any]
    ) -> None:
        name = node.name.value
        try:
            if name in self._spellings or name.endswith(f"__{_NAME}"):
                owners = [one for one in ancestors if isinstance(one, ast.Node)][1:]
                self.found[_place(owners)].append(_groups(_arguments(node).get("scopes")))
            elif name not in self._declared and difflib.get_close_matches(name, [_NAME], 1, 0.85):
                raise ValueError(f'is unknown; did you mean "@{_NAME}"?')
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
    """A flat list is refused: GraphQL would read it as any one, and its author may mean all."""
    if not (isinstance(scopes, list) and scopes and all(isinstance(g, list) for g in scopes)):
        raise ValueError('needs a list of lists, as in scopes: [["read:a", "read:b"], ["admin"]]')
    for scope in (scope for group in scopes for scope in group):
        if not (isinstance(scope, str) and is_scope(scope)):
            raise ValueError(f"has {scope!r}, which is not one scope")
    return tuple(map(tuple, scopes))
