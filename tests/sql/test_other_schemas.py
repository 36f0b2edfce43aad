"""`row_condition` on tables that another program made."""

from datetime import UTC, datetime
from functools import partial

import pytest
import sqlalchemy as sa
from fastmcp import FastMCP
from fastmcp.server.middleware import Middleware

from relayauth.sql import row_condition
from tests.servers import forbid, permit


@pytest.fixture(params=["sqlite", "postgresql"])
def engine(request, tmp_path):
    is_sqlite = request.param == "sqlite"
    url = f"sqlite:///{tmp_path}/shop.db"
    engine = sa.create_engine(url) if is_sqlite else request.getfixturevalue("postgresql")
    with engine.begin() as db:
        for statement in SHOP:
            db.exec_driver_sql(statement)
    yield engine
    METADATA.drop_all(engine)
    engine.dispose()


SHOP = [
    "CREATE TABLE staff (id INTEGER PRIMARY KEY, tenant TEXT, boss INTEGER, title TEXT COLLATE nocase)",
    "CREATE TABLE sales (id INTEGER PRIMARY KEY, seller INTEGER, clerk TEXT, made TIMESTAMPTZ)",
    "CREATE TABLE badges (holder INTEGER PRIMARY KEY, title TEXT)",
    """INSERT INTO staff VALUES (1, 'acme', NULL, 'Chief'), (2, 'acme', 1, 'CHIEF'),
       (3, 'acme', 2, 'Agent'), (4, 'acme', NULL, '4')""",
    "INSERT INTO badges VALUES (1, 'Chief'), (2, 'CHIEF'), (3, 'Agent')",
    """INSERT INTO sales VALUES
       (1, 1, 'user-1', '2024-03-01T09:00:00Z'),
       (2, 2, 'user-1', '2024-03-01T11:59:59.999900+00:00'),
       (3, 3, 'user-2', '2024-03-01 13:30:00+02:00'),
       (4, 4, 'user-1', '2024-02-29 23:00:00-13:00'),
       (5, 3, 'user-1', '2024-03-01T12:00:00.001Z'),
       (6, 3, 'user-1', '2020-01-01T00:00:00Z'),
       (7, 3, 'user-1', '2030-01-01T00:00:00Z')""",
]
METADATA = sa.MetaData()
STAFF = sa.Table(
    "staff",
    METADATA,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("tenant", sa.Text),
    sa.Column("boss", sa.Integer),
    sa.Column("title", sa.Text, nullable=False),
)
SALES = sa.Table(
    "sales",
    METADATA,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("seller", sa.Integer),
    sa.Column("clerk", sa.Text),
    sa.Column("made", sa.DateTime(timezone=True)),
)
BADGES = sa.Table(
    "badges",
    METADATA,
    sa.Column("holder", sa.Integer, primary_key=True),
    sa.Column("title", sa.Text, nullable=False),
)


@pytest.fixture
def serve(modern_site, engine):
    async def serve(
        policies, *, rows=SALES, attributes=(), staff=STAFF, of_staff=(), middleware=(), **options
    ):
        server = FastMCP("shop", middleware=list(middleware))

        @server.tool
        def selected() -> dict:
            visible = row_condition("Sale", rows, related={"Staff": staff}, **options)
            with engine.connect() as db:
                ids = db.scalars(sa.select(rows.c.id).where(visible.clause))
                return {"ids": sorted(ids), "exact": visible.exact}

        @server.tool
        def filtered() -> list[dict]:
            with engine.connect() as db:
                return [row._asdict() for row in db.execute(rows.select())]

        entities = {
            "Staff": {
                "attributes": {"tenant": "Tenant", "boss": "Staff?", "title": "String"}
                | dict(of_staff),
                "parents": ["boss"],
                "source": {"sql": str(engine.url), "table": "staff"},
            },
            "Sale": {
                "attributes": {"seller": "Staff", "clerk": "String", "made": "datetime"}
                | dict(attributes),
                "parents": ["seller"],
            },
        }
        policies += permit("selected") + permit("filtered")
        tools = {"filtered": {"rows": "Sale"}}
        await modern_site.start(server, policies, entities=entities, tools=tools)
        user = modern_site.user()
        kept = sorted(row["id"] for row in (await user.call("filtered")).data)
        return (await user.call("selected")).data, kept

    return serve


async def test_a_cache_gives_what_a_condition_selected_to_nobody_else(serve, modern_site):
    kept = {}

    class OneCacheForAll(Middleware):
        async def on_call_tool(self, context, call_next):
            if context.message.name not in kept:
                kept[context.message.name] = await call_next(context)
            return kept[context.message.name]

    own = permit("row:view", "resource.clerk == principal.subject")
    found, _ = await serve(own, middleware=[OneCacheForAll()])
    assert found["ids"] == [1, 2, 4, 5, 6, 7]
    assert (await modern_site.user().call("selected")).data == found
    assert "kept it for another caller" in (await modern_site.user("user-2").call("selected")).text


