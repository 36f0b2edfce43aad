"""The tables of related entities, each cut down to the rows that its source would give."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import sqlalchemy as sa

from relayauth.config.model import Declared
from relayauth.config.settings import Settings
from relayauth.core.values import Entity
from relayauth.policy.plans.row_fields import UnsupportedError
from relayauth.policy.plans.sql import unknown_values
from relayauth.policy.plans.sql.dialects import Clause, Column, IsList, NotForAnIndex
from relayauth.policy.plans.sql.fields import (
    BoundValueCount,
    Reader,
    SqlField,
    common_form,
    field_for,
    has_no_zone,
    origin_of,
    required_tests,
)
from relayauth.policy.spelling.spellings import Spellings

_CAST = (sa.Cast, sa.TypeCoerce)


@dataclass(frozen=True)
class Database:
    """What a condition may look into, beyond the row itself."""

    settings: Settings
    tenant: str
    bare_subjects: frozenset[str]
    tables: Mapping[str, Mapping[str, Column]] = field(default_factory=dict)
    """The column of each field, by entity type."""


class RelatedTable:
    """One use of a related entity's table in a statement, where it has a name of its own."""

    def __init__(
        self, database: Database, type_: str, spellings: Spellings, budget: BoundValueCount
    ) -> None:
        self._database, self._type, self._spellings = database, type_, spellings
        self._budget = budget
        self._entity = entity = database.settings.entities[type_]
        if type_ not in database.tables or entity.source is None:
            raise UnsupportedError(f"the table of {type_} is not in `related`")
        is_shared = len(database.settings.tenants) > 1
        if is_shared and entity.source.knows_the_tenant and not entity.tenant_attribute:
            raise UnsupportedError(f"{type_} has no Tenant attribute to tell tenants apart by")
        self._reader = Reader.of(entity.source)
        self._columns = database.tables[type_]
        labelled = (column.label(name) for name, column in self._columns.items())
        rows = sa.select(*labelled).correlate(None)
        origins = set(map(origin_of, self._columns.values()))
        if (len(origins) > 1 or None in origins) and len(rows.get_final_froms()) > 1:
            raise UnsupportedError(f"{type_} has columns of several tables; give a subquery")
        self.rows = rows.subquery()
        self.id = self._field(entity.id, Declared(type_), None)

    def field(self, name: str) -> SqlField:
        if (declared := self._entity.attributes.get(name)) is None:
            raise UnsupportedError(f'{self._type} has no attribute "{name}"')
        found = self._field(name, declared, self._spellings.choices.get((self._type, name)))
        if found.kind == "uuid" and self._reader.is_raw_sqlite and not found.forms:
            raise UnsupportedError(f"the source of {found.label} needs a `model` to read a UUID")
        return unknown_values.of_any_row(found, self._database.bare_subjects)

    def select(self, *columns: Any) -> sa.Select[Any]:
        """Select from the rows that exist for the caller.

        Those are the rows of their tenant that are whole, and whose id no other row has.
        """
        tests = [*self._is_the_tenants(), *self.id.guards, *self._is_alone()]
        for name, declared in {self._entity.id: Declared(self._type), **self._attributes}.items():
            given, id_column = self._columns.get(name), self._columns[self._entity.id]
            if declared.optional or not required_tests(self._label(name), given, id_column):
                continue
            column = self.rows.c[name]
            is_json_list = declared.many and isinstance(column.type, sa.JSON)
            tests.append(IsList(column) if is_json_list else column.is_not(None))
        return sa.select(*columns).select_from(self.rows).where(*tests).correlate_except(self.rows)

    def named_by(
        self,
        name: SqlField | Entity,
        test: Callable[["RelatedTable"], Clause],
        *,
        is_correlated: bool,
    ) -> Clause:
        """A test that the entity which `name` names exists, and passes `test`.

        `test` may read other tables if `is_correlated`.
        """
        if isinstance(name, Entity):
            return self.select(1).where(self.id.among([name], True), test(self)).exists()
        form = common_form(name, self.id)
        if is_correlated:
            return self.select(1).where(self.id.key(form) == name.key(form), test(self)).exists()
        return name.key(form).in_(self.select(self.id.key(form)).where(test(self)))

    @property
    def _attributes(self) -> Mapping[str, Declared]:
        return self._entity.attributes

    def _label(self, name: str) -> str:
        return f"{self._type}.{name}"

    def _field(self, name: str, declared: Declared, choices: frozenset[object] | None) -> SqlField:
        return unknown_values.of_a_loaded_row(
            self._stored(name, declared), self._spellings, name, choices
        )

    def _stored(self, name: str, declared: Declared) -> SqlField:
        if name not in self._columns:
            raise UnsupportedError(f"{self._label(name)} has no column")
        forms = self._spellings.of_fields(self._type, self._entity).get(name, ())
        reader = self._reader
        if declared.name == "datetime" and _hides_a_time_with_no_zone(self._columns[name], reader):
            raise UnsupportedError(f"the source of {self._label(name)} reads no time zone")
        if isinstance(self._columns[name], _CAST) and not reader.is_raw:
            reader = replace(reader, is_on_sqlite=False)  # the tool says how its model reads it
        return field_for(
            self._label(name), self.rows.c[name], declared, forms, self._budget, reader
        )

    def _is_the_tenants(self) -> list[Clause]:
        if (name := self._entity.tenant_attribute) is None:
            return []
        whose = self._stored(name, self._attributes[name])
        if whose.forms or (whose.kind == "uuid" and self._reader.is_raw_sqlite):
            raise UnsupportedError(f"{whose.label} may be stored in several spellings")
        test = whose.among([Entity("Tenant", self._database.tenant)], True)
        return [NotForAnIndex(test) if _has_no_index(self._columns[name]) else test]

    def _is_alone(self) -> list[Clause]:
        """The tests that no other row of the tenant has this row's id.

        An id that two of the tenant's rows have names neither.
        """
        whose = self._entity.tenant_attribute
        keys = [self._entity.id, *([whose] if whose and not self._attributes[whose].many else [])]
        if _are_unique([self._columns[name] for name in keys]):
            return []
        other = RelatedTable(self._database, self._type, self._spellings, self._budget)
        key = other.id.key(form := self.id.key_form)
        ids = sa.select(key.label("id")).where(*other._is_the_tenants()).correlate(None).subquery()
        alone = sa.select(ids.c.id).group_by(ids.c.id).having(sa.func.count() == 1)
        return [self.id.key(form).in_(alone)]


