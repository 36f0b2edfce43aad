"""Prepares operations for sending: the named ones from files, and callers' own queries."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from graphql import (
    DocumentNode,
    ExecutableDefinitionsRule,
    FieldNode,
    FragmentDefinitionNode,
    FragmentSpreadNode,
    GraphQLError,
    InlineFragmentNode,
    NoUnusedFragmentsRule,
    OperationDefinitionNode,
    OperationType,
    SelectionSetNode,
    TokenKind,
    Visitor,
    get_operation_ast,
    parse,
    print_ast,
    separate_operations,
    specified_rules,
    validate,
    visit,
)

from relayauth.core.scopes import ScopeGroups, TooManyGroupsError
from relayauth.gateway.graphql.files import read_document, refuse
from relayauth.gateway.graphql.schema import Schema
from relayauth.gateway.graphql.selection import fragments_in, scopes_of

MOST_CHARACTERS = 32 * 1024
MOST_TOKENS = 4000
MOST_FIELDS = 500
MOST_REPEATS = 100
DEEPEST = 16

_FILE_RULES = [rule for rule in specified_rules if rule is not NoUnusedFragmentsRule]


@dataclass(frozen=True)
class Prepared:
    """A validated operation that is ready to send, with the scopes that it needs."""

    node: OperationDefinitionNode
    text: str
    """The text to send, printed from what was judged: only this operation and its fragments."""
    scopes: ScopeGroups
    fragments: dict[str, FragmentDefinitionNode]

    @property
    def name(self) -> str | None:
        return self.node.name.value if self.node.name else None

    @property
    def is_mutation(self) -> bool:
        return self.node.operation is OperationType.MUTATION

    @property
    def description(self) -> str | None:
        """The operation's description, or else the `#` lines directly above it."""
        if self.node.description:
            return self.node.description.value
        lines: list[str] = []
        token = self.node.loc.start_token if self.node.loc else None
        while token and (above := token.prev) and above.kind is TokenKind.COMMENT:
            trails = above.prev is not None and above.prev.line == above.line
            if above.line != token.line - 1 or trails:
                break
            lines.insert(0, (above.value or "").strip())
            token = above
        return "\n".join(lines) or None


def snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", name).lower()


def read_operations(schema: Schema, place: Path) -> list[Prepared]:
    """Read and validate the named operations in a file or folder. All files share fragments."""
    document = read_document(place)
    nodes = [item for item in document.definitions if isinstance(item, OperationDefinitionNode)]
    unnamed = "an operation needs a name, which becomes its tool's"
    refuse((GraphQLError(unnamed, node) for node in nodes if node.name is None), place)
    refuse(validate(schema.types, document, _FILE_RULES), place)
    documents, prepared, faults = separate_operations(document), [], []
    for node in nodes:
        try:
            prepared.append(
                _prepared(schema, documents[node.name.value if node.name else ""], node)
            )
        except GraphQLError as error:
            faults.append(error)
    refuse(faults, place)
    return prepared


def prepare_query(schema: Schema, query: str, name: str | None, suggest: bool) -> Prepared:
    """Parse, limit and validate a caller's own query.

    Raises GraphQLError, whose message is for the caller.
    """
    if len(query) > MOST_CHARACTERS:
        raise GraphQLError(f"it is over the limit of {MOST_CHARACTERS} characters")
    document = parse(query, max_tokens=MOST_TOKENS, allow_empty_selection_sets=False)
    if errors := validate(schema.types, document, [ExecutableDefinitionsRule]):
        raise errors[0]
    if (node := get_operation_ast(document, name)) is None:
        raise GraphQLError("operation_name must name one of its operations")
    # Measured first: validation takes time that grows with the square of these numbers.
    _measure(document, node)
    document = separate_operations(document)[node.name.value if node.name else ""]
    if errors := validate(schema.types, document, max_errors=5, hide_suggestions=not suggest):
        raise errors[0]
    node = get_operation_ast(document, name)
    assert node is not None
    return _prepared(schema, document, node)


def _prepared(schema: Schema, document: DocumentNode, node: OperationDefinitionNode) -> Prepared:
    if node.operation is OperationType.SUBSCRIPTION:
        raise GraphQLError("a subscription cannot be a tool's call", node)
    if schema.types.get_root_type(node.operation) is None:
        raise GraphQLError(f"the schema has no {node.operation.value} type", node)
    try:
        scopes = scopes_of(schema, document, node)
    except TooManyGroupsError as error:
        raise GraphQLError(str(error), node) from None
    return Prepared(
        node, print_ast(visit(document, _WithoutDescriptions())), scopes, fragments_in(document)
    )


class _WithoutDescriptions(Visitor):
    """Removes the descriptions from an operation.

    Servers older than the September 2025 specification cannot parse them in a request.
    """

    def leave(self, node: Any, *_place: object) -> Any:
        return replace(node, description=None) if getattr(node, "description", None) else None


def _measure(document: DocumentNode, operation: OperationDefinitionNode) -> None:
    """Raise GraphQLError if an operation, with its fragments spread out, is over a limit.

    This stops at the first limit, so a cycle or a bomb costs little.
    """
    fragments, names = fragments_in(document), Counter[str]()
    definitions = Counter((type(d), d.name and d.name.value) for d in document.definitions)  # type: ignore[attr-defined]
    if max(definitions.values()) > 1:
        raise GraphQLError("two of its operations or fragments have the same name")
    waiting: list[tuple[SelectionSetNode, int]] = [(operation.selection_set, 1)]
    size = 0
    while waiting:
        selections, depth = waiting.pop()
        if depth > DEEPEST:
            raise GraphQLError(f"it is nested past the limit of {DEEPEST} fields")
        if (size := size + len(selections.selections)) > MOST_FIELDS:
            raise GraphQLError(f"it selects more than {MOST_FIELDS} fields and fragments")
        for selection in selections.selections:
            if isinstance(selection, FieldNode):
                if selection.name.value in (
                    "__schema",
                    "__type",
                ):  # get_schema has scopes of its own
                    raise GraphQLError("introspection is not allowed", selection)
                names[key := (selection.alias or selection.name).value] += 1
                if names[key] > MOST_REPEATS:
                    raise GraphQLError(f"it selects {key} more than {MOST_REPEATS} times")
                waiting += [(selection.selection_set, depth + 1)] if selection.selection_set else []
            elif isinstance(selection, InlineFragmentNode):
                waiting.append((selection.selection_set, depth))
            elif isinstance(selection, FragmentSpreadNode) and selection.name.value in fragments:
                waiting.append((fragments[selection.name.value].selection_set, depth))
