"""Rows from a table, in one statement with bound values."""

import asyncio
import json
import math
import re
import weakref
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.exc import ArgumentError, DBAPIError, NoSuchTableError

from relayauth.config.limits import LOADED_ENTITIES
from relayauth.config.model import EntityType
from relayauth.config.services import Source
from relayauth.errors import did_you_mean
from relayauth.policy.cedar.values import LONG_AS_ID, LONG_MAX, LONG_MIN
from relayauth.policy.plans.entities import Found
from relayauth.policy.plans.plan import Plan
from relayauth.policy.plans.sql import Bytewise, translate
from relayauth.sources.rows import by_id
from relayauth.sources.sqlite import SqliteFile

_CONNECTIONS = 8
_FEW = 8
_TIME_LIMIT = sa.select(sa.func.set_config("statement_timeout", sa.bindparam("ms"), True))
_JSON = re.compile(r"\s*[\[{]")

T = TypeVar("T")
Types = dict[str, sa.types.TypeEngine[Any]]
Work = Callable[[sa.Connection, "_Table"], T]


class SqlRows:
    def __init__(self, source: Source, folder: Path, entity: EntityType | None) -> None:
        """Raises ValueError for a URL that cannot be used. It does not connect."""
        self._source = source
        self._entity = entity
        self._engine = _engine(source, folder)
        self._threads = ThreadPoolExecutor(_CONNECTIONS, "relayauth-source")
        self._table: _Table | None = None
        self._file = SqliteFile(self._engine) if self._engine.driver == "pysqlite" else None
        weakref.finalize(self, self._engine.dispose)

    def at_once(self, ids: list[str], tenant: str) -> Found | None:
        """From SQLite. A tenant's rows are not among these: their columns are read each time."""
        if not (self._file and self._entity) or len(ids) > _FEW:
            return None
        self._follow_the_file()
        if (table := self._table) is None or table.select_one is None:
            return None
        found: Found = {}
        for id_ in ids:
            values = list(table.values([id_], tenant).values())
            given = self._file.select(table.select_one, [*chain(*values)]) if all(values) else []
            if given is None:
                return None
            found |= self._found(table, given, [id_], tenant)
        return found

    async def find(self, ids: list[str], tenant: str, subject: Any) -> Found:
        return await self._in_a_thread(partial(self._find, ids, tenant))

    async def ids(
        self, tenant: str, plan: Plan | None, after: str | int | None, limit: int
    ) -> list[str | int]:
        return await self._in_a_thread(partial(self._ids, tenant, plan, after, limit))

    def _follow_the_file(self) -> None:
        if self._file and self._file.was_replaced():
            self._table = None

    async def _in_a_thread(self, work: Work[T]) -> T:
        self._follow_the_file()
        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, self._run, work)
        except Exception as error:
            self._table = None  # it may have changed
            raise (error.orig or error) if isinstance(error, DBAPIError) else error from None

    def _run(self, work: Work[T]) -> T:
        try:
            return self._connected(work)
        except DBAPIError as error:
            if not error.connection_invalidated:
                raise
        # The database had closed a kept connection, and the pool has now given up all of them.
        return self._connected(work)

    def _connected(self, work: Work[T]) -> T:
        with self._engine.connect() as connection:
            if connection.dialect.name == "postgresql":  # or a locked table would keep the thread
                connection.execute(_TIME_LIMIT, {"ms": str(math.ceil(self._source.timeout * 1000))})
            if (table := self._table) is None or not self._entity:  # a new column is a new claim
                table = self._table = _Table(connection, self._source, self._entity)
            return work(connection, table)

    def _ids(
        self,
        tenant: str,
        plan: Plan | None,
        after: str | int | None,
        limit: int,
        connection: sa.Connection,
        table: "_Table",
    ) -> list[str | int]:
        entity, tests = self._entity, table.tests(table.keys.keys() - {"ids"})
        is_known = connection.dialect.name in ("sqlite", "postgresql")
        if plan and entity and is_known:
            typed = {
                field: sa.type_coerce(column, self._held_as(field, table.types[field]))
                for field, column in table.columns.items()
            }
            tests.append(translate(plan, entity, typed)[0])
        field = table.keys["ids"]
        key, bound = _in_order(table.columns[field], table.types[field], after)
        order, is_later = [key], key > bound if after is not None else key.is_not(None)
        if is_known and isinstance(table.types[field], sa.String):
            order.append(Bytewise(key))  # its collation may take "a" and "A" for one id
            if after is not None:
                is_later = sa.and_(key >= bound, sa.or_(is_later, order[1] > bound))
        statement = sa.select(key).where(*tests, is_later).order_by(*order).limit(limit)
        found = connection.scalars(statement, table.values([], tenant)).all()
        return [one if type(one) is int else str(one) for one in found]

    def _held_as(self, field: str, kind: Any) -> Any:
        declared = self._entity.attributes.get(field) if self._entity else None
        is_truth = declared and declared.name == "Bool" and isinstance(kind, sa.Integer)
        return sa.Boolean() if is_truth and self._engine.dialect.name == "sqlite" else kind

    def _find(
        self, ids: list[str], tenant: str, connection: sa.Connection, table: "_Table"
    ) -> Found:
        given = connection.execute(table.select, table.values(ids, tenant)).all()
        if len(given) > 2 * LOADED_ENTITIES:
            raise ValueError(f'"{self._source.table}" has many rows with the same id')
        return self._found(table, given, ids, tenant)

    def _found(self, table: "_Table", given: Iterable[Any], ids: list[str], tenant: str) -> Found:
        rows = (
            {
                field: self._decoded(field, kind, value)
                for (field, kind), value in zip(table.types.items(), row, strict=True)
            }
            for row in given
        )
        return by_id(self._entity, rows, ids, tenant)

    def _decoded(self, field: str, kind: Any, value: Any) -> Any:
        """SQLite has a truth value as 0 or 1, and a list as JSON text."""
        declared = self._entity.attributes.get(field) if self._entity else None
        is_truth = declared.name == "Bool" if declared else isinstance(kind, sa.Boolean)
        if is_truth and type(value) is int and value in (0, 1):
            return bool(value)
        if value == "null" and (declared.many if declared else isinstance(kind, sa.JSON)):
            return None
        may_be_json = declared.many if declared else not self._entity and field != "id"
        if may_be_json and isinstance(value, str) and _JSON.match(value):
            with suppress(ValueError, RecursionError):
                return json.loads(value)
        return value


