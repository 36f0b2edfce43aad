"""Tells whether a schema is a federation's, and which of its names are the federation's own."""

from graphql import DirectiveNode, DocumentNode, Visitor, visit
from graphql.language import ast

from relayauth.gateway.graphql.links import is_spelling, links_in

# Federation 1 and Cosmo use their directives without linking them.
_TELLING = {"key", "extends", "external", "shareable", "inaccessible", "composedGraph"}
_DIRECTIVES = _TELLING | {
    *("requires", "provides", "override", "tag", "interfaceObject", "composeDirective"),
    *("authenticated", "requiresScopes", "policy", "cost", "listSize", "link", "core"),
    *("graph", "owner", "resolve"),
}
_PREFIXES = ("join__", "link__", "federation__", "openfed__", "edfs__", "connect__")
_TYPES = {"_FieldSet", "core__Purpose"}
_UNPREFIXED = {"FieldSet", "Scope", "Policy", "ContextFieldValue", "Import", "Purpose"}
"""Type names that are the federation's only if its own directives alone refer to them."""
_FOR_CLIENTS = {"edfs__PublishResult"}


class Federation:
    """What one schema document shows of federation: its links, and the names that it brings."""

    def __init__(self, document: DocumentNode) -> None:
        self.links = links_in(document)
        ours, others = _Names(), _Names()
        for definition in document.definitions:
            is_ours = isinstance(definition, ast.DirectiveDefinitionNode) and self.owns_directive(
                definition
            )
            visit(definition, ours if is_ours else others)
        self._types = _TYPES | (_UNPREFIXED & (ours.types - others.types))
        self.used_directives = ours.directives | others.directives
        self.used_types = ours.types | others.types
        self.is_federated = bool(self.links) or any(
            name in _TELLING or name.startswith(_PREFIXES) or self.spells(name, "inaccessible")
            for name in self.used_directives | ours.declared | others.declared
        )

    def spells(self, name: str, directive: str) -> bool:
        return is_spelling(name, directive, self.links)

    def marks(self, node: ast.Node, directive: str) -> bool:
        uses = getattr(node, "directives", None) or ()
        return any(self.spells(use.name.value, directive) for use in uses)

    def owns_type(self, name: str) -> bool:
        return name not in _FOR_CLIENTS and (name in self._types or self._owns(name))

    def owns_directive(self, definition: ast.DirectiveDefinitionNode) -> bool:
        name = definition.name.value
        # An API may have a `@tag` or a `@cost` of its own, for use in queries.
        in_queries = any(location.value in _IN_QUERIES for location in definition.locations)
        return self._owns(f"@{name}") or (name in _DIRECTIVES and not in_queries)

    def _owns(self, name: str) -> bool:
        prefixed = name.removeprefix("@").startswith(_PREFIXES)
        return prefixed or any(link.brings(name) for link in self.links)


_IN_QUERIES = {
    *("QUERY", "MUTATION", "SUBSCRIPTION", "FIELD", "VARIABLE_DEFINITION"),
    *("FRAGMENT_DEFINITION", "FRAGMENT_SPREAD", "INLINE_FRAGMENT"),
}


class _Names(Visitor):
    """Collects the directives that definitions use or declare, and the types that they name."""

    def __init__(self) -> None:
        super().__init__()
        self.directives: set[str] = set()
        self.declared: set[str] = set()
        self.types: set[str] = set()

    def enter_directive(self, node: DirectiveNode, *_place: object) -> None:
        self.directives.add(node.name.value)

    def enter_directive_definition(
        self, node: ast.DirectiveDefinitionNode, *_place: object
    ) -> None:
        self.declared.add(node.name.value)

    def enter_named_type(self, node: ast.NamedTypeNode, *_place: object) -> None:
        self.types.add(node.name.value)