@pytest.mark.parametrize(("order", "ids"), [("<", [1, 2, 3, 6]), ("==", [4]), (">", [5, 7])])
async def test_a_time_is_compared_however_it_is_written(serve, order, ids):
    test = f'resource.made {order} datetime("2024-03-01T12:00:00Z")'
    assert await serve(permit("row:view", test)) == ({"ids": ids, "exact": True}, ids)


@pytest.mark.parametrize("engine", ["sqlite"], indirect=True)
async def test_a_condition_reads_the_clock_that_the_filter_reads(serve, modern_site):
    now = datetime(2024, 3, 1, 10, tzinfo=UTC).timestamp()
    modern_site.clock, modern_site.token = lambda: now, partial(modern_site.token, iat=now)
    policies = permit("row:view", "resource.made < context.now")
    assert await serve(policies) == ({"ids": [1, 6], "exact": True}, [1, 6])


@pytest.fixture
def without_zones(engine, monkeypatch):
    """Sales and staff have times in UTC with no zone, and new sessions are in another zone."""
    with engine.begin() as db:
        db.exec_driver_sql("ALTER TABLE sales ADD paid TIMESTAMP")
        db.exec_driver_sql("UPDATE sales SET paid = made AT TIME ZONE 'UTC'")
        db.exec_driver_sql("ALTER TABLE staff ADD hired TIMESTAMP DEFAULT '2020-01-01'")
    monkeypatch.setenv("PGTZ", "America/Los_Angeles")
    engine.dispose()


def with_a_zone(column):
    return sa.type_coerce(column, sa.DateTime(timezone=True))


@pytest.mark.parametrize("engine", ["postgresql"], indirect=True)
@pytest.mark.parametrize("stored", ["paid", "made"], ids=["timestamp", "timestamptz"])
@pytest.mark.parametrize("is_in_a_subquery", [False, True])
@pytest.mark.parametrize(("order", "ids"), [("<", [1, 2, 3, 6]), ("==", [4]), (">", [5, 7])])
async def test_a_coerced_time_is_compared_whatever_the_zone_of_the_session(
    serve, without_zones, stored, is_in_a_subquery, order, ids
):
    rows, made = SALES, with_a_zone(sa.column(stored, sa.DateTime))
    if is_in_a_subquery:
        rows = sa.select(SALES, made.label("coerced")).subquery()
        made = rows.c.coerced
    test = f'resource.made {order} datetime("2024-03-01T12:00:00Z")'
    found = await serve(permit("row:view", test), rows=rows, columns={"made": made})
    assert found == ({"ids": ids, "exact": True}, ids)


@pytest.mark.parametrize("engine", ["postgresql"], indirect=True)
async def test_a_related_time_that_its_source_reads_with_no_zone_is_inexact(serve, without_zones):
    staff = STAFF.to_metadata(sa.MetaData())
    staff.append_column(sa.Column("hired", sa.DateTime))
    found, kept = await serve(
        permit("row:view", 'resource.seller.hired < datetime("2024-01-01")'),
        staff=staff,
        of_staff={"hired": "datetime"},
        columns={"Staff.hired": with_a_zone(staff.c.hired)},
    )
    assert (found["exact"], kept) == (False, [])


@pytest.mark.parametrize("test", ['== "Chief"', 'like "Ch*"'])
async def test_a_forbid_holds_under_a_collation_that_the_table_does_not_declare(serve, test):
    policies = permit("row:view") + forbid("row:view", f"resource.seller.title {test}")
    ids = [3, 4, 5, 6, 7]
    assert await serve(policies) == ({"ids": ids, "exact": True}, ids)


async def test_columns_of_two_tables_are_not_taken_for_one_related_row(serve):
    policies = permit("row:view", 'resource.seller.title == "Chief"')
    found, kept = await serve(policies, columns={"Staff.title": BADGES.c.title})
    assert (found["exact"], kept) == (False, [1])


async def test_a_row_that_an_outer_join_leaves_incomplete_is_not_counted(serve):
    join = SALES.outerjoin(BADGES, BADGES.c.holder == SALES.c.seller)
    rows = sa.select(SALES, BADGES.c.title).select_from(join).subquery()
    found = await serve(permit("row:view"), rows=rows, attributes={"title": "String"})
    ids = [1, 2, 3, 5, 6, 7]
    assert found == ({"ids": ids, "exact": True}, ids)


@pytest.mark.parametrize("engine", ["sqlite"], indirect=True)
@pytest.mark.parametrize(
    ("test", "ids"),
    [
        ("resource.paid", [1, 3, 4, 5, 6, 7]),
        ("resource.paid != true", [2]),
        ("resource.paid == resource.sent", [1, 3, 4, 5, 6, 7]),
    ],
)
async def test_any_number_but_zero_is_true_as_sqlalchemy_reads_it(serve, test, ids):
    paid, sent = (sa.type_coerce(n, sa.Boolean) for n in (SALES.c.id - 2, SALES.c.id))
    rows = sa.select(SALES, paid.label("paid"), sent.label("sent")).subquery()
    attributes = {"paid": "Bool", "sent": "Bool"}
    found = await serve(permit("row:view", test), rows=rows, attributes=attributes)
    assert found == ({"ids": ids, "exact": True}, ids)
