"""The column types that a generated source may have, with stored values and what they mean."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from tests.generated.arguments import ONE, TWO

BOTH, SQLITE, POSTGRESQL = ("sqlite", "postgresql"), ("sqlite",), ("postgresql",)


@dataclass(frozen=True)
class Column:
    names: str
    """The classes of SQLAlchemy's that it stands for. Each is tried if `make` is None."""
    dialects: tuple
    declared: str
    test: str
    """A Cedar condition on `$x`."""
    meets: Any
    """A stored value that meets the test, as the application sees it."""
    passes: Any
    """One that does not."""
    make: Callable[[], Any] | None = None
    needs_the_model: bool = False
    is_understood: bool = True
    """If not, a call that rests on it may be denied whatever it holds."""

    def any_type(self, random):
        if self.make:
            return self.make()
        name = random.choice(self.names.split())
        return (getattr(sa.types, name, None) or getattr(postgresql, name))()


class Level(enum.Enum):
    SECRET = "secret"
    PUBLIC = "public"


class Backwards(sa.TypeDecorator):
    impl = sa.String(20)
    cache_ok = True

    def process_bind_param(self, value, dialect):
        return value and value[::-1]

    def process_result_value(self, value, dialect):
        return value and value[::-1]


def _text(names, dialects, make=None, meets="locked", **more):
    return Column(names, dialects, "String", '$x == "locked"', meets, "open", make, **more)


def _set(names, dialects, make, meets=("a", "secret"), passes=("public",), **more):
    test = '$x.contains("secret")'
    return Column(names, dialects, "Set<String>", test, list(meets), list(passes), make, **more)


def _strange(name, meets, passes, make=None):
    """PostgreSQL writes the value as text, and compares it in some other way."""
    return Column(name, POSTGRESQL, "String", f'$x == "{meets}"', meets, passes, make, False, False)


def _level(**options):
    return sa.Enum(Level, name="level", **options)


_LATE, _EARLY = datetime(2031, 1, 1, tzinfo=UTC), datetime(2020, 1, 1, tzinfo=UTC)
_AFTER = '$x > datetime("2030-01-01")'
_SECRET = ("String", '$x == "secret"', Level.SECRET, Level.PUBLIC)
_LARGE = ("decimal", '$x.greaterThan(decimal("100.0"))')
_IS_ONE = ("String", f'$x == "{ONE}"', UUID(ONE), UUID(TWO))
_INSIDE = ("ipaddr", '$x.isInRange(ip("10.0.0.0/8"))')
_INTEGERS = "Integer INTEGER INT BigInteger BIGINT SmallInteger SMALLINT"

