"""Reads GraphQL files as documents, and turns graphql-core's errors into findings."""

from collections.abc import Iterable
from pathlib import Path

from graphql import DefinitionNode, DocumentNode, GraphQLError, Source, parse

from relayauth.config.text import files_below, read_text, shown
from relayauth.errors import ConfigError, Finding


def read_document(place: Path) -> DocumentNode:
    """Parse a file, or all the files below a folder, as one document."""
    definitions: list[DefinitionNode] = []
    findings: list[Finding] = []
    for path in files_below(place, ".graphql", ".gql") if place.is_dir() else [place]:
        try:
            text = read_text(path)
            if any(line.strip()[:1] not in ("", "#") for line in text.splitlines()):
                definitions += parse(Source(text, shown(path))).definitions
        except GraphQLError as error:
            findings.append(finding_of(error, path))
        except ConfigError as error:
            findings += error.findings
    if findings:
        raise ConfigError(findings)
    return DocumentNode(definitions=tuple(definitions))


def finding_of(error: GraphQLError, place: Path) -> Finding:
    # A fault that involves several places, such as a repeated name, is the last one's.
    start = error.nodes[-1].loc if error.nodes else None
    if start:
        return Finding(start.source.name, start.start_token.line, error.message)
    line = error.locations[0].line if error.locations else 0
    return Finding(error.source.name if error.source else shown(place), line, error.message)


def refuse(errors: Iterable[GraphQLError], place: Path) -> None:
    if findings := [finding_of(error, place) for error in errors]:
        raise ConfigError(findings)
