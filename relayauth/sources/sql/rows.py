"""Finds rows in a table, with one statement whose values are bound."""

import asyncio
import logging
import math
import weakref
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql
from sqlalchemy.exc import DBAPIError

from relayauth.config.limits import LOADED_ENTITIES
from relayauth.config.model import EntityType
from relayauth.config.services import Source
from relayauth.policy.plans.entities import Found
from relayauth.policy.plans.plan import Plan
from relayauth.policy.plans.sql.dialects import Bytewise
from relayauth.policy.plans.sql.fields import Reader
from relayauth.policy.plans.sql.tables import Database
from relayauth.policy.plans.sql.translation import translate
from relayauth.policy.spelling.kinds import spell_or_keep
from relayauth.policy.spelling.spellings import UUID, Spellings
from relayauth.shares import SharedThreads
from relayauth.sources.modules import object_named
from relayauth.sources.rows import Unreadable, by_id
from relayauth.sources.sql.abandoning import Attempt, follow_connections
from relayauth.sources.sql.columns import why_unknown
from relayauth.sources.sql.connecting import CONNECTIONS, engine_for
from relayauth.sources.sql.sqlite import SqliteFile
from relayauth.sources.sql.table import Described, Table, of_a_model, reflected

logger = logging.getLogger("relayauth")

_FEW = 8
_TIME_LIMIT = sa.select(sa.func.set_config("statement_timeout", sa.bindparam("ms"), True))

T = TypeVar("T")
Work = Callable[[sa.Connection, Table], T]


