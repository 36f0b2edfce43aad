"""Where a result keeps its fields, as far as that can be known without guessing.

A key that a row lacks means "no value" only if the tool could have written it. And the key under
which a field goes out need not be its name.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

from relayauth.config.fields import as_list, loosely
from relayauth.policy.json_schema import Place

_ITEMS = ("items", "prefixItems")
_STRUCTURE = {"type", "properties", "additionalProperties", "patternProperties", *_ITEMS}


@dataclass(eq=False)
class Member:
    """What is known of one key of an object in a result."""

    names: set[str] = field(default_factory=set)
    """The fields whose value is under this key, where the key is an alias."""
    holds: set[str] = field(default_factory=set)
    """The fields that a serializer may have put somewhere in this key's value."""
    is_made: bool = False
    """Whether code makes the value, so that `holds` may differ from call to call."""
    is_computed: bool = False
    reads_its_object: bool = False
    """Whether the value's serializer can see the other fields, as a computed field can."""
    is_read_only: bool = False
    """Whether the schema marks the key as read-only, as it does a computed field."""
    is_required: bool = False
    form: Literal["uuid", "number"] | None = None
    """What the schema says that the value is, or that each item of it is."""
    number: Literal["Long", "decimal"] | None = None
    """The value's type in Cedar, if the schema says that it is a number."""
    choices: frozenset[object] | None = None
    """The only values that the schema allows, if it lists them."""
    forms: list["Form"] = field(default_factory=list)


@dataclass(eq=False)
class Form:
    """One kind of object that a result can have at some place. A list counts as its items."""

    members: dict[str, Member] = field(default_factory=dict)
    others: list["Form"] = field(default_factory=list)
    """The forms of the values under keys that are not among `members`."""
    is_open: bool = False
    """Whether the object may have keys that are not among `members`."""
    writes_nulls: bool = False
    """Whether a field with no value still comes, so that a missing key says nothing."""
    lost: set[str] = field(default_factory=set)
    """Fields that had a value, which a serializer left out."""
    loaded: set[frozenset[str]] = field(default_factory=set)
    """For each class of returned object, all the fields that it held."""
    owner: type | None = None
    """The model, dataclass or TypedDict that declares the object."""


ANYTHING = Form(is_open=True)
ANYTHING.others.append(ANYTHING)
UNTRACED = Form(is_open=True)
"""The form of a value that cannot be traced to the objects that the tool returned. Any of its
fields may have been lost."""
UNTRACED.others.append(UNTRACED)


