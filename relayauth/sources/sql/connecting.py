"""Turns a source's database URL into its pool of connections."""

import math
import re
from pathlib import Path
from typing import Any
from urllib.parse import quote

import sqlalchemy as sa
from sqlalchemy.exc import ArgumentError

from relayauth.config.services import Source

CONNECTIONS = 16

_IN_PLACE_OF = {
    "postgresql+asyncpg": "postgresql+psycopg",
    "postgresql+psycopg_async": "postgresql+psycopg",
    "sqlite+aiosqlite": "sqlite+pysqlite",
    "mysql+aiomysql": "mysql+pymysql",
    "mysql+asyncmy": "mysql+pymysql",
}
_ONLY_FOR_ASYNCPG = ("prepared_statement_cache_size", "statement_cache_size")


def engine_for(source: Source, folder: Path) -> sa.Engine:
    """Create the SQLAlchemy engine of a source.

    Raises ValueError if its URL cannot be used. No message quotes the URL, which holds a password.
    """
    assert source.sql is not None
    try:
        url = sa.make_url(re.sub(r"^postgres:", "postgresql:", source.sql.get_secret_value()))
        url = _without_an_async_driver(url)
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
            url, connect_args=options, pool_size=CONNECTIONS, hide_parameters=True
        )
    except ArgumentError:
        raise ValueError("the database's driver does not take this URL") from None
    except ImportError as error:
        raise ValueError(f"the database's driver is not installed: {error}") from None


def _without_an_async_driver(url: sa.URL) -> sa.URL:
    """Replace a known async driver in the URL with a synchronous one.

    This lets a source use an app's own URL. Rows are read in threads, off the event loop.
    """
    if url.drivername == "postgresql+asyncpg":
        mode = {"sslmode": url.query["ssl"]} if "ssl" in url.query else {}
        url = url.difference_update_query(["ssl", *_ONLY_FOR_ASYNCPG]).update_query_dict(mode)
    return url.set(drivername=_IN_PLACE_OF.get(url.drivername, url.drivername))
