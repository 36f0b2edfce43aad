"""The way through a result to each of its rows: by `at`, and everywhere else by the rows' type."""

import operator
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, reduce
from itertools import islice
from typing import Any, NamedTuple, Protocol

from pydantic_core import PydanticSerializationError, to_json

from relayauth.config.model import EntityType, Rows
from relayauth.policy.plans.row_fields import Row
from relayauth.policy.results import json_text
from relayauth.policy.results.layout import Layout
from relayauth.policy.results.row_types import (
    RowType,
    computed_beside_rows,
    entities_of,
    row_types_of,
)

Path = tuple[str, ...]
Below = frozenset[tuple[Path, str]]
"""The places that `at` names further in, each with its entity, from where the walk is."""

_SAMPLES = 100


class WithheldError(Exception):
    """The result cannot be given at all. The message is for the operator and holds no data."""


class LeftOutError(WithheldError):
    """An object cannot be given. If it is in an item of a list, that item is left out."""


class Spot(NamedTuple):
    """Where some rows of one entity lie."""

    entity: str
    layout: Layout
    below: Below


Inside = Callable[[list[Row]], list[Row]]
"""A function that gives each row without the forbidden rows that are inside it."""


class RowJudge(Protocol):
    """Decides which of the rows that a RowWalk finds are kept, and with which fields."""

    def rows(self, given: list[Any], spot: Spot, inside: Inside) -> list[Row]: ...

    def single_row(self, given: Any, spot: Spot, inside: Inside) -> Row:
        """Judge a row that stands alone, and return what is kept of it. Raises LeftOutError."""

    def has_removed(self, spot: Spot, path: Path) -> bool:
        """Whether that path in the spot's rows is a guarded field."""


def rows_at(value: Any, path: Path) -> Iterator[Row]:
    if isinstance(value, list):
        for item in value:
            yield from rows_at(item, path)
    elif isinstance(value, dict):
        yield from rows_at(value.get(path[0]), path[1:]) if path else [value]


