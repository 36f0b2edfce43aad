"""A table that changes, is locked or goes away while its rows are served."""

import asyncio
import sqlite3
import time
from contextlib import closing

import pytest

from relayauth.config.load import load_settings
from relayauth.config.settings import Settings
from relayauth.errors import UnavailableError
from relayauth.policy.cedar.files import parse_policies
from relayauth.policy.plans.entities import ABSENT_ROW, Entities
from relayauth.policy.plans.fold import Facts
from relayauth.policy.plans.plan import Plan, Residual
from relayauth.sources.configured import Sources
from tests.harness import RESOURCE, write_project

TABLE = "CREATE TABLE tickets (id INTEGER PRIMARY KEY, owner TEXT, tenant TEXT)"
FEW, MANY = ["1"], [str(number) for number in range(1, 100)]


def write(path, *statements):
    with closing(sqlite3.connect(path)) as db, db:
        for statement in statements:
            db.execute(statement)


def fill(path, owner):
    write(path, TABLE, f"INSERT INTO tickets VALUES (1, '{owner}', 'acme'), (2, 'eve', 'other')")


def tickets(folder, sql="sqlite:///rows.db", table="tickets", **more):
    entity = {
        "attributes": {"owner": "String", "tenant": "Tenant"},
        "source": {"sql": sql, "table": table, **more},
    }
    config = {
        "resource": RESOURCE,
        "tenants": {"acme": {"issuer": "https://a.example"}},
        "entities": {"Ticket": entity},
    }
    settings = load_settings(write_project(folder, config))
    return Sources(settings, None, time.time).at(("entities", "Ticket"))


def of_tickets():
    """The facts of a Plan, as a search makes them."""
    config = {
        "resource": RESOURCE,
        "tenants": {"acme": {"issuer": "https://acme.example"}},
        "entities": {"Ticket": {"attributes": {"owner": "String", "tenant": "Tenant"}}},
    }
    return Facts(resource_type="Ticket", entities=Entities(Settings.model_validate(config)))


def owned_by(name):
    text = f'permit (principal, action, resource) when {{ resource.owner == "{name}" }};'
    (policy,) = parse_policies(text, "f", "f")
    return Plan.of([Residual(policy, policy.condition)], of_tickets())


async def owner(source, ids=FEW, **options):
    return (await source.load(ids, "acme", None, seconds=30, **options))["1"]["owner"]


@pytest.fixture
async def source(tmp_path):
    fill(tmp_path / "rows.db", "ann")
    made = tickets(tmp_path)
    assert await owner(made) == "ann"
    return made


async def test_sqlite_gives_at_once_what_it_gives_in_a_thread(source):
    ids = ["1", "2", "3", "01", "x", "9" * 19]
    expected = dict.fromkeys(ids, ABSENT_ROW) | {"1": {"tenant": "acme", "owner": "ann"}}
    assert source.rows.at_once(ids, "acme") == expected
    assert await source.rows.find(ids, "acme", None) == expected


@pytest.mark.parametrize("ids", [FEW, MANY], ids=["few", "many"])
class TestAChange:
    async def test_of_a_row_counts_at_once(self, source, tmp_path, ids):
        assert await owner(source, ids) == "ann"
        write(tmp_path / "rows.db", "UPDATE tickets SET owner = 'bob'")
        assert await owner(source, ids) == "bob"

    async def test_of_the_whole_file_counts_at_once(self, source, tmp_path, ids):
        assert await owner(source, ids) == "ann"
        fill(tmp_path / "new.db", "bob")
        (tmp_path / "new.db").replace(tmp_path / "rows.db")
        assert await owner(source, ids) == await owner(source, ids) == "bob"
        (tmp_path / "rows.db").unlink()
        with pytest.raises(UnavailableError, match="unable to open"):
            await owner(source, ids)

    async def test_of_a_column_does_not_make_its_name_its_value(self, source, tmp_path, ids):
        assert await owner(source, ids) == "ann"
        write(tmp_path / "rows.db", "ALTER TABLE tickets RENAME owner TO holder")
        with pytest.raises(UnavailableError, match="owner"):
            await owner(source, ids)


async def test_a_listing_of_ids_fails_without_its_column(source, tmp_path):
    assert await source.ids("acme", owned_by("ann"), None, 10) == [1]
    assert await source.ids("acme", owned_by("eve"), None, 10) == []
    write(tmp_path / "rows.db", "ALTER TABLE tickets RENAME tenant TO customer")
    with pytest.raises(UnavailableError, match="tenant"):
        await source.ids("acme", None, None, 10)


async def test_a_locked_file_is_waited_for_off_the_event_loop(source, tmp_path):
    with closing(sqlite3.connect(tmp_path / "rows.db", isolation_level=None)) as db:
        db.execute("BEGIN EXCLUSIVE")
        db.execute("UPDATE tickets SET owner = 'bob'")
        asyncio.get_running_loop().call_soon(db.execute, "COMMIT")
        assert await owner(source) == "bob"


@pytest.mark.parametrize(
    "view",
    [
        "SELECT id, printf('%.100000c', 'a') AS owner, tenant FROM tickets",
        """WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 100000)
        SELECT id, (SELECT 'a' || max(i) FROM n) AS owner, tenant FROM tickets""",
    ],
    ids=["large", "long"],
)
async def test_much_work_is_left_to_a_thread(tmp_path, view):
    fill(tmp_path / "rows.db", "ann")
    write(tmp_path / "rows.db", f"CREATE TABLE made AS {view}", f"CREATE VIEW slow AS {view}")
    source = tickets(tmp_path, table="made" if "printf" in view else "slow")
    first = await owner(source)
    assert source.rows.at_once(FEW, "acme") is None
    assert await owner(source) == first and first.startswith("a")


async def test_a_fresh_load_takes_the_place_of_a_cached_row(tmp_path):
    fill(tmp_path / "rows.db", "ann")
    assert await owner(source := tickets(tmp_path, cache_ttl=600)) == "ann"
    write(tmp_path / "rows.db", "UPDATE tickets SET owner = 'bob'")
    assert await owner(source) == "ann"
    assert await owner(source, fresh=True) == await owner(source) == "bob"
    write(tmp_path / "rows.db", "DELETE FROM tickets")
    for fresh in (True, False):
        assert await source.load(FEW, "acme", None, seconds=30, fresh=fresh) == {"1": ABSENT_ROW}


async def test_a_connection_that_postgresql_has_closed_costs_no_call(tmp_path, postgresql):
    with postgresql.begin() as db:
        db.exec_driver_sql(TABLE.replace("tickets", "reconnecting"))
        db.exec_driver_sql("INSERT INTO reconnecting VALUES (1, 'ann', 'acme')")
    url = postgresql.url.update_query_dict({"application_name": "reconnecting"})
    source = tickets(tmp_path, str(url), "reconnecting")
    assert await owner(source) == "ann"
    with postgresql.begin() as db:
        ended = db.exec_driver_sql(
            "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity "
            "WHERE application_name = 'reconnecting'"
        )
        assert ended.scalars().all() == [True]
    assert await owner(source) == "ann"
    assert await source.ids("acme", owned_by("ann"), None, 10) == [1]
    assert await source.ids("acme", owned_by("eve"), None, 10) == []
