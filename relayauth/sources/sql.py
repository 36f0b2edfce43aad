"""Rows from a table, in one statement with bound values."""

import asyncio
import json
import math
import re
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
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
from relayauth.policy.cedar.values import LONG_MAX, LONG_MIN
from relayauth.policy.plans.entities import Found
from relayauth.policy.plans.plan import Plan
from relayauth.policy.plans.sql import translate
from relayauth.sources.rows import by_id

_CONNECTIONS = 8
_JSON = re.compile(r"\s*[\[{]")
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")

T = TypeVar("T")
Types = dict[str, sa.types.TypeEngine[Any]]


class SqlRows:
    def __init__(self, source: Source, folder: Path, entity: EntityType | None) -> None:
        """Raises ValueError for a URL that cannot be used. It does not connect."""
        self._source = source
        self._entity = entity
        self._engine = _engine(source, folder)
        self._threads = ThreadPoolExecutor(_CONNECTIONS, "relayauth-source")
        self._types: Types | None = None
        weakref.finalize(self, self._engine.dispose)

    async def find(self, ids: list[str], tenant: str, subject: Any) -> Found:
        return await self._in_a_thread(lambda: self._find(ids, tenant))

    async def ids(
        self, tenant: str, plan: Plan | None, after: str | int | None, limit: int
    ) -> list[str | int]:
        return await self._in_a_thread(lambda: self._ids(tenant, plan, after, limit))

    async def _in_a_thread(self, work: Callable[[], T]) -> T:
        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, work)
        except Exception as error:
            self._types = None  # the table may have changed
            raise (error.orig or error) if isinstance(error, DBAPIError) else error from None

    @contextmanager
    def _connected(self) -> Iterator[tuple[sa.Connection, sa.TableClause, Types]]:
        schema, _, name = str(self._source.table).rpartition(".")
        with self._engine.connect() as connection:
            if connection.dialect.name == "postgresql":  # or a locked table would keep the thread
                limit = str(math.ceil(self._source.timeout * 1000))
                connection.execute(sa.select(sa.func.set_config("statement_timeout", limit, True)))
            if (types := self._types) is None or not self._entity:  # a new column is a new claim
                types = self._types = _reflect(connection, name, schema or None)
            yield connection, sa.table(name, schema=schema or None), types

    def _of_the_tenant(self, tenant: str, types: Types) -> list[sa.ColumnElement[bool]]:
        entity = self._entity
        if entity and (whose := entity.tenant_attribute) and not entity.attributes[whose].many:
            return [_among(self._columns(types)[whose], types, [tenant])]
        return []

    def _ids(
        self, tenant: str, plan: Plan | None, after: str | int | None, limit: int
    ) -> list[str | int]:
        entity = self._entity
        with self._connected() as (connection, table, types):
            columns, tests = self._columns(types), self._of_the_tenant(tenant, types)
            if plan and entity and connection.dialect.name in ("sqlite", "postgresql"):
                typed = {
                    field: _named(column, self._held_as(field, types[column]))
                    for field, column in columns.items()
                }
                tests.append(translate(plan, entity, typed)[0])
            key, bound = _in_order(columns[entity.id if entity else "id"], types, after)
            tests.append(key.is_not(None) if after is None else key > bound)
            statement = sa.select(key).select_from(table).where(*tests).order_by(key).limit(limit)
            found = connection.scalars(statement).all()
        return [one if type(one) is int else str(one) for one in found]

    def _held_as(self, field: str, kind: Any) -> Any:
        declared = self._entity.attributes.get(field) if self._entity else None
        is_truth = declared and declared.name == "Bool" and isinstance(kind, sa.Integer)
        return sa.Boolean() if is_truth and self._engine.dialect.name == "sqlite" else kind

    def _find(self, ids: list[str], tenant: str) -> Found:
        entity, source = self._entity, self._source
        with self._connected() as (connection, table, types):
            columns = self._columns(types)
            tests = [_among(columns[entity.id if entity else "id"], types, ids)]
            tests += self._of_the_tenant(tenant, types)
            # The columns have no types, so that nothing is guessed: SQLite's "no" is not True.
            statement = sa.select(*map(_named, columns.values())).select_from(table).where(*tests)
            given = connection.execute(statement.limit(2 * LOADED_ENTITIES + 1)).all()
        if len(given) > 2 * LOADED_ENTITIES:
            raise ValueError(f'"{source.table}" has many rows with the same id')
        rows = (
            {
                field: self._decoded(field, types[column], value)
                for (field, column), value in zip(columns.items(), row, strict=True)
            }
            for row in given
        )
        return by_id(entity, rows, ids, tenant)

    def _columns(self, types: Types) -> dict[str, str]:
        """The column of each field. Claims come from every column."""
        entity, renamed = self._entity, self._source.columns
        others = (column for column in types if column not in renamed.values())
        fields = (entity.id, *entity.attributes) if entity else ("id", *renamed, *others)
        columns = {field: renamed.get(field, field) for field in fields}
        for column in columns.values():
            if column not in types:
                hint = did_you_mean(column, types) or "; rename it with columns"
                raise ValueError(f'"{self._source.table}" has no column "{column}"{hint}')
        return columns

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
            url,
            connect_args=options,
            pool_size=_CONNECTIONS,
            pool_pre_ping=True,
            hide_parameters=True,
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


def _named(column: str, kind: Any = None) -> sa.ColumnClause[Any]:
    return sa.column(sa.quoted_name(column, quote=True), kind)


def _in_order(name: str, types: Types, after: str | int | None) -> tuple[Any, Any]:
    """The id column as its index has it, and `after` as a value to hold against that."""
    column, kind = _named(name), types[name]
    if isinstance(kind, sa.Uuid):
        return column, sa.bindparam(None, _uuid(str(after)), sa.Uuid)
    if type(after) is int:
        return column, sa.bindparam(None, after, sa.BigInteger)
    is_plain = isinstance(kind, sa.Integer | sa.String) and not isinstance(kind, sa.Enum)
    return column if is_plain else sa.cast(column, sa.Text), after


def _among(name: str, types: Types, values: list[str]) -> sa.ColumnElement[bool]:
    """Text that the column could not hold is not sent: to PostgreSQL that would be an error."""
    column, kind = _named(name), types[name]
    if isinstance(kind, sa.Integer):
        numbers = (int(one) for one in values if _INTEGER.fullmatch(one))
        fitting = [one for one in numbers if LONG_MIN <= one <= LONG_MAX]
        return column.in_(sa.bindparam(None, fitting, sa.BigInteger, expanding=True))
    if isinstance(kind, sa.Uuid):
        uuids = list(filter(None, map(_uuid, values)))
        return column.in_(sa.bindparam(None, uuids, sa.Uuid, expanding=True))
    is_text = isinstance(kind, sa.String) and not isinstance(kind, sa.Enum)
    texts = [one for one in values if "\0" not in one]
    return (column if is_text else sa.cast(column, sa.Text)).in_(texts)


def _uuid(text: str) -> UUID | None:
    try:
        return UUID(text)
    except ValueError:
        return None