@dataclass(frozen=True, eq=False)
class Layout:
    """What is known of one place in a result: which keys it can have, and what they carry."""

    declared: tuple[Form, ...] = (ANYTHING,)
    """The forms from the output schema or the GraphQL selection. These say which keys there can
    be."""
    notes: tuple[Form, ...] = ()
    """The forms from Python's types and from the returned objects. These say only what a key
    carries."""
    is_callers_choice: bool = False
    """Whether the caller chooses the keys, as in a GraphQL query of their own."""
    is_text: bool = False
    """Whether the whole result is declared as one text. This is used only for warnings."""

    def __deepcopy__(self, memo: object) -> "Layout":
        return self  # FastMCP copies tools, and forms are told apart by identity

    def at(self, *path: str) -> "Layout":
        layout = self
        for key in path:
            layout = layout._inner(key)
        return layout

    def rows_at(self, path: tuple[str, ...]) -> "Layout":
        """The place of the rows themselves, which may be the values of a map at that path."""
        layout, seen = self.at(*path), set[Layout]()
        while layout.is_map and layout not in seen:
            seen.add(layout)
            layout = layout.in_a_map
        return layout

    @cached_property
    def is_map(self) -> bool:
        """Whether the schema says that its keys are free, and that its values hold objects."""
        forms = self.declared
        return bool(forms) and not any(form.members or ANYTHING in form.others for form in forms)

    @property
    def in_a_map(self) -> "Layout":
        return self._inner(None)

    @cached_property
    def classes(self) -> tuple[type, ...]:
        return tuple(dict.fromkeys(form.owner for form in self.notes if form.owner))

    @cached_property
    def has_made_members(self) -> bool:
        """Whether code makes the value of any key, here or further in."""
        forms = list(self.notes)
        for form in forms:
            inner = (*form.others, *(f for member in form.members.values() for f in member.forms))
            forms += [other for other in dict.fromkeys(inner) if other not in forms]
        return any(member.is_made for form in forms for member in form.members.values())

    @cached_property
    def computed_keys(self) -> frozenset[str]:
        members = (item for form in self.notes for item in form.members.items())
        return self.keys_computed_elsewhere.union(
            key for key, member in members if member.is_computed or member.reads_its_object
        )

    @cached_property
    def keys_computed_elsewhere(self) -> frozenset[str]:
        """The read-only keys that no Python type here declares.

        A schema marks a computed field as read-only. The code behind such a key is another
        server's, so it may have read any field of its object.
        """
        members = (item for form in self.declared for item in form.members.items())
        read_only = frozenset(key for key, member in members if member.is_read_only)
        return read_only.difference(*(form.members for form in self.notes if form.owner))

    def _inner(self, key: str | None) -> "Layout":
        """The Layout under a key, or under any key that is not named if `key` is None.

        The same forms give the same Layout, so that a recursive type ends and caches hold.
        """
        key = key if key in self._named_keys else None
        if (inner := self._by_key.get(key)) is None:
            notes = _inside(self.notes, key)
            if key is None and self.is_map:  # a trace notes the values of a map under their keys
                members = (member for form in self.notes for member in form.members.values())
                notes += tuple(form for member in members for form in member.forms)
            forms = _inside(self.declared, key), notes
            inner = self._family.setdefault(forms, Layout(*forms))
            vars(inner)["_family"] = self._family
            self._by_key[key] = inner
        return inner

    @cached_property
    def _named_keys(self) -> frozenset[str]:
        return self.keys.union(*(form.members for form in self.notes))

    @cached_property
    def _by_key(self) -> dict[str | None, "Layout"]:
        return {}

    @cached_property
    def _family(self) -> dict[tuple[tuple[Form, ...], ...], "Layout"]:
        """This place and those inside it, by their forms."""
        return {(self.declared, self.notes): self}

    @cached_property
    def keys(self) -> frozenset[str]:
        return frozenset(key for form in self.declared for key in form.members)

    @cached_property
    def is_described(self) -> bool:
        return bool(self.declared) and not any(form.is_open for form in self.declared)

    @cached_property
    def is_traced(self) -> bool:
        return UNTRACED not in (*self.declared, *self.notes)

    def members(self, key: str) -> list[Member]:
        return [form.members[key] for form in (*self.declared, *self.notes) if key in form.members]

    def is_field(self, key: str, name: str) -> bool:
        """Whether the key is that field, in any spelling. Either of the two may be an alias."""
        names = (key, *(own_name for member in self.members(key) for own_name in member.names))
        return loosely(name) in map(loosely, names) or any(
            key in form.members[name].names for form in self.notes if name in form.members
        )

    def may_hold(self, key: str, name: str) -> bool:
        return any(loosely(name) in map(loosely, member.holds) for member in self.members(key))

    def is_lost(self, name: str) -> bool:
        if not self.is_traced and any(member.is_made for member in self.members(name)):
            return True
        return any(loosely(name) == loosely(lost) for form in self.notes for lost in form.lost)

    def is_unknown_if_missing(self, name: str, id_: str) -> bool:
        """Whether a row without that key says nothing of the field: it must come, or cannot."""

        def has(keys: Iterable[str], wanted: str) -> bool:
            return any(self.is_field(key, wanted) for key in keys)

        held = (keys for form in self.notes for keys in form.loaded if has(keys, id_))
        return (
            not self.is_traced
            or not all(has(keys, name) for keys in held)
            or any(
                form.writes_nulls
                or not self.can_have(form, name)
                or has((key for key, member in form.members.items() if member.is_required), name)
                for form in self.kinds_of_row(id_)
            )
        )

    def is_contested(self, name: str) -> bool:
        """Whether that key is another field's alias, while the field itself is elsewhere."""
        own = {field_name for member in self.members(name) for field_name in member.names}
        if not own or own == {name}:
            return False
        keys = {key for form in (*self.declared, *self.notes) for key in form.members} - {name}
        return any(name in member.names for key in keys for member in self.members(key))

    def kinds_of_row(self, id_: str) -> list[Form]:
        """The declared forms, less those that have no id and so are something else."""
        return [form for form in self.declared if self.can_have(form, id_)] or [*self.declared]

    def can_have(self, form: Form, name: str) -> bool:
        return form.is_open or any(self.is_field(key, name) for key in form.members)

    def below(self) -> Iterator[tuple[tuple[str, ...], "Layout"]]:
        """This place and the declared ones inside it, nearest first. A recursive one comes once."""
        waiting, seen = [(tuple[str, ...](), self)], set[tuple[object, ...]]()
        for path, layout in waiting:
            yield path, layout
            for key in sorted(layout.keys):
                inner = layout.rows_at((key,))
                if inner.keys and (mark := (key, layout.declared)) not in seen:
                    seen.add(mark)
                    waiting.append(((*path, key), inner))