class RowWalk:
    """Finds each row in one result and puts it to a RowJudge.

    The result is not changed in place.
    """

    def __init__(
        self,
        entities: Mapping[str, EntityType],
        places: Sequence[Rows],
        layout: Layout,
        result: Any,
    ) -> None:
        self._entities, self._layout, self._result = entities, layout, result
        # Outer rows first: rows inside one that is dropped are then not counted as kept.
        self._places = sorted(places, key=lambda place: len(place.path))
        self._named: Below = frozenset((place.path, place.entity) for place in places)
        self._entities_by_keys: dict[tuple[Layout, tuple[str, ...], bool], list[str]] = {}
        self._rewritten: dict[Layout, frozenset[str]] = {}
        self.look_alikes = Counter[str]()
        """How many objects were left out only because they have an entity's attributes, by
        entity."""

    def kept_by(self, judge: RowJudge) -> Any:
        """The result with only what the judge keeps of its rows. Raises WithheldError."""
        self._judge = judge
        result = self._by_type(self._result, self._layout, self._named)
        for place in self._places:
            result = self._descend(result, place, place.path)
        return result

    # The rows that `at` leads to.

    def _spot(self, place: Rows) -> Spot:
        below = reduce(_after, place.path, self._named)
        inner = frozenset((path, entity) for path, entity in below if path)
        return Spot(place.entity, self._layout.at(*place.path), inner)

    def _descend(self, value: Any, place: Rows, path: Path) -> Any:
        if value is None:
            return None
        if not path:
            return self._in_a_container(value, self._spot(place))
        if isinstance(value, list):
            return _items_kept(value, lambda item: self._descend(item, place, path))
        if isinstance(value, dict) and path[0] in value:
            kept = {**value, path[0]: self._descend(value[path[0]], place, path[1:])}
            here = place.path[: -len(path)]
            below = reduce(_after, here, self._named)
            return self._without_stale_fields(value, kept, self._layout.at(*here), below)
        if isinstance(value, dict) and self._was_guarded(value, place.path[: -len(path)], path[0]):
            return value
        raise WithheldError(f'the result has no "{path[0]}" on the way to "{place.at}"')

    def _was_guarded(self, value: Row, at: Path, key: str) -> bool:
        """Whether the rows were in a guarded field. Any other missing key is a wrong path."""
        if any(self._layout.at(*at).is_field(other, key) for other in value):
            return False
        outer = (place for place in self._places if place.path == at[: len(place.path)])
        return any(
            self._judge.has_removed(self._spot(place), (*at, key)[len(place.path) :])
            for place in outer
        )

    def _in_a_container(self, value: Any, spot: Spot) -> Any:
        """Return the value without the rows and fields that the caller may not see.

        The value is one row, or holds rows in nested lists and dicts. A dict is searched for rows
        only if the tool's output schema gives it free keys, as for `dict[str, Ticket]`.
        """
        if isinstance(value, list) and not spot.layout.is_map and list not in map(type, value):
            return self._judge.rows(value, spot, self._inside(spot))
        if isinstance(value, list):
            items = [item for item in value if not _is_a_list_of_scalars(item)]
            self._judge.rows([item for item in value if _is_a_list_of_scalars(item)], spot, list)
            return _items_kept(items, lambda item: self._in_a_container(item, spot))
        is_a_map = isinstance(value, dict) and spot.layout.is_map
        if is_a_map and not isinstance(value.get(self._entities[spot.entity].id), str | int):
            inner = spot._replace(layout=spot.layout.in_a_map)
            return _values_kept(value, lambda _key, item: self._in_a_container(item, inner), True)
        return self._judge.single_row(value, spot, self._inside(spot))

    # All other rows.

    def _inside(self, spot: Spot) -> Inside:
        def without_inner_rows(rows: list[Row]) -> list[Row]:
            if not self._rewritten_keys(spot.layout) and _are_flat(rows):
                return rows
            return [self._members(row, spot.layout, spot.below) for row in rows]

        return without_inner_rows

    def _by_type(self, value: Any, layout: Layout, below: Below) -> Any:
        """Filter the rows that `at` does not lead to, which are known by their type.

        Returns the same object if nothing in it is left out. Raises LeftOutError for a forbidden
        row.
        """
        if below and any(not path for path, _ in below):
            return value  # `_descend` comes to it
        if isinstance(value, str):
            return self._in_text(value, layout)
        if isinstance(value, list):
            return _items_kept(value, lambda item: self._by_type(item, layout, below))
        if not isinstance(value, dict):
            return value
        if not (entities := self._entities_of(value, layout, bool(below))):
            if not below and self._holds_only_rows(layout):
                raise LeftOutError("a serializer has written a row in a form that cannot be judged")
            return self._members(value, layout, below)
        row = value
        for entity in entities:  # if two entities have one type, both must allow the row
            spot = Spot(entity, layout, below)
            try:
                kept = self._judge.single_row(value, spot, self._inside(spot))
            except LeftOutError:
                if entity not in entities_of(
                    self._types, value.keys(), layout, self._seen, by_shape=False
                ):
                    self.look_alikes[entity] += 1
                raise
            row = kept if row is value else {k: v for k, v in row.items() if kept.get(k, ()) == v}
        return row

    def _in_text(self, text: str, layout: Layout) -> str:
        if (parsed := json_text.inside(text)) is None:
            return self._in_lines(text, layout) if "\n" in text and "{" in text else text
        try:
            kept = self._by_type(parsed, Layout(notes=layout.notes), frozenset())
        except LeftOutError:
            kept = None
        return text if kept is parsed else json_text.as_text(kept)

    def _in_lines(self, text: str, layout: Layout) -> str:
        """Filter the rows in JSON Lines, or in any other text of which some lines are JSON."""
        lines = text.split("\n")
        pairs = [(line, self._in_text(line, layout)) for line in lines]
        if all(kept is line for line, kept in pairs):
            return text
        return "\n".join(kept for line, kept in pairs if kept is line or kept != "null")

    def _members(self, value: Row, layout: Layout, below: Below) -> Row:
        rewritten = self._rewritten_keys(layout)

        def kept(key: str, item: Any) -> Any:
            if key in rewritten and not _is_walkable(item):
                raise LeftOutError("a serializer has written rows in a form that cannot be walked")
            if not isinstance(item, dict | list) and not (isinstance(item, str) and "{" in item):
                return item
            return self._by_type(item, layout.at(key), _after(below, key) if below else below)

        left = _values_kept(value, kept, layout.is_map)
        return self._without_stale_fields(value, left, layout, below)

    def _without_stale_fields(self, given: Row, kept: Row, layout: Layout, below: Below) -> Row:
        """Drop the computed fields that may tell of rows which are gone from their object.

        A number stays, since it is only a count.
        """
        if not layout.computed_keys or kept == given:
            return kept
        stale = computed_beside_rows(self._types, layout)
        # A key on the way to declared rows has been filtered, whatever serializer wrote it.
        stale -= {path[0] for path, _ in below if path}
        return {
            key: item
            for key, item in kept.items()
            if key not in stale or item is None or isinstance(item, int | float)
        }

    def _entities_of(self, value: Row, layout: Layout, is_above_rows: bool) -> list[str]:
        known = (layout, tuple(value), is_above_rows)
        if (found := self._entities_by_keys.get(known)) is None:
            found = entities_of(
                self._types, value.keys(), layout, self._seen, is_above_rows=is_above_rows
            )
            self._entities_by_keys[known] = found
        return found

    def _holds_only_rows(self, layout: Layout) -> bool:
        """Whether each class that the result's type allows at this place is a class of rows."""
        rows = tuple(class_ for row_type in self._types for class_ in row_type.classes)
        return bool(layout.classes) and all(
            any(row in class_.__mro__ for row in rows) for class_ in layout.classes
        )

    def _rewritten_keys(self, layout: Layout) -> frozenset[str]:
        """The keys whose type has rows, and whose value a serializer writes."""
        if (found := self._rewritten.get(layout)) is None:
            members = (item for form in layout.notes for item in form.members.items())
            made = {key for key, member in members if member.is_made}
            found = self._rewritten[layout] = frozenset(
                key
                for key in made
                if any(row_type.has_a_class_at(layout.at(key)) for row_type in self._types)
            )
        return found

    @cached_property
    def _types(self) -> list[RowType]:
        return list(row_types_of(self._entities, self._places, self._layout))

    @cached_property
    def _seen(self) -> dict[str, set[frozenset[str]]]:
        seen: dict[str, set[frozenset[str]]] = {}
        for place in self._places:
            rows = islice(rows_at(self._result, place.path), _SAMPLES)
            id_ = self._entities[place.entity].id
            seen.setdefault(place.entity, set()).update(frozenset(r) for r in rows if id_ in r)
        return seen


