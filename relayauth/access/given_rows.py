"""What the audit log says of the rows that a caller was given."""

from collections.abc import Iterable
from itertools import repeat
from typing import Any

from relayauth.access.row_tests import RowTest, unknown_in
from relayauth.audit.fields import Fields
from relayauth.config.limits import LOGGED_ROWS
from relayauth.config.model import EntityType
from relayauth.policy.plans.entities import Entities
from relayauth.policy.plans.row_fields import Row


class LoggedRows:
    """Collects the first rows that one result gave, for its audit line."""

    __slots__ = ("_by_type", "_room")

    def __init__(self) -> None:
        self._by_type: dict[str, list[Row]] = {}
        self._room = LOGGED_ROWS

    def add(self, entity: str, rows: list[Row]) -> None:
        if listed := rows[: self._room]:
            self._by_type.setdefault(entity, []).extend(listed)
            self._room -= len(listed)

    def as_fields(
        self, declared: dict[str, EntityType], tests: Iterable[RowTest], loaded: Entities
    ) -> Fields | None:
        """Return the audit fields for the rows, or None if there are no rows.

        The fields have the rows' ids and all that policies read, so that the rows can be judged
        again.
        """
        if not self._by_type:
            return None
        read: dict[str, set[str]] = {entity: set() for entity in self._by_type}
        related: list[Entities] = []
        for test in tests:
            if test.entity in read:
                read[test.entity] |= test.attributes_read
                related += test.related_reads(LOGGED_ROWS)
        ids, attributes = {}, {}
        for entity, rows in self._by_type.items():
            ids[entity] = list(map(str, _column(rows, declared[entity].id)))
            if set(map(type, rows)) != {dict}:  # a null would pass for an attribute that is absent
                read[entity].difference_update(*map(unknown_in, rows))
            if read[entity]:
                attributes[entity] = {name: _column(rows, name) for name in sorted(read[entity])}
        entities = loaded.with_reads_of(related).as_read() if related else {}
        fields = {"rows": ids, "row_attributes": attributes, "entities": entities}
        return Fields.of_plain_json({name: value for name, value in fields.items() if value})


def _column(rows: list[Row], name: str) -> list[Any]:
    return list(map(dict.get, rows, repeat(name)))
