"""The entities that have been loaded for one request, and what policies have read of them."""

from collections.abc import Awaitable, Callable, Iterable, Iterator
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

from relayauth.config.settings import Settings
from relayauth.policy.cedar.values import Entity, UnfitError, Value, converter, to_json

ABSENT = object()
"""An attribute that is known not to be there."""
UNKNOWN = object()

Row = dict[str, Any]


@dataclass(frozen=True, slots=True)
class Missing:
    """Why there is no row to use. For the operator; it holds no value of the row."""

    why: str


ABSENT_ROW = Missing("it does not exist")
UNREAD = "is unknown: its row has no such field, or has a look-alike"

Found = dict[str, Row | Missing]
"""By id. In a row, None is an attribute that is absent, and one that is left out is unknown."""
Fetch = Callable[[str, list[str], bool], Awaitable[Found]]
"""Takes a type, its ids, and whether remembered rows are too old to serve."""

_CHARACTERS_AS_ONE_VALUE = 64


def weight_of(value: Any) -> int:
    if isinstance(value, (dict, list)):
        return 1 + sum(map(weight_of, value.values() if isinstance(value, dict) else value))
    return 1 + len(value) // _CHARACTERS_AS_ONE_VALUE if isinstance(value, str) else 1


@dataclass(frozen=True, slots=True)
class Lineage:
    known: frozenset[Entity]
    """An entity, and those of its ancestors that are known."""
    open: tuple[Entity, ...] = ()
    """Those among them that may be in more."""
    cycle: str | None = None

    @property
    def is_whole(self) -> bool:
        return not (self.open or self.cycle)


class Entities:
    """What is not here is unknown. Cedar would take it as having no attributes and no parents.

    `rows` only grows: no row is changed or taken out once it is there.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._loadable = settings.loadable
        self.rows: dict[Entity, Row | Missing] = {}
        self._values: dict[tuple[Entity, str], Value] = {}
        self._read: dict[Entity, set[str]] = {}
        self._climbed: dict[Entity, set[Entity]] = {}

    def unread(self) -> "Entities":
        """The same rows, with a record of its own of what is read."""
        other = Entities(self._settings)
        other.rows, other._values = self.rows, self._values
        return other

    def note_reads_of(self, other: "Entities") -> None:
        for entity, names in other._read.items():
            self._read.setdefault(entity, set()).update(names)
        for entity, parents in other._climbed.items():
            self._climbed.setdefault(entity, set()).update(parents)

    def is_loadable(self, value: object) -> bool:
        return isinstance(value, Entity) and value.type in self._loadable

    def exists(self, entity: Entity) -> bool:
        return isinstance(self.rows.get(entity), dict)

    def attribute(self, entity: Entity, name: str) -> Value:
        """A Cedar value, ABSENT or UNKNOWN."""
        if (declared := self._settings.entities[entity.type].attributes.get(name)) is None:
            return ABSENT
        if (row := self.rows.get(entity)) is None:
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
            self._values[entity, name] = value
        read.add(name)
        return value

    def lineage(self, *starts: Entity, types: frozenset[str] | None = None) -> Lineage:
        """With `types`, only the ways up that can lead to an entity of one of them."""
        parents: dict[Entity, list[Entity]] = {}
        waiting, open_ = list(starts), list[Entity]()
        for one in waiting:
            if one not in parents:
                parents[one] = list(self._parents(one, types, open_))
                waiting += parents[one]
        try:
            if len(waiting) > len(parents):  # something was reached twice
                TopologicalSorter(parents).prepare()
        except CycleError as error:
            cycle = " in ".join(map(str, reversed(error.args[1])))
            return Lineage(frozenset(starts), tuple(open_), f"the parents form a cycle: {cycle}")
        for one, above in parents.items():
            self._climbed.setdefault(one, set()).update(above)
        return Lineage(frozenset(parents), tuple(open_))

    def is_below(self, type_: str, types: frozenset[str] | None) -> bool:
        """Whether loading an entity of that type can show it to be in one of those."""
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
        if isinstance(row := self.rows.get(entity), dict):
            what = f'its "{name}"' if name else "a parent of it"
            return f"{entity}: {what} {UNREAD}"
        return f"{entity}: {row.why if row else 'it is more levels away than are loaded'}"

    def named(self) -> set[Entity]:
        """Those that were read, and those that their attributes name."""
        values = (self._values[one, name] for one, names in self._read.items() for name in names)
        inside = (one for value in values for one in _each(value) if isinstance(one, Entity))
        return {*self._read, *inside}

    def for_cedar(self, but: Entity | None = None) -> list[Row]:
        """What was read, in Cedar's JSON. No way up that leads to a cycle is in it."""
        stored = []
        for entity, names in self._read.items():
            if entity != but and isinstance(self.rows.get(entity), dict):
                values = {name: self._values[entity, name] for name in names}
                stored.append(
                    {
                        "uid": uid(entity),
                        "attrs": {
                            name: to_json(v) for name, v in values.items() if v is not ABSENT
                        },
                        "parents": [uid(one) for one in self._climbed.get(entity, ())],
                    }
                )
        return stored

    def as_read(self, also: Iterable[Entity] = ()) -> dict[str, dict[str, Row | None]]:
        """By type and id, for the audit log. None is one that could not be had."""
        found: dict[str, dict[str, Row | None]] = {}
        for entity, names in sorted(({one: set[str]() for one in also} | self._read).items()):
            if (row := self.rows.get(entity)) is not None:
                values = (
                    {name: row[name] for name in sorted(names)} if isinstance(row, dict) else None
                )
                found.setdefault(entity.type, {})[entity.id] = values
        return found


def types_in(target: Value) -> frozenset[str]:
    return frozenset(one.type for one in _each(target) if isinstance(one, Entity))


def uid(entity: Entity) -> dict[str, str]:
    return {"type": entity.type, "id": entity.id}


def _each(value: Value) -> frozenset[Value]:
    return value if isinstance(value, frozenset) else frozenset({value})
