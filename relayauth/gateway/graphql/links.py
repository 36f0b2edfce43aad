"""Reads what a schema's `@link` and `@core` bring in, and under which names."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from graphql import DirectiveNode, DocumentNode, value_from_ast_untyped
from graphql.language import ast


@dataclass(frozen=True)
class SchemaLink:
    """One `@link` or `@core` of a schema: the feature that it links, and the names it brings."""

    node: DirectiveNode
    feature: str
    """The name in the link's URL, as `join` in `.../join/v0.3`."""
    prefix: str
    """The feature's prefix: its directive is `@prefix`, and its other names are `prefix__name`."""
    imports: tuple[tuple[str, str], ...]
    """Each import as the feature's name and this schema's. A directive's names begin with `@`."""

    def names_for(self, directive: str) -> set[str]:
        """Return the names that this link gives a directive outright, without a prefix."""
        names = {own.removeprefix("@") for name, own in self.imports if name == f"@{directive}"}
        return names | {self.prefix} if self.feature == directive else names

    def brings(self, name: str) -> bool:
        """Say whether this link brings in a name: a type's, or a directive's with its `@`."""
        return (
            name == f"@{self.prefix}"
            or (bool(self.prefix) and name.removeprefix("@").startswith(f"{self.prefix}__"))
            or any(name == own for _name, own in self.imports)
        )


def links_in(document: DocumentNode) -> list[SchemaLink]:
    candidates = [
        _link(directive)
        for definition in document.definitions
        if isinstance(definition, ast.SchemaDefinitionNode | ast.SchemaExtensionNode)
        for directive in definition.directives or ()
    ]
    # `@link` may itself be renamed, by a use that links its own specification.
    linking = {"link", "core"}
    linking |= {link.node.name.value for link in candidates if link.feature in ("link", "core")}
    return [link for link in candidates if link.node.name.value in linking]


def is_spelling(name: str, directive: str, links: list[SchemaLink]) -> bool:
    """Say whether `name` is this schema's way to write a federation directive.

    The plain name counts even beside another, because to overlook a use would expose something.
    """
    return (
        name == directive
        or name.endswith(f"__{directive}")
        or any(name in link.names_for(directive) for link in links)
    )


def arguments_of(directive: DirectiveNode) -> dict[str, Any]:
    return {
        argument.name.value: value_from_ast_untyped(argument.value)
        for argument in directive.arguments or ()
    }


def _link(node: DirectiveNode) -> SchemaLink:
    arguments = arguments_of(node)
    url = str(arguments.get("url") or arguments.get("feature") or "")
    path = re.split(r"[?#]", url)[0].rstrip("/")
    feature = re.sub(r"/v\d[^/]*$", "", path).rpartition("/")[2]
    prefix = str(arguments.get("as") or feature).removeprefix("@")
    return SchemaLink(node, feature, prefix, tuple(_imports(arguments.get("import"))))


def _imports(listed: object) -> Iterator[tuple[str, str]]:
    for entry in listed if isinstance(listed, list) else [listed]:
        if isinstance(entry, str):
            yield entry, entry
        elif isinstance(entry, dict) and isinstance(name := entry.get("name"), str):
            own = str(entry.get("as") or name).removeprefix("@")
            yield name, f"@{own}" if name.startswith("@") else own