class _Table:
    """The table as the database describes it, and the statements that read it."""

    def __init__(self, connection: sa.Connection, source: Source, entity: EntityType | None):
        schema, _, name = str(source.table).rpartition(".")
        reflected = _reflect(connection, name, schema or None)
        names = _column_names(source, entity, reflected)
        # Columns are named with their table: alone, SQLite takes one that has gone for a string.
        # They have no types, so that nothing is guessed: SQLite's "no" is not True.
        quoted: list[Any] = [sa.column(sa.quoted_name(one, quote=True)) for one in reflected]
        table = sa.table(name, *quoted, schema=schema or None)
        self.columns = {field: table.c[column] for field, column in names.items()}
        self.types = {field: reflected[column] for field, column in names.items()}
        self.keys = {"ids": entity.id if entity else "id"}
        """The fields that rows are found by, under the names of the statement's values."""
        if entity and (whose := entity.tenant_attribute) and not entity.attributes[whose].many:
            self.keys["tenants"] = whose
        everything = sa.select(*self.columns.values())
        self.select = everything.where(*self.tests(self.keys)).limit(2 * LOADED_ENTITIES + 1)
        self.select_one: str | None = None
        """As text for SQLite's driver, with one `?` for each of `keys`."""
        kinds = [self.types[field] for field in self.keys.values()]
        if connection.dialect.name == "sqlite" and not any(isinstance(k, sa.Uuid) for k in kinds):
            tests = (self._compared(field)[0] == sa.text("?") for field in self.keys.values())
            self.select_one = str(everything.where(*tests).compile(connection))

    def tests(self, keys: Iterable[str]) -> list[sa.ColumnElement[bool]]:
        compared = {key: self._compared(self.keys[key]) for key in keys}
        return [
            column.in_(sa.bindparam(key, type_=kind, expanding=True))
            for key, (column, kind) in compared.items()
        ]

    def values(self, ids: list[str], tenant: str) -> dict[str, list[Any]]:
        texts = {"ids": ids, "tenants": [tenant]}
        return {key: _fitting(self.types[field], texts[key]) for key, field in self.keys.items()}

    def _compared(self, field: str) -> tuple[sa.ColumnElement[Any], Any]:
        """The column as values are held against it, and the type of those."""
        column, kind = self.columns[field], self.types[field]
        if isinstance(kind, sa.Integer):
            return column, sa.BigInteger
        if isinstance(kind, sa.Uuid):
            return column, sa.Uuid
        is_text = isinstance(kind, sa.String) and not isinstance(kind, sa.Enum)
        return (column, sa.String) if is_text else (sa.cast(column, sa.Text), sa.Text)


