"""The scopes that the config asks of a request."""

from collections.abc import Set

ScopeGroups = tuple[tuple[str, ...], ...]
"""Alternative groups of scopes. A token needs all of the scopes of any one group."""

MOST_GROUPS = 1024


class TooManyGroupsError(ValueError):
    """Requirements of scopes combine into more than `MOST_GROUPS` groups."""


def combine(*requirements: ScopeGroups) -> ScopeGroups:
    """The groups that meet all requirements at once: their product, less redundant groups.

    The groups keep their order. An empty requirement asks for nothing. The result has at least one
    group, which may be empty.
    """
    groups: ScopeGroups = ((),)
    for requirement in filter(None, requirements):
        product = [tuple(dict.fromkeys(left + right)) for left in groups for right in requirement]
        if len(product) > MOST_GROUPS:
            raise TooManyGroupsError(f"its scopes combine in more than {MOST_GROUPS} ways")
        sets = [frozenset(group) for group in product]
        groups = tuple(
            group
            for index, group in enumerate(product)
            if not any(other < sets[index] for other in sets) and sets[index] not in sets[:index]
        )
    return groups


def nearest(groups: ScopeGroups, held: Set[str]) -> tuple[str, ...]:
    """The group with the fewest missing scopes; of equals, the first."""
    return groups[0] if len(groups) == 1 else min(groups, key=lambda g: len(set(g) - held))
