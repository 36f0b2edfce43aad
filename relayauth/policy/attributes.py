"""A row's id and attributes, under whichever keys they went out, and which of them are unknown."""

from typing import Any

from relayauth.config.model import EntityType
from relayauth.policy.layout import Layout
from relayauth.policy.predicate import Row


class Reading(dict[str, Any]):
    """Stands in for a row that does not simply have its attributes under their own names."""

    __slots__ = ("row", "unknown")
    row: Row
    unknown: frozenset[str]


def read_rows(entity: EntityType, layout: Layout, rows: list[Any]) -> list[Any]:
    """The same list if its rows can be judged as they are; else a Reading for each object."""
    names = dict.fromkeys((entity.id, *entity.attributes))
    optional = [name for name, declared in entity.attributes.items() if declared.optional]
    contested = {name for name in names if layout.is_contested(name)}
    is_plain = not rows or (isinstance(rows[0], dict) and rows[0].keys() >= names.keys())
    if is_plain and not (optional or contested):
        return rows
    keys = set[str]().union(*(row for row in rows if isinstance(row, dict))) - names.keys()
    spellings = {name: [key for key in keys if layout.is_field(key, name)] for name in names}
    lost = {name for name in optional if layout.is_lost(name)}
    must_come = {name for name in optional if layout.is_unknown_if_missing(name, entity.id)}
    if not (contested or lost or must_come or any(spellings.values())):
        return rows

    def read(row: Row) -> Reading:
        reading, unknown = Reading(), set(contested)
        for name in names.keys() - contested:
            if (value := row.get(name)) is None:
                given = [row[key] for key in spellings[name] if key in row]
                value, *others = [one for one in given if one is not None] or [None]
                if any(other != value for other in others):
                    value = None
                    unknown.add(name)
                elif value is None and (
                    name in lost or (name in must_come and not given and name not in row)
                ):
                    unknown.add(name)
            reading[name] = value
        reading.row, reading.unknown = row, frozenset(unknown)
        return reading

    return [read(row) if isinstance(row, dict) else row for row in rows]