def _column_names(source: Source, entity: EntityType | None, types: Types) -> dict[str, str]:
    """The column of each field. Claims come from every column."""
    renamed = source.columns
    others = (column for column in types if column not in renamed.values())
    fields = (entity.id, *entity.attributes) if entity else ("id", *renamed, *others)
    columns = {field: renamed.get(field, field) for field in fields}
    for column in columns.values():
        if column not in types:
            hint = did_you_mean(column, types) or "; rename it with columns"
            raise ValueError(f'"{source.table}" has no column "{column}"{hint}')
    return columns


def _engine(source: Source, folder: Path) -> sa.Engine:
    """No message quotes the URL, which holds a password."""
    assert source.sql is not None
    try:
        url = sa.make_url(re.sub(r"^postgres:", "postgresql:", source.sql.get_secret_value()))
        is_async = url.get_dialect().is_async
    except (ArgumentError, ValueError):
        raise ValueError("sql is not a database URL, such as postgresql://USER@HOST/DB") from None
    try:
        if is_async:
            raise ValueError(f"{url.drivername} is an async driver; name one that is not")
        options: dict[str, Any] = {}
        if url.get_backend_name() == "sqlite":
            options["timeout"] = source.timeout
            if url.database in (None, "", ":memory:"):
                raise ValueError("a SQLite database in memory would be empty; name a file")
            if "uri" not in url.query:  # read-only, so that a wrong path makes no empty file
                file = f"file:{quote(str(folder / str(url.database)))}"
                url = url.set(database=file).update_query_dict({"mode": "ro", "uri": "true"})
        elif url.get_driver_name().startswith("psycopg") and "connect_timeout" not in url.query:
            options["connect_timeout"] = math.ceil(source.timeout)
        return sa.create_engine(
            url, connect_args=options, pool_size=_CONNECTIONS, hide_parameters=True
        )
    except ArgumentError:
        raise ValueError("the database's driver does not take this URL") from None
    except ImportError as error:
        raise ValueError(f"the database's driver is not installed: {error}") from None


def _reflect(connection: sa.Connection, table: str, schema: str | None) -> Types:
    try:
        columns = sa.inspect(connection).get_columns(table, schema)
    except NoSuchTableError:
        raise ValueError(f'there is no table "{table}"') from None
    return {column["name"]: column["type"] for column in columns}


def _in_order(column: Any, kind: Any, after: str | int | None) -> tuple[Any, Any]:
    """The id column as its index has it, and `after` as a value to hold against that."""
    if isinstance(kind, sa.Uuid):
        return column, sa.bindparam(None, _uuid(str(after)), sa.Uuid)
    if type(after) is int:
        return column, sa.bindparam(None, after, sa.BigInteger)
    is_plain = isinstance(kind, sa.Integer | sa.String) and not isinstance(kind, sa.Enum)
    return column if is_plain else sa.cast(column, sa.Text), after


def _fitting(kind: Any, texts: list[str]) -> list[Any]:
    """Text that the column could not hold is not sent: to PostgreSQL that would be an error."""
    if isinstance(kind, sa.Integer):
        numbers = [int(one) for one in texts if LONG_AS_ID.fullmatch(one)]
        return [one for one in numbers if LONG_MIN <= one <= LONG_MAX]
    if isinstance(kind, sa.Uuid):
        return list(filter(None, map(_uuid, texts)))
    return [one for one in texts if "\0" not in one]


def _uuid(text: str) -> UUID | None:
    try:
        return UUID(text)
    except ValueError:
        return None
