"""Telling a row by its type, wherever in a result it lies."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any

from relayauth.config.model import EntityType, Rows
from relayauth.policy.results.guarded import DeclaredFields, keys_that_go_along, steps_of
from relayauth.policy.results.layout import Form, Layout


@dataclass(frozen=True)
class RowType:
    """What the rows at one `at` are, as far as the tool declares it."""

    entity: str
    declared: EntityType
    key_sets: tuple[frozenset[str], ...]
    """The keys of each object that the output schema has there. Empty if it describes none."""
    classes: tuple[type, ...]
    is_loaded: bool
    """Whether the rows need only their ids, so that their attributes do not give them away."""

    def is_among(self, forms: Iterable[Form], layout: Layout) -> bool:
        """Whether one of these described objects, at that place, is of this type."""
        if self.classes and layout.classes and not self.has_a_class_at(layout):
            return False
        return any(keys <= form.members.keys() for form in forms for keys in self.key_sets)

    def has_a_class_at(self, layout: Layout) -> bool:
        return any(_origin(own) in cls.__mro__ for cls in layout.classes for own in self.classes)

    def has_a_base_class_at(self, layout: Layout) -> bool:
        return any(other in own.__mro__ for other in layout.classes for own in self.classes)

    def has_the_shape(self, keys: Set[str], layout: Layout) -> bool:
        """Whether the keys are the id, all required attributes, and so more than an id alone."""

        def has(name: str) -> bool:
            return any(layout.is_field(key, name) for key in keys)

        attributes = self.declared.attributes
        required = [name for name, declared in attributes.items() if not declared.optional]
        others = [*attributes, *(steps_of(name)[0] for name in self.declared.guarded)]
        is_telling = any(has(name) for name in others if name != self.declared.id)
        return has(self.declared.id) and all(map(has, required)) and is_telling

    def resembles_a_hit(self, keys: Set[str], seen: Iterable[Set[str]]) -> bool:
        """Whether the keys are the id and at least one more that a loaded row has."""
        if not self.is_loaded or self.declared.id not in keys:
            return False
        return any(len(own & keys) > 1 for own in (*self.key_sets, *seen))

    def has_a_guarded_field(self, keys: Set[str], layout: Layout) -> bool:
        """Whether the keys have a guarded field beside the id, as a summary of a row may."""
        guarded = (steps_of(name)[0] for name in self.declared.guarded)
        return any(layout.is_field(key, self.declared.id) for key in keys) and any(
            layout.is_field(key, name) for name in guarded for key in keys
        )


def row_types_of(
    entities: Mapping[str, EntityType], places: Sequence[Rows], layout: Layout
) -> Iterator[RowType]:
    for place in places:
        declared, there = entities[place.entity], layout.rows_at(place.path)
        forms = [form for form in there.kinds_of_row(declared.id) if _is_a_type(form)]
        key_sets = tuple(frozenset(form.members) for form in forms)
        yield RowType(place.entity, declared, key_sets, there.classes, place.load)


def entities_of(
    types: Sequence[RowType],
    keys: Set[str],
    layout: Layout,
    seen: Mapping[str, Set[Any]],
    *,
    by_shape: bool = True,
    is_above_rows: bool = False,
) -> list[str]:
    """The entities that an object with these keys is a row of.

    Where the schema describes both the rows and this object, their types are compared. Otherwise
    the object is a row if it looks like one. `seen` has the key sets of each entity's rows at `at`.
    An envelope may have an id too, so an object above the rows must also have all keys of one.
    """
    fitting = [form for form in layout.declared if _is_a_type(form) and _fits(keys, form)]
    found = []
    for row_type in types:
        own_keys = seen.get(row_type.entity, ())
        is_an_envelope = is_above_rows and own_keys and not any(own <= keys for own in own_keys)
        has_the_shape = by_shape and not is_an_envelope and row_type.has_the_shape(keys, layout)
        if fitting and row_type.key_sets and not row_type.has_a_base_class_at(layout):
            # With no class to go by, a part of the rows' keys may be their base class.
            is_a_part = not layout.classes and any(keys <= own for own in row_type.key_sets)
            is_a_row = row_type.is_among(fitting, layout) or (is_a_part and has_the_shape)
        else:
            is_a_row = (
                row_type.is_among(fitting, layout)
                or has_the_shape
                or any(len(own) > 1 and own <= keys for own in row_type.key_sets)
                or (len(keys) > 1 and frozenset(keys) in own_keys)
                or (by_shape and not is_above_rows and row_type.resembles_a_hit(keys, own_keys))
            )
        found += [row_type.entity] if is_a_row else []
    return list(dict.fromkeys(found))


def computed_beside_rows(types: Sequence[RowType], layout: Layout) -> set[str]:
    """The computed keys of an object that go when something inside the object does.

    A key whose values are rows stays, since those are judged. So does a read-only key that the
    config declares as a field of this row, such as its id.
    """
    keys = set(layout.computed_keys)
    for own in types:
        if own.is_among(layout.declared, layout):
            going = keys_that_go_along(DeclaredFields.of(own.declared), layout)
            keys -= layout.keys_computed_elsewhere - going
    return {
        key
        for key in keys
        if not any(own.is_among(layout.rows_at((key,)).declared, layout.at(key)) for own in types)
    }


def keys_that_may_hold_a_row(types: Sequence[RowType], layout: Layout) -> Iterator[tuple[str, ...]]:
    """The paths of the declared keys whose value may be left out, since it may be a row."""
    for path, outer in layout.below():
        computed = computed_beside_rows(types, outer)
        for key in outer.keys:
            inner = outer.at(key)
            is_open = any(not _is_a_type(form) or form.is_open for form in inner.declared)
            if (
                is_open
                or key in computed
                or any(
                    row_type.is_among(inner.declared, inner)
                    or row_type.has_a_class_at(inner)
                    or row_type.has_the_shape(inner.keys, inner)
                    for row_type in types
                )
            ):
                yield (*path, key)


def _origin(owner: type) -> type:
    """The generic class behind a pydantic model, or else the class itself.

    `Page[int]` and `Page[str]` are one type of row.
    """
    return getattr(owner, "__pydantic_generic_metadata__", {}).get("origin") or owner


def _is_a_type(form: Form) -> bool:
    """Whether the form's keys identify a type.

    A GraphQL selection's do not: two selections of one type have other keys.
    """
    return bool(form.members) and not form.writes_nulls


def _fits(keys: Set[str], form: Form) -> bool:
    required = {key for key, member in form.members.items() if member.is_required}
    return required <= keys and (form.is_open or keys <= form.members.keys())
