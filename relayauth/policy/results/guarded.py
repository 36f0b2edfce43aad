"""Taking a guarded field out of a row, wherever and however it is written."""

import operator
from collections.abc import Iterator
from functools import cache, lru_cache
from typing import Any, Literal

from relayauth.config.fields import loosely
from relayauth.policy.plans.predicate import Row
from relayauth.policy.results.layout import Layout

Path = tuple[str, ...]


def steps_of(name: str) -> Path:
    return tuple(step.removesuffix("[]") for step in name.split(".") if step) or (name,)


@lru_cache(maxsize=4096)
def removable_keys(output: Layout, path: Path, guarded: tuple[str, ...]) -> frozenset[str]:
    """The keys, each `loosely`, that rows at that path may be without."""
    layout, keys = output.at(*path), set[str]()
    for name in guarded:
        keys |= {name, *(found[-1] for found in GuardedField(name, layout).declared_paths())}
    for _, inner in layout.below() if guarded else ():
        keys |= {key for key in inner.keys if any(one.is_made for one in inner.members(key))}
    return frozenset(map(loosely, keys))


class GuardedField:
    """One entry of `guarded`, at one place of a result.

    `profile.email` is that path. `email` is the row's own field, with any copy of it further in;
    if the row has none of its own, it is every `email` further in.
    """

    def __init__(self, name: str, layout: Layout, spared: frozenset[Path] = frozenset()) -> None:
        """`spared` are the paths to inner rows that guard the same field themselves."""
        self._steps = steps_of(name)
        self._spared = spared
        self._layout = cache(lambda path: layout.at(*path))
        self._means = cache(self._means_uncached)
        self.count = 0
        self.removed: set[Path] = set()
        """Where the values were that have been taken out."""

    def remove_from(self, row: Row) -> Row:
        """The same object if there was nothing to remove."""
        own = [row[key] for key in row if self._means((), key, self._steps) == "is"]
        kept: Row = self._without(row, (), self._steps, [] if self._steps[1:] else own)
        return kept

    def declared_paths(self) -> Iterator[Path]:
        """Where the output schema has it."""
        for path, layout in self._layout(()).below():
            if (rest := self._steps_left_at(path)) is not None:
                yield from ((*path, key) for key in layout.keys if self._means(path, key, rest))

    def _steps_left_at(self, path: Path) -> Path | None:
        if not self._steps[1:]:
            return self._steps
        for depth, key in enumerate(path):
            if depth + 1 >= len(self._steps):
                return None
            if not self._layout(path[:depth]).is_field(key, self._steps[depth]):
                return None
        return self._steps[len(path) :]

    def _means_uncached(self, path: Path, key: str, steps: Path) -> Literal["is", "holds", ""]:
        layout = self._layout(path)
        if layout.is_field(key, ".".join(steps)) or loosely(key) == loosely("".join(steps)):
            return "is"
        return "holds" if layout.may_hold(key, steps[-1]) else ""

    def _without(self, value: Any, path: Path, steps: Path, own: list[Any]) -> Any:
        if isinstance(value, list):
            items = [self._without(item, path, steps, own) for item in value]
            return value if all(map(operator.is_, items, value)) else items
        if not isinstance(value, dict):
            return value
        count, kept = self.count, {}
        for key, inner in value.items():
            means = self._means(path, key, steps)
            if means == "is" and path and own and (inner is None or inner not in own):
                means = ""  # something else of the same name
            if means:
                self.removed.add((*path, key))
                self.count += 1
                continue
            if isinstance(inner, dict | list) and (*path, key) not in self._spared:
                if not self._steps[1:]:
                    inner = self._without(inner, (*path, key), steps, own)
                elif steps[1:] and self._layout(path).is_field(key, steps[0]):
                    inner = self._without(inner, (*path, key), steps[1:], own)
            kept[key] = inner
        return value if self.count == count else kept
