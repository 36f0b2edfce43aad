"""From an operand of a test to its column, which may be in the table of a related entity."""

from collections.abc import Callable, Mapping

import sqlalchemy as sa

from relayauth.config.model import Declared
from relayauth.core.expression import Attribute, Const, Expr, Read
from relayauth.core.values import Entity
from relayauth.policy.plans.row_fields import UnsupportedError
from relayauth.policy.plans.sql import unknown_values
from relayauth.policy.plans.sql.dialects import Clause, Column
from relayauth.policy.plans.sql.fields import BoundValueCount, Reader, SqlField, field_for
from relayauth.policy.plans.sql.tables import Database, RelatedTable
from relayauth.policy.spelling.spellings import Spellings

FieldTest = Callable[[SqlField], Clause]


class Operands:
    """Finds the column behind each operand of a condition, and notes what makes it inexact."""

    def __init__(
        self,
        type_: str,
        columns: Mapping[str, Column],
        database: Database,
        spellings: Spellings,
        reader: Reader,
    ) -> None:
        self.type, self.settings = type_, database.settings
        self.entity = database.settings.entities[type_]
        self.columns = columns
        self._database, self._spellings, self._reader = database, spellings, reader
        self._forms = spellings.of_fields(type_, self.entity)
        self.budget = BoundValueCount()
        self.reasons: list[str] = []
        """Why the condition is wider than the policies."""
        self.unknowable = 0
        """How often something was read that may be unknown for some rows."""

    def table_of(self, type_: str) -> RelatedTable:
        self.unknowable += 1
        return RelatedTable(self._database, type_, self._spellings, self.budget)

    def own(self, name: str | None) -> SqlField:
        """The field for an attribute of the row itself, or for its id if `name` is None."""
        declared = Declared(self.type) if name is None else self.entity.attributes.get(name)
        name = name or self.entity.id
        label = f"{self.type}.{name}"
        if declared is None or name not in self.columns:
            raise UnsupportedError(f"{label} has no column")
        forms = self._forms.get(name, ())
        field = field_for(label, self.columns[name], declared, forms, self.budget, self._reader)
        field = unknown_values.of_any_row(field, self._database.bare_subjects)
        self.unknowable += bool(field.guards)
        return field

    def where(self, operand: Expr, test: FieldTest, *, is_correlated: bool = False) -> Clause:
        """Rows for which the operand is known and passes the test."""
        return self.reach(
            operand, lambda field: sa.and_(test(field), field.known), is_correlated=is_correlated
        )

    def reach(self, operand: Expr, test: FieldTest, *, is_correlated: bool = False) -> Clause:
        """Rows for which the entities on the way to the operand are known, and the test holds."""
        match operand:
            case Read(("resource",)):
                return test(self.own(None))
            case Read(("resource", name)):
                return test(self.own(name))
            case Read(("resource", *way, name)):
                owner: Expr = Read(("resource", *way))
            case Attribute(owner, name):
                pass
            case Const(Entity() as entity):
                return test(self._literal(entity))
            case _:
                raise UnsupportedError

        def through(named: SqlField | Entity) -> Clause:
            type_ = named.type if isinstance(named, Entity) else named.declared.name
            if type_ not in self.settings.loadable:
                raise UnsupportedError(f"{type_} has no source")
            return self.table_of(type_).named_by(
                named, lambda table: test(table.field(name)), is_correlated=is_correlated
            )

        if isinstance(owner, Const) and isinstance(owner.value, Entity):
            return through(owner.value)
        return self.where(owner, through, is_correlated=is_correlated)

    def _literal(self, entity: Entity) -> SqlField:
        if "\0" in entity.id:
            raise UnsupportedError("an id has a NUL")
        self.budget.spend(1)
        column = sa.literal(entity.id, sa.String)
        return SqlField(entity.type, column, Declared(entity.type), "text", self.budget, Reader())