def _inside(forms: Iterable[Form], key: str | None) -> tuple[Form, ...]:
    inner = (form.members[key].forms if key in form.members else form.others for form in forms)
    return tuple(dict.fromkeys(inner_form for found in inner for inner_form in found))


def forms_in_schema(schema: Any, root: Mapping[str, Any]) -> list[Form]:
    """The objects that a JSON Schema describes."""
    made: dict[tuple[int, ...], list[Form]] = {}

    def forms_of(node: Any) -> list[Form]:
        return [form for way in Place.of(node, root).ways for form in forms_in(way)]

    def forms_in(way: list[Mapping[str, Any]]) -> list[Form]:
        kinds = {kind for part in way for kind in as_list(part.get("type", []))}
        is_named = any("properties" in part for part in way)
        # A reference is not part of the key, so that a recursive type meets itself again.
        key = tuple(id(part) for part in way if part.keys() & _STRUCTURE)
        if key in made:
            return made[key]
        if not kinds and not is_named:
            return [] if any(part.keys() & {"enum", "const"} for part in way) else [ANYTHING]
        found = made[key] = []
        if "object" in kinds or is_named:
            found.append(form := Form(is_open=not any(part.get("properties") for part in way)))
            for part in way:
                for name, inner in part.get("properties", {}).items():
                    member = form.members.setdefault(name, Member())
                    member.is_required |= name in part.get("required", ())
                    member.forms += forms_of(inner)
                    _note_its_values(member, inner, root)
                more = [
                    part.get("additionalProperties"),
                    *part.get("patternProperties", {}).values(),
                ]
                for inner in (extra for extra in more if extra not in (None, False)):
                    form.is_open = True
                    form.others += forms_of(inner)
            if form.is_open and not form.others:
                form.others = [ANYTHING]
        if "array" in kinds:
            items = [item for part in way for key in _ITEMS for item in as_list(part.get(key, []))]
            found += [form for item in items for form in forms_of(item)] if items else [ANYTHING]
        return found

    try:
        return forms_of(schema)
    except (TypeError, AttributeError, RecursionError):  # an upstream's schema may be no schema
        return [UNTRACED]


def _note_its_values(member: Member, schema: Any, root: Mapping[str, Any]) -> None:
    place = Place.of(schema, root)
    member.is_read_only = any(part.get("readOnly") is True for part in place.parts)
    ways = place.items.ways if any("items" in part for part in place.parts) else place.ways
    merged = [{key: value for part in way for key, value in part.items()} for way in ways]
    if merged and all(str(way.get("format")).startswith("uuid") for way in merged):
        member.form = "uuid"
    elif merged and all(way.get("type") == "integer" for way in merged):
        member.form = "number"
    if types := {str(way.get("type")) for way in merged} & {"integer", "number"}:
        member.number = "decimal" if "number" in types else "Long"
    listed = [[way["const"]] if "const" in way else way.get("enum") for way in merged]
    if listed and all(isinstance(values, list) for values in listed):
        every = (value for values in listed for value in values or ())
        member.choices = frozenset(value for value in every if isinstance(value, str | int | float))
