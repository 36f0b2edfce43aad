"""The API's schema: what callers may see of it, and the scopes that it asks for."""

import re
from dataclasses import dataclass
from pathlib import Path

from graphql import (
    REMOVE,
    DirectiveNode,
    DocumentNode,
    GraphQLError,
    GraphQLSchema,
    KnownDirectivesRule,
    Visitor,
    build_ast_schema,
    print_ast,
    validate_schema,
    visit,
)
from graphql.validation.specified_rules import specified_sdl_rules
from graphql.validation.validate import validate_sdl

from relayauth.core.scopes import ScopeGroups
from relayauth.errors import Finding
from relayauth.gateway.graphql.federation import Federation
from relayauth.gateway.graphql.files import read_document, refuse
from relayauth.gateway.graphql.links import arguments_of
from relayauth.gateway.graphql.public import public_document
from relayauth.gateway.graphql.requirements import Place, lost_requirements, read_requirements
from relayauth.gateway.graphql.subgraph import completed

# A subgraph's schema uses the federation's directives without declaring them.
_RULES = [rule for rule in specified_sdl_rules if rule is not KnownDirectivesRule]
# A subgraph may have no queries, and routers do not hold a schema to the rule on deprecation,
# which is new in the September 2025 specification.
_FINE_IN_A_FEDERATION = re.compile(
    r"Query root type must be provided|Interface field \S+ is not deprecated, so"
)


@dataclass(frozen=True, eq=False)
class Schema:
    """A GraphQL API's schema, whole and as callers see it, with the scopes that it asks for."""

    types: GraphQLSchema
    """The types that callers may see and use."""
    text: str
    whole: GraphQLSchema
    """All types, even hidden ones: a hidden interface or implementation still affects scopes."""
    requirements: dict[Place, list[ScopeGroups]]
    cautions: list[Finding]


def read_schema(place: Path) -> Schema:
    written = visit(read_document(place), _WithoutNullReasons())
    federation = Federation(written)
    document = completed(written, federation)
    refuse(validate_sdl(document, rules=_RULES), place)
    requirements = read_requirements(document, federation, place)
    types = whole = _built(document, federation, place)
    cautions = lost_requirements(document, federation, place)
    if federation.is_federated:
        document = public_document(whole, federation)
        types = _built(document, federation, place)
    return Schema(types, print_ast(document), whole, requirements, cautions)


class _WithoutNullReasons(Visitor):
    """Removes each `@deprecated(reason: null)`.

    That was valid until September 2025, and deprecates nothing.
    """

    def leave_directive(self, node: DirectiveNode, *_place: object) -> object:
        is_null = node.name.value == "deprecated" and arguments_of(node) == {"reason": None}
        return REMOVE if is_null else None


def _built(document: DocumentNode, federation: Federation, place: Path) -> GraphQLSchema:
    try:
        types = build_ast_schema(document, assume_valid_sdl=True)
        faults = validate_schema(types)
    except (GraphQLError, TypeError) as error:
        faults = [error if isinstance(error, GraphQLError) else GraphQLError(str(error))]
    if faults and federation.is_federated:
        refuse((fault for fault in faults if not _FINE_IN_A_FEDERATION.match(fault.message)), place)
        parts = types.to_kwargs()
        parts["assume_valid"] = True
        return GraphQLSchema(**parts)
    refuse(faults, place)
    return types
