"""The entities that have been loaded for one request, and what policies have read of them."""

import unicodedata
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

from relayauth.config.fields import as_list
from relayauth.config.settings import Settings
from relayauth.core.cedar import Stored
from relayauth.core.values import Entity, UnfitError, Value, converter, quote
from relayauth.policy.spelling.spellings import AS_WRITTEN, Fold, Spellings

ABSENT = object()
"""An attribute that is known not to be there."""
UNKNOWN = object()

Row = dict[str, Any]


@dataclass(frozen=True, slots=True)
class Missing:
    """Why there is no row to use. The reason is for the operator, and holds no value of the row."""

    why: str


class SourceRow(dict[str, Any]):
    """A row with what its source knows beyond the values."""

    __slots__ = ("folds", "unread")
    folds: Mapping[str, Fold]
    """The fields, its id among them, that the source compares more loosely than Cedar does."""
    unread: Mapping[str, str]
    """Why each attribute that is left out could not be read."""

    def __or__(self, more: Any) -> "SourceRow":  # type: ignore[override]
        row = SourceRow({**self, **more})
        row.folds, row.unread = self.folds, self.unread
        return row


ABSENT_ROW = Missing("it does not exist")
BARE_USER = "names a user without their tenant; write it as tenant/subject"
UNREAD = "is unknown: its row has no such field, or has a look-alike"

Found = dict[str, Row | Missing]
"""The rows that a source gave, by id. In a row, None is an attribute that is absent, and one that
is left out is unknown."""
Fetch = Callable[[str, list[str], bool], Awaitable[Found]]
"""A function that loads rows. It takes a type, its ids, and whether remembered rows are too old to
serve."""

_CHARACTERS_AS_ONE_VALUE = 64


def weight_of(value: Any) -> int:
    if isinstance(value, str):
        return 1 + len(value) // _CHARACTERS_AS_ONE_VALUE
    if isinstance(value, (dict, list)):
        return 1 + sum(map(weight_of, value.values() if isinstance(value, dict) else value))
    return 1


@dataclass(frozen=True, slots=True)
class Lineage:
    """An entity's ancestors, as far as they are known."""

    known: frozenset[Entity]
    """An entity, and those of its ancestors that are known."""
    open: tuple[Entity, ...] = ()
    """The members of `known` that may have further parents."""
    cycle: str | None = None

    @property
    def is_whole(self) -> bool:
        return not (self.open or self.cycle)