COLUMNS = [
    _text("String VARCHAR Text TEXT Unicode UnicodeText", BOTH),
    _text("CLOB NVARCHAR", SQLITE),
    _text("CHAR", BOTH, lambda: sa.CHAR(8)),
    _text("NCHAR", BOTH, lambda: sa.NCHAR(8)),
    _text("CITEXT", POSTGRESQL, meets="LOCKED"),
    _text("VARCHAR", SQLITE, lambda: sa.String(collation="NOCASE"), meets="Locked"),
    _text("VARCHAR", SQLITE, lambda: sa.String(collation="RTRIM"), meets="locked "),
    _text("VARCHAR", POSTGRESQL, lambda: sa.String(collation="nocase"), meets="Locked"),
    _text("DOMAIN", POSTGRESQL, lambda: postgresql.DOMAIN("padded", sa.CHAR(8))),
    _text("TypeDecorator", BOTH, Backwards, needs_the_model=True),
    _text("PickleType", BOTH, needs_the_model=True),
    _text("ENUM", POSTGRESQL, lambda: postgresql.ENUM("locked", "open", name="state")),
    Column("Enum", SQLITE, *_SECRET, _level, needs_the_model=True),
    Column("Enum", POSTGRESQL, *_SECRET, _level),
    Column(_INTEGERS, BOTH, "Long", "$x > 100", 101, 7),
    Column("Boolean BOOLEAN", BOTH, "Bool", "$x", True, False),
    Column("Float FLOAT REAL Double DOUBLE_PRECISION", BOTH, *_LARGE, 100.25, 0.5),
    Column("DOUBLE", SQLITE, *_LARGE, 100.25, 0.5),
    Column("Numeric NUMERIC DECIMAL", POSTGRESQL, *_LARGE, Decimal("100.25"), Decimal(1)),
    Column("Date DATE", BOTH, "datetime", _AFTER, _LATE.date(), date(2020, 1, 1)),
    Column("TIMESTAMP", POSTGRESQL, "datetime", _AFTER, _LATE, _EARLY, lambda: sa.TIMESTAMP(True)),
    Column("DateTime DATETIME", SQLITE, "datetime", _AFTER, _LATE, _EARLY, is_understood=False),
    Column("Time TIME", POSTGRESQL, "String", '$x like "23:*"', time(23), time(9)),
    Column(
        "Interval INTERVAL", POSTGRESQL, "String", '$x == "P1D"', timedelta(1), timedelta(hours=1)
    ),
    Column("Uuid UUID", POSTGRESQL, *_IS_ONE),
    Column("Uuid", SQLITE, *_IS_ONE),
    Column("INET", POSTGRESQL, *_INSIDE, "10.1.2.3", "192.0.2.1"),
    Column("CIDR", POSTGRESQL, *_INSIDE, "10.1.0.0/16", "192.0.2.0/24"),
    _set("JSON", BOTH, sa.JSON),
    _set("JSON", SQLITE, sqlite.JSON),
    _text("JSON", BOTH, sa.JSON),
    _set("JSONB", POSTGRESQL, postgresql.JSONB),
    _set("ARRAY", POSTGRESQL, lambda: sa.ARRAY(sa.Text)),
    _set("ARRAY", POSTGRESQL, lambda: sa.ARRAY(sa.CHAR(8))),
    _set("ARRAY", POSTGRESQL, lambda: sa.ARRAY(sa.Enum("a", "secret", "public", name="mark"))),
    _set("ARRAY", POSTGRESQL, lambda: sa.ARRAY(_level()), [Level.SECRET], [Level.PUBLIC]),
    Column(
        "LargeBinary BYTEA", POSTGRESQL, "String", '$x == "a"', b"a", b"\xff", None, False, False
    ),
    Column(
        "BLOB BINARY VARBINARY", SQLITE, "String", '$x == "a"', b"a", b"\xff", None, False, False
    ),
    _strange("MACADDR", "08:00:2B:01:02:03", "08:00:2b:01:02:04"),
    _strange("MACADDR8", "08:00:2B:01:02:03:04:05", "08:00:2b:01:02:03:04:06"),
    _strange("MONEY", "12", "13"),
    _strange("TSVECTOR", "b a", "c"),
    _strange("TSQUERY", "a & b", "c"),
    _strange("REGCLASS", "PG_CLASS", "pg_type"),
    _strange("REGCONFIG", "English", "simple"),
]

_RANGES = [
    f"{kind}{many}RANGE"
    for kind in ["DATE", "INT4", "INT8", "NUM", "TS", "TSTZ"]
    for many in ("", "MULTI")
]
UNSUPPORTED = {*_RANGES, "BIT", "HSTORE", "JSONPATH", "OID"}
"""A source reads these as unknown, as it does the last ones above."""
ABSTRACT = {
    *("AbstractMultiRange", "AbstractRange", "AbstractSingleRange", "MatchType", "NamedType"),
    *("NullType", "TupleType", "TypeEngine", "UserDefinedType", "Variant"),
}
"""No table is declared with one of these."""


@dataclass(frozen=True)
class Key:
    label: str
    dialects: tuple
    make: Callable[[], Any]
    stored: list
    annotation: Any
    sent: list


_NAMES = ["first", "second", "third"]
_UUIDS = [ONE, TWO, "00000000-0000-4000-8000-00000000000a"]
KEYS = [
    Key("text key", BOTH, sa.String, _NAMES, str, _NAMES),
    Key("char key", BOTH, lambda: sa.CHAR(8), _NAMES, str, _NAMES),
    Key("citext key", POSTGRESQL, postgresql.CITEXT, _NAMES, str, _NAMES),
    Key("integer key", BOTH, sa.Integer, [1, 2, 3], int, [1, 2, 3]),
    Key("integer key as text", BOTH, sa.BigInteger, [1, 2, 3], str, ["1", "2", "3"]),
    Key("Uuid key", BOTH, sa.Uuid, [*map(UUID, _UUIDS)], UUID, _UUIDS),
    Key("Uuid key as text", BOTH, sa.Uuid, [*map(UUID, _UUIDS)], str, _UUIDS),
    Key("UUID in capitals", BOTH, sa.String, [*map(str.upper, _UUIDS)], UUID, _UUIDS),
]
