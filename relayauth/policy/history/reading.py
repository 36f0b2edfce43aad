"""Which histories a policy reads."""

from collections.abc import Collection, Iterable

from relayauth.core.expression import HISTORY, Expr, Has, Read, walk


def names_read_in(conditions: Iterable[Expr], declared: Collection[str]) -> list[str]:
    """The names of the histories that the conditions read, in the order of `declared`.

    A condition that uses the context whole reads all of them.
    """
    found: set[str] = set()
    for node in (node for condition in conditions for node in walk(condition)):
        if node in (Read(("context",)), HISTORY):
            return list(declared)
        if isinstance(node, Read | Has) and node.path[:2] == HISTORY.path:
            found.update(node.path[2:3])
    return [name for name in declared if name in found]


def spelling_name(history: str) -> str:
    """The name under which Spellings treat a history's set of texts as they do an attribute."""
    return f"history.{history}"
