"""Taking a guarded field out of a row, wherever and however it is written."""

import operator
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any, Literal, NamedTuple

from relayauth.cache import memoized
from relayauth.config.fields import loosely
from relayauth.config.model import EntityType, Mask
from relayauth.policy.plans.row_fields import Row
from relayauth.policy.results import json_text
from relayauth.policy.results.layout import Layout
from relayauth.policy.results.masks import masked

Path = tuple[str, ...]


def steps_of(name: str) -> Path:
    return tuple(step.removesuffix("[]") for step in name.split(".") if step) or (name,)


class DeclaredFields(NamedTuple):
    """The fields of an entity's rows that the config names."""

    plain: tuple[str, ...]
    """The id and the attributes."""
    guarded: tuple[str, ...]

    @classmethod
    def of(cls, entity: EntityType) -> "DeclaredFields":
        return cls((entity.id, *entity.attributes), entity.guarded)


def keys_that_go_along(entity: DeclaredFields, layout: Layout) -> set[str]:
    """The keys of an object that go with a guarded field, since their code cannot be seen."""
    declared = (*entity.plain, *(steps_of(name)[-1] for name in entity.guarded))
    return {
        key
        for key in layout.keys_computed_elsewhere
        if not any(layout.is_field(key, name) for name in declared)
    }


@memoized("removable_keys", 4096)
def removable_keys(output: Layout, path: Path, entity: DeclaredFields) -> frozenset[str]:
    """The keys that rows at that path may come without, each spelt as `loosely` gives it."""
    layout, keys, guarded = output.rows_at(path), set[str](), entity.guarded
    for name in guarded:
        keys |= {
            name,
            *(found[-1] for found in GuardedField(name, entity, layout).declared_paths()),
        }
        steps = steps_of(name)  # a text on the way to a guarded field goes whole, unless it is JSON
        keys |= {step for at, step in enumerate(steps, 1) if not layout.at(*steps[:at]).keys}
    for _, inner in layout.below() if guarded else ():
        keys |= {key for key in inner.keys if any(member.is_made for member in inner.members(key))}
        keys |= keys_that_go_along(entity, inner)
    return frozenset(map(loosely, keys))


class _NotWalkableError(Exception):
    """The way to a guarded field leads into a text that is not JSON."""


class GuardedField:
    """Takes one entry of `guarded` out of the rows at one place of a result.

    `profile.email` is that path. `email` is the row's own field, with any copy of it further in;
    if the row has none of its own, it is every `email` further in.
    """

    def __init__(
        self,
        name: str,
        entity: DeclaredFields,
        layout: Layout,
        spared: frozenset[Path] = frozenset(),
        mask: Mask | None = None,
    ) -> None:
        """`spared` are the paths to inner rows that guard the same field themselves.

        With a `mask`, a value that is text is replaced. Any other, and whatever a serializer may
        have made from the field, is still removed.
        """
        self._mask = mask
        self._steps = steps_of(name)
        self._spared = spared
        self._layout = cache(lambda path: layout.at(*path))
        self._going_along = cache(lambda path: keys_that_go_along(entity, layout.at(*path)))
        self._means = cache(self._means_uncached)
        self.count = 0
        self.masked = 0
        """How many of the `count` removed values have left a mask behind."""
        self.removed: set[Path] = set()
        """Where the values were that have been taken out."""

    def remove_from(self, row: Row) -> Row:
        """The row without the guarded field; the same object if there was nothing to remove."""
        own = [row[key] for key in row if self._means((), key, self._steps) == "is"]
        kept: Row = self._without(row, (), self._steps, [] if self._steps[1:] else own)
        return kept

    def declared_paths(self) -> Iterator[Path]:
        """The paths at which the output schema has the guarded field."""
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
        if isinstance(value, str):
            return self._without_in_text(value, path, steps, own)
        if not isinstance(value, dict):
            return value
        count, kept = self.count, {}
        for key, inner in value.items():
            means = self._means(path, key, steps)
            if means == "is" and path and own and (inner is None or inner not in own):
                means = ""  # something else of the same name
            try:
                if not means:
                    kept[key] = self._without_below(value, path, key, steps, own)
                    continue
            except _NotWalkableError:
                pass
            if means == "is" and self._mask and isinstance(inner, str):
                kept[key] = masked(self._mask, inner)
                self.masked += 1
            self.removed.add((*path, key))
            self.count += 1
        if self.count == count:
            return value
        for key in self._going_along(path).intersection(kept):
            del kept[key]
            self.removed.add((*path, key))
            self.count += 1
        return kept

    def _without_below(self, owner: Row, path: Path, key: str, steps: Path, own: list[Any]) -> Any:
        inner, here = owner[key], (*path, key)
        if not self._steps[1:]:
            may_hold_it = isinstance(inner, dict | list) or (
                isinstance(inner, str) and "{" in inner
            )
            is_entered = may_hold_it and here not in self._spared
            return self._without(inner, here, steps, own) if is_entered else inner
        if here in self._spared:
            return inner
        layout = self._layout(path)
        if steps[1:] and layout.is_field(key, steps[0]):
            return self._without(inner, here, steps[1:], own)
        may_be_a_map = bool(path) and not layout.keys and isinstance(inner, dict | list)
        if may_be_a_map and not any(layout.is_field(other, steps[0]) for other in owner):
            with suppress(_NotWalkableError):
                return self._without(inner, here, steps, own)
        return inner

    def _without_in_text(self, text: str, path: Path, steps: Path, own: list[Any]) -> str:
        if (parsed := json_text.inside(text)) is not None:
            kept = self._without(parsed, path, steps, own)
            return text if kept is parsed else json_text.as_text(kept)
        if self._steps[1:] and text.strip() not in ("", "null", "[]"):
            raise _NotWalkableError
        return text