class Entities:
    """The rows that have been loaded for one request, with a record of what policies read of them.

    What is not here is unknown. Cedar would take it as having no attributes and no parents.

    `rows` only grows: no row is changed or taken out once it is there.
    """

    __slots__ = (
        "_bare_subjects",
        "_climbed",
        "_loadable",
        "_read",
        "_settings",
        "_values",
        "rows",
        "spellings",
        "written",
    )

    def __init__(self, settings: Settings, spellings: Spellings = AS_WRITTEN) -> None:
        self._settings = settings
        self.spellings = spellings
        self._bare_subjects = frozenset[str]()
        self._loadable = settings.loadable
        self.rows: dict[Entity, Row | Missing] = {}
        self.written: dict[Entity, str] = {}
        """Each entity's id as an argument or a row has it, where that is not its one spelling."""
        self._values: dict[tuple[Entity, str], Value] = {}
        self._read: dict[Entity, set[str]] = {}
        self._climbed: dict[Entity, set[Entity]] = {}

    @property
    def settings(self) -> Settings:
        return self._settings

    def unread(self) -> "Entities":
        """The same rows, with a record of its own of what is read."""
        other = self.spelt(self.spellings, self._bare_subjects)
        other._values = self._values
        return other

    def spelt(self, spellings: Spellings, bare_subjects: frozenset[str]) -> "Entities":
        """The same rows, as the policies of one action see them for one caller."""
        other = Entities(self._settings, spellings)
        other._bare_subjects = bare_subjects
        other.rows, other.written = self.rows, self.written
        return other

    def note_written(self, type_: str, id_: str, written: str) -> None:
        if id_ != written:
            self.written.setdefault(Entity(type_, id_), written)

    def with_reads_of(self, others: Iterable["Entities"]) -> "Entities":
        """The same rows, with a record of all that was read in any of the others."""
        joint = self.unread()
        for other in others:
            for entity, names in other._read.items():
                joint._read.setdefault(entity, set()).update(names)
            for entity, parents in other._climbed.items():
                joint._climbed.setdefault(entity, set()).update(parents)
        return joint

    def has_all_along(self, value: Value, names: Iterable[str], *, climbs: bool) -> bool:
        """Read along a path from the value, and say whether no step of it was unknown.

        With `climbs`, the entity at the end must also be of a type that has no parents.
        """
        for name in names:
            if self.is_loadable(value):
                if (value := self.attribute(value, name)) is UNKNOWN:
                    return False
            else:
                value = value.get(name) if isinstance(value, dict) else None
        return not (
            climbs and self.is_loadable(value) and self._settings.entities[value.type].parents
        )

    def is_loadable(self, value: object) -> bool:
        return isinstance(value, Entity) and value.type in self._loadable

    def exists(self, entity: Entity) -> bool:
        return isinstance(self._row(entity), dict)

    def _row(self, entity: Entity) -> Row | Missing | None:
        row = self.rows.get(entity)
        if isinstance(row, dict) and entity.type in self.spellings.denying:
            fold = _fold_of(row, self._settings.entities[entity.type].id, entity.id)
            if fold and (literal := self.spellings.missed_literal(*entity, fold)):
                return Missing(_taken_for(literal))
        return row

    def _why_untrusted(self, type_: str, name: str, row: Row) -> str | None:
        """Why a value that was read is not trusted; None if it is."""
        if self.spellings.is_unlisted(type_, name, row[name]):
            return "its value is not one that the tools' results list; give the source a `model`"
        declared = self._settings.entities[type_].attributes[name]
        if declared.name == "User" and names_a_bare_user(row[name], self._bare_subjects):
            return f"it {BARE_USER}"
        compared_as = declared.name if declared.is_entity else name
        for text in as_list(row[name]) if compared_as in self.spellings.denying else ():
            if isinstance(text, str) and (fold := _fold_of(row, name, text)):
                spelt = self.spellings.value(name, converter(declared.name)(text))
                own = spelt.id if isinstance(spelt, Entity) else spelt
                if literal := self.spellings.missed_literal(compared_as, own, fold):
                    return _taken_for(literal)
        return None

    def attribute(self, entity: Entity, name: str) -> Value:
        """An entity's attribute as a Cedar value, or else ABSENT or UNKNOWN.

        The read is recorded.
        """
        if (declared := self._settings.entities[entity.type].attributes.get(name)) is None:
            return ABSENT
        if (row := self._row(entity)) is None:
            return UNKNOWN
        read = self._read.setdefault(entity, set())
        if isinstance(row, Missing) or name not in row:
            return UNKNOWN
        if (value := self._values.get((entity, name))) is None:
            convert = converter(declared.name, many=declared.many)
            try:
                value = ABSENT if row[name] is None and declared.optional else convert(row[name])
            except UnfitError:  # as in an audit line that was written under another config
                return UNKNOWN
            may_doubt = self.spellings.may_doubt or declared.name == "User"
            if may_doubt and self._why_untrusted(entity.type, name, row):
                return UNKNOWN
            if self.spellings.key:
                for named in (item for item in _each(value) if isinstance(item, Entity)):
                    self.note_written(*self.spellings.entity(named), named.id)
                value = self.spellings.value(name, value)
            self._values[entity, name] = value
        read.add(name)
        return value

    def lineage(self, *starts: Entity, types: frozenset[str] | None = None) -> Lineage:
        """The entities with their known ancestors.

        With `types`, only the ways up that can lead to an entity of one of those types are
        followed.
        """
        parents: dict[Entity, list[Entity]] = {}
        waiting, open_ = list(starts), list[Entity]()
        for entity in waiting:
            if entity not in parents:
                parents[entity] = list(self._parents(entity, types, open_))
                waiting += parents[entity]
        try:
            if len(waiting) > len(parents):  # something was reached twice
                TopologicalSorter(parents).prepare()
        except CycleError as error:
            cycle = " in ".join(map(str, reversed(error.args[1])))
            return Lineage(frozenset(starts), tuple(open_), f"the parents form a cycle: {cycle}")
        for entity, above in parents.items():
            self._climbed.setdefault(entity, set()).update(above)
        return Lineage(frozenset(parents), tuple(open_))

    def is_below(self, type_: str, types: frozenset[str] | None) -> bool:
        """Whether loading an entity of `type_` can show it to be in an entity of one of `types`."""
        above = self._settings.ancestor_types[type_] if type_ in self._settings.loadable else ()
        return bool(above) and (types is None or not types.isdisjoint(above))

    def _parents(
        self, entity: Entity, types: frozenset[str] | None, open_: list[Entity]
    ) -> Iterator[Entity]:
        if not self.is_loadable(entity):
            return
        declared = self._settings.entities[entity.type]
        for name in declared.parents:
            kind = declared.attributes[name].name
            if types is None or kind in types or self.is_below(kind, types):
                if (value := self.attribute(entity, name)) is UNKNOWN:
                    open_.append(entity)
                elif value is not ABSENT:
                    # A root that names itself as its parent is a common way to write "none".
                    yield from sorted(_each(value) - {entity})

    def why_unknown(self, entity: Entity, name: str | None = None) -> str:
        if isinstance(row := self._row(entity), dict):
            for attribute in [name] if name else self._settings.entities[entity.type].parents:
                unread = row.unread.get(attribute) if isinstance(row, SourceRow) else None
                if (
                    why := self._why_untrusted(entity.type, attribute, row)
                    if attribute in row
                    else unread
                ):
                    return f'{entity}: its "{attribute}" is unknown: {why}'
            what = f'its "{name}"' if name else "a parent of it"
            return f"{entity}: {what} {UNREAD}"
        return f"{entity}: {row.why if row else 'it is more levels away than are loaded'}"

    def for_cedar(self) -> dict[Entity, Stored]:
        """What was read of the entities, as Cedar takes it.

        No way up that leads to a cycle is included.
        """
        stored = {}
        for entity, names in self._read.items():
            if isinstance(self.rows.get(entity), dict):
                values = {name: self._values[entity, name] for name in names}
                attributes = {name: value for name, value in values.items() if value is not ABSENT}
                stored[entity] = Stored(attributes, self._climbed.get(entity, ()))
        return stored

    def as_read(self, also: Iterable[Entity] = ()) -> dict[str, dict[str, Row | None]]:
        """What was read of the rows, by type and id, for the audit log.

        None stands for a row that could not be had.
        """
        found: dict[str, dict[str, Row | None]] = {}
        for entity in sorted({*also, *self._read}):
            names = self._read.get(entity, ())
            if (row := self.rows.get(entity)) is not None:
                values = (
                    {name: row[name] for name in sorted(names)} if isinstance(row, dict) else None
                )
                found.setdefault(entity.type, {})[entity.id] = values
        return found