class SqlRows:
    """Finds and lists the rows of a SQL table, view or SQLAlchemy model."""

    def __init__(
        self,
        source: Source,
        folder: Path,
        entity: EntityType | None,
        name: str,
        spellings: Spellings,
    ) -> None:
        """Prepare the source, without connecting to the database.

        Raises ValueError for a URL or a model that cannot be used.
        """
        self._source, self._entity, self._name = source, entity, name
        self._spell = partial(spellings.id, name) if entity else str
        self._has_uuids = entity is not None and UUID in spellings.ids.get(name, ())
        self._engine = engine_for(source, folder)
        self._threads = SharedThreads(CONNECTIONS, "relayauth-source")
        follow_connections(self._engine)
        self._table: Table | None = None
        self._file = SqliteFile(self._engine) if self._engine.driver == "pysqlite" else None
        weakref.finalize(self, self._engine.dispose)
        self._model: Described | None = None
        self.unknown_columns: list[str] = []
        """A warning for each column whose type is not understood.

        A model's columns are known at once. A table's are found and logged when it is first read.
        """
        if source.model:
            self._model = of_a_model(object_named(source.model, folder, "model"), source, entity)
            for field, (_, type_) in self._model.items() if entity else ():
                self._is_new(
                    field, why_unknown(type_, self._engine.dialect.name, is_of_a_model=True)
                )

    def _is_new(self, field: str, why: str | None) -> bool:
        """Note a column that is not understood, and return whether the note is new."""
        text = f'the "{field}" of each {self._name} is unknown: {why}'
        if is_new := why is not None and text not in self.unknown_columns:
            self.unknown_columns.append(text)
        return is_new

    def at_once(self, ids: list[str], tenant: str) -> Found | None:
        """Look up a few rows in a SQLite file on the event loop, or return None to use a thread.

        A tenant's users are never looked up this way, because their table's columns are read anew
        each time.
        """
        if not (self._file and self._entity) or len(ids) > _FEW:
            return None
        self._follow_the_file()
        if (table := self._table) is None or table.select_one is None:
            return None
        found: Found = {}
        for id_ in ids:
            values = list(table.values([id_], tenant).values())
            if len(values[0]) > 1:  # a UUID, which a text column may have in several ways
                return None
            given = self._file.select(table.select_one, [*chain(*values)]) if all(values) else []
            if given is None:
                return None
            found |= self._found(table, given, [id_], tenant)
        return found

    async def find(self, ids: list[str], tenant: str, subject: Any) -> Found:
        return await self._in_a_thread(tenant, partial(self._find, ids, tenant))

    async def ids(
        self, tenant: str, plan: Plan | None, after: str | int | None, limit: int
    ) -> list[str | int]:
        return await self._in_a_thread(tenant, partial(self._ids, tenant, plan, after, limit))

    def _follow_the_file(self) -> None:
        if self._file and self._file.was_replaced():
            self._table = None

    async def _in_a_thread(self, tenant: str, work: Work[T]) -> T:
        self._follow_the_file()
        attempt = Attempt()
        try:
            return await self._threads.run(tenant, partial(self._run, attempt, work))
        except asyncio.CancelledError:  # its time is up
            attempt.abandon()
            raise
        except Exception as error:
            self._table = None  # it may have changed
            raise (error.orig or error) if isinstance(error, DBAPIError) else error from None

    def _run(self, attempt: Attempt, work: Work[T]) -> T:
        with attempt.running():
            try:
                return self._connected(work)
            except DBAPIError as error:
                if attempt.is_abandoned or not error.connection_invalidated:
                    raise
            # The database had closed a kept connection, and the pool has given up all of them.
            return self._connected(work)

    def _connected(self, work: Work[T]) -> T:
        with self._engine.connect() as connection:
            if connection.dialect.name == "postgresql":  # or a locked table would keep the thread
                connection.execute(_TIME_LIMIT, {"ms": str(math.ceil(self._source.timeout * 1000))})
            if (table := self._table) is None or not self._entity:  # a new column is a new claim
                table = self._table = self._described(connection)
            return work(connection, table)

    def _described(self, connection: sa.Connection) -> Table:
        described = self._model or reflected(connection, self._source, self._entity)
        options = {"is_of_a_model": bool(self._model), "has_uuids": self._has_uuids}
        table = Table(connection, described, self._entity, **options)
        for field, column in table.columns.items() if self._entity else ():
            if self._is_new(field, column.why_unknown):
                logger.warning("%s", self.unknown_columns[-1])
        return table

    def _ids(
        self,
        tenant: str,
        plan: Plan | None,
        after: str | int | None,
        limit: int,
        connection: sa.Connection,
        table: Table,
    ) -> list[str | int]:
        entity, tests = self._entity, table.tests(table.keys.keys() - {"ids"})
        is_known = connection.dialect.name in ("sqlite", "postgresql")
        if plan and plan.entities and entity and is_known:
            typed = {
                field: sa.type_coerce(column.stored, self._held_as(field, column.type))
                for field, column in table.columns.items()
                if not column.why_unknown
            }
            database = Database(plan.entities.settings, tenant, frozenset())
            tests.append(translate(plan, typed, database, reader=Reader.of(self._source)).clause)
        key, bound = _in_order(table, after)
        order, is_later = [key], key > bound if after is not None else key.is_not(None)
        if is_known and table.id.is_text:
            order.append(Bytewise(key))  # its collation may take "a" and "A" for one id
            if after is not None:
                is_later = sa.and_(key >= bound, sa.or_(is_later, order[1] > bound))
        statement = sa.select(table.id.selected).where(*tests, is_later).order_by(*order)
        found = connection.scalars(statement.limit(limit), table.values([], tenant)).all()
        ids = (getattr(id_, "value", id_) for id_ in found)  # a model's enum gives its members
        return [id_ if type(id_) is int else str(id_) for id_ in ids]

    def _held_as(self, field: str, kind: Any) -> Any:
        declared = self._entity.attributes.get(field) if self._entity else None
        is_truth = declared and declared.name == "Bool" and isinstance(kind, sa.Integer)
        return sa.Boolean() if is_truth and self._engine.dialect.name == "sqlite" else kind

    def _find(self, ids: list[str], tenant: str, connection: sa.Connection, table: Table) -> Found:
        given = _fetched(connection, table.select, table.values(ids, tenant))
        if isinstance(given, Unreadable) and len(ids) > 1:
            halves = ids[: len(ids) // 2], ids[len(ids) // 2 :]
            first, second = (self._find(half, tenant, connection, table) for half in halves)
            return first | second
        if isinstance(given, Unreadable):
            given = _cell_by_cell(connection, table, table.values(ids, tenant))
        if len(given) > 2 * LOADED_ENTITIES:
            raise ValueError(
                f'"{self._source.table or self._source.model}" has many rows with the same id'
            )
        return self._found(table, given, ids, tenant)

    def _found(self, table: Table, given: Iterable[Any], ids: list[str], tenant: str) -> Found:
        columns, id_field = table.columns.items(), table.keys["ids"]
        rows = [
            {
                field: value if isinstance(value, Unreadable) else column.decode(value)
                for (field, column), value in zip(columns, row, strict=True)
            }
            for row in given
        ]
        if table.has_hex_ids and not self._has_uuids:  # it is a UUID if it is asked for as one
            as_uuids = ((row, spell_or_keep("uuid", str(row[id_field]))) for row in rows)
            rows += [
                row | {id_field: uuid} for row, uuid in list(as_uuids) if uuid != row[id_field]
            ]
        return by_id(self._entity, rows, ids, tenant, self._spell, table.folds)


def _fetched(connection: sa.Connection, statement: Any, values: Any) -> Sequence[Any] | Unreadable:
    """Run a statement and return its rows, or Unreadable if a value cannot be converted.

    The driver or a model's type may fail on a single value, such as a timestamp of `infinity`.
    """
    result = connection.execute(statement, values)
    try:
        return result.all()
    except Exception as error:  # a model's type is the application's code, and may raise anything
        if connection.invalidated:
            raise
        cause = error.orig if isinstance(error, DBAPIError) else error
        return Unreadable(f"reading it failed with {type(cause).__name__}")


def _cell_by_cell(connection: sa.Connection, table: Table, values: Any) -> list[Any]:
    """Read the rows of one id a column at a time, so that a bad value spoils only its column.

    If the id has several rows their cells may not line up, but then none of the rows is used.
    """
    columns = [_fetched(connection, table.select_of([field]), values) for field in table.columns]
    count = max((len(cells) for cells in columns if not isinstance(cells, Unreadable)), default=1)

    def cell(cells: Any, index: int) -> Any:
        if isinstance(cells, Unreadable):
            return cells
        return (
            cells[index][0] if len(cells) == count else Unreadable("it changed while it was read")
        )

    return [[cell(cells, index) for cells in columns] for index in range(count)]


def _in_order(table: Table, after: str | int | None) -> tuple[Any, Any]:
    """Return the id column as its index orders it, and `after` as a value to compare with it."""
    if type(after) is int and not table.is_of_a_model:
        return table.id.stored, sa.bindparam(None, after, sa.BigInteger)
    key, type_ = table.compared(table.keys["ids"])
    if isinstance(table.id.type, postgresql.CITEXT):
        # A citext is ordered without case, and compared with a bound value as text.
        key = sa.cast(key, sa.Text)
    if isinstance(table.id.type, sa.Integer) and isinstance(after, str):  # SQLite lets text in
        return key, after
    bound = table.bound(table.keys["ids"], [] if after is None else [str(after)])
    return key, sa.bindparam(None, next(iter(bound), None), type_)