def _after(below: Below, key: str) -> Below:
    return frozenset((path[1:], entity) for path, entity in below if path[:1] == (key,))


def _items_kept(items: list[Any], keep: Callable[[Any], Any]) -> list[Any]:
    kept = []
    for item in items:
        with suppress(LeftOutError):  # the whole item goes, as a GraphQL edge does
            kept.append(keep(item))
    return items if len(kept) == len(items) and all(map(operator.is_, kept, items)) else kept


def _values_kept(value: Row, keep: Callable[[str, Any], Any], is_a_map: bool) -> Row:
    """An object with `keep` applied to each value, less the values that are left out.

    The key of a map may be data of its rows, so it goes when the last of them does.
    """
    kept = {}
    for key, item in value.items():
        with suppress(LeftOutError):
            left = keep(key, item)
            if left or not (is_a_map and item):
                kept[key] = left
    is_whole = len(kept) == len(value) and all(map(operator.is_, kept.values(), value.values()))
    return value if is_whole else kept


def _are_flat(rows: list[Row]) -> bool:
    """Whether no row holds an object, not even as text. Writing them shows that quickest."""
    try:
        return to_json(rows).count(b"{") == len(rows)
    except PydanticSerializationError:
        return False


def _is_a_list_of_scalars(value: Any) -> bool:
    """Whether a value is a list of plain values.

    A named tuple is written so, and then has no keys to judge it by.
    """
    is_a_list = isinstance(value, list) and bool(value)
    return is_a_list and not any(isinstance(item, dict | list) for item in value)


def _is_walkable(value: Any) -> bool:
    if isinstance(value, list):
        return all(map(_is_walkable, value))
    is_json = isinstance(value, str) and json_text.inside(value) is not None
    return value is None or isinstance(value, dict) or is_json