def _hides_a_time_with_no_zone(given: Column, reader: Reader) -> bool:
    """Whether a cast hides that a SQL source's column is a time with no zone.

    A SQL source reads the column itself, whatever the tool's cast says of it.
    """
    if not (reader.is_a_sql_source and isinstance(given, _CAST)):
        return False
    stored = given.clause.type
    while reader.is_raw and isinstance(stored, sa.TypeDecorator):
        stored = stored.impl_instance
    return has_no_zone(stored)


def _has_no_index(given: Column) -> bool:
    """Whether the table's definition says that no index or key has this column."""
    column = getattr(given, "expression", given)
    if not isinstance(table := getattr(column, "table", None), sa.Table):
        return False
    keys = (getattr(key, "columns", ()) for key in (*table.indexes, *table.constraints))
    return all(part.name != column.name for key in keys for part in key)


def _are_unique(columns: list[Column]) -> bool:
    """Whether the table's definition says that no two rows agree in all of these columns."""
    plain = [getattr(column, "expression", column) for column in columns]
    if not isinstance(table := getattr(plain[0], "table", None), sa.Table):
        return False
    names = {column.name for column in plain if getattr(column, "table", None) == table}
    kinds = (sa.PrimaryKeyConstraint, sa.UniqueConstraint)
    keys = (
        {c.name for c in constraint.columns}
        for constraint in table.constraints
        if isinstance(constraint, kinds)
    )
    return any(key and key <= names for key in keys)