def names_a_bare_user(stored: Any, bare_subjects: frozenset[str]) -> bool:
    """Whether a stored value names one of these subjects without their tenant.

    Without its tenant a user is another entity, and gets past a forbid that is meant for it.
    """
    return stored is not None and not bare_subjects.isdisjoint(map(str, as_list(stored)))


def has_a_bare_user(value: Value, bare_subjects: frozenset[str]) -> bool:
    """Whether a Cedar value, at any depth, names one of these subjects without their tenant."""
    if isinstance(value, Entity):
        return value.type == "User" and value.id in bare_subjects
    if isinstance(value, Mapping):
        return any(has_a_bare_user(item, bare_subjects) for item in value.values())
    items = value if isinstance(value, frozenset) else ()
    return any(has_a_bare_user(item, bare_subjects) for item in items)


def _fold_of(row: Row, field: str, text: str) -> Fold | None:
    """The Fold under which a field's text may be taken for another, if there is one.

    It is the source's own. For text that is not ASCII, it also merges what only looks alike.
    """
    own = row.folds.get(field) if isinstance(row, SourceRow) else None
    return own if text.isascii() else lambda given: _as_it_looks(own(given) if own else given)


def _as_it_looks(text: str) -> str:
    """The text with its accents composed, as those of a policy file are, and with plain spaces."""
    return unicodedata.normalize("NFC", text).replace("\u00a0", " ")


def _taken_for(literal: str) -> str:
    why = f"its source takes it for {quote(literal)}, which a policy names and Cedar tells apart"
    return f"{why}; write the policy's value as it is stored"


def types_in(target: Value) -> frozenset[str]:
    return frozenset(entity.type for entity in _each(target) if isinstance(entity, Entity))


def _each(value: Value) -> frozenset[Value]:
    return value if isinstance(value, frozenset) else frozenset({value})
