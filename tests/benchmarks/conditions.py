"""`row_condition` on a million tickets, against the query that one would write by hand.

Ours is worked out from the policies each time, and checks for cycles, missing rows and other
tenants' rows. The baseline is SQL text that is ready, and takes the data to be sound.
"""

import gc
import tempfile
import time
from datetime import UTC, datetime
from functools import partial
from types import SimpleNamespace

import sqlalchemy as sa

from relayauth.access.principal import Principal
from relayauth.caller import Caller
from relayauth.config.settings import Settings
from relayauth.guard.request import authenticated
from relayauth.policy.cedar.files import Policies, parse_policies
from relayauth.policy.engine import Engine
from relayauth.sql import row_condition
from tests import postgresql
from tests.benchmarks.load import interleaved, report
from tests.harness import RESOURCE

metadata = sa.MetaData()
required = partial(sa.Column, nullable=False)
teams = sa.Table(
    "teams",
    metadata,
    sa.Column("id", sa.String, primary_key=True),
    required("tenant", sa.String),
    sa.Column("parent", sa.String, index=True),
    required("frozen", sa.Boolean),
)
tickets = sa.Table(
    "tickets",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    required("team", sa.String, index=True),
    required("title", sa.String),
    required("level", sa.Enum("open", "secret", name="level")),
    required("cost", sa.Numeric(10, 2)),
    required("made", sa.DateTime(timezone=True)),
)
ENTITIES = {
    "Team": {
        "attributes": {"tenant": "Tenant", "parent": "Team?", "frozen": "Bool"},
        "parents": ["parent"],
        "source": {"sql": "sqlite:///unused.db", "table": "teams"},
    },
    "Ticket": {
        "attributes": {
            "team": "Team",
            "title": "String",
            "level": "String",
            "cost": "decimal",
            "made": "datetime",
        },
        "parents": ["team"],
    },
}
MINE = [f"team-{n}" for n in range(50)]
BELOW = (
    "team IN (WITH RECURSIVE below(id) AS (SELECT id FROM teams WHERE id = 'team-11' UNION ALL "
    "SELECT teams.id FROM teams JOIN below ON parent = below.id) SELECT id FROM below)"
)
CASES = {
    "50 teams": ("principal.teams.member.contains(resource.team)", f"team IN {tuple(MINE)}"),
    "a team and all below it": ('resource in Team::"team-11"', BELOW),
    "an attribute of the team": (
        "resource.team.frozen",
        "team IN (SELECT id FROM teams WHERE frozen)",
    ),
    "an enum, a time and a decimal": (
        'resource.level == "open" && resource.made >= datetime("2026-12-01") && resource.cost.lessThan(decimal("250.0"))',
        "level = 'open' AND made >= '2026-12-01' AND cost < 250",
    ),
    "like, one piece": ('resource.title like "*77 of*"', "{one}"),
    "like, two pieces": ('resource.title like "*77 of*desk"', "{two}"),
}
LIKE = {
    "sqlite": {"one": "instr(title, '77 of')", "two": "title GLOB '*77 of*desk'"},
    "postgresql": {"one": "title LIKE '%77 of%'", "two": "title LIKE '%77 of%desk'"},
}


def fill(db):
    metadata.create_all(db)
    rows = [
        {
            "id": f"team-{n}",
            "tenant": "acme",
            "parent": f"team-{(n - 1) // 10}" if n else None,
            "frozen": n % 100 == 0,
        }
        for n in range(5000)
    ]
    db.execute(teams.insert(), rows)
    is_sqlite = db.dialect.name == "sqlite"
    start = datetime(2026, 1, 1, tzinfo=UTC).timestamp()
    made = (
        f"datetime({start} + n * 31, 'unixepoch')"
        if is_sqlite
        else f"to_timestamp({start} + n * 31)"
    )
    level = "CASE n - n / 2 * 2 WHEN 0 THEN 'open' ELSE 'secret' END" + (
        "" if is_sqlite else "::level"
    )
    db.exec_driver_sql(
        "WITH RECURSIVE ns(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM ns WHERE n < 999999) "
        f"INSERT INTO tickets SELECT n, 'team-' || (n - n / 5000 * 5000), 'Ticket ' || n || ' of the desk', "
        f"{level}, n - n / 997 * 997, {made} FROM ns"
    )
    db.exec_driver_sql("VACUUM ANALYZE" if not is_sqlite else "ANALYZE")


def request_under(condition):
    config = {
        "resource": RESOURCE,
        "tenants": {"acme": {"issuer": "https://acme.example"}},
        "principal": {"entitlements": {"teams": {"entity": "Team", "permissions": ["member"]}}},
        "entities": ENTITIES,
    }
    text = f'permit (principal, action == Action::"row:view", resource is Ticket) when {{ {condition} }};'
    policies = Policies(None, tuple(parse_policies(text, "f", "f")), (), "v")
    engine = Engine(Settings.model_validate(config), policies, [], "conditions")
    held = {"teams": dict.fromkeys(MINE, frozenset({"member"}))}
    return SimpleNamespace(
        inner_requests=0,
        principal=Principal(engine, Caller(tenant="acme", subject="u", entitlements=held)),
    )


async def measure(db, name, condition, by_hand):
    like = LIKE[db.dialect.name]
    where, results = sa.text(by_hand.format(**like)), {}
    authenticated.set(request_under(condition))

    def ours():
        return row_condition("Ticket", tickets, related={"Team": teams}, require_exact=True).clause

    for work, columns in (("rows", [tickets]), ("count", [sa.func.count()])):
        select = sa.select(*columns).select_from(tickets)
        ready = select.where(where)

        async def timed(who, statement):
            gc.disable()  # a collection costs as much as the query, and hits either by chance
            started = time.perf_counter()
            rows = db.execute(statement()).all()
            took = (time.perf_counter() - started) * 1000
            gc.enable()
            results[who] = rows
            return took

        contenders = {
            "hand": partial(timed, "hand", lambda ready=ready: ready),
            "ours": partial(timed, "ours", lambda select=select: select.where(ours())),
        }
        ms = await interleaved(contenders, 11)
        assert results["ours"] and sorted(results["ours"]) == sorted(results["hand"])
        label = f"{db.dialect.name}, {name}: {work}"
        report(
            label,
            f"{ms['ours']:.1f} ms",
            f"by hand {ms['hand']:.1f} ms",
            ms["ours"].over(ms["hand"]),
        )


async def sql():
    with tempfile.TemporaryDirectory() as folder, postgresql.started() as server:
        for engine in (sa.create_engine(f"sqlite:///{folder}/desk.db"), server):
            with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as db:
                fill(db)
                for name, (condition, by_hand) in CASES.items():
                    await measure(db, name, condition, by_hand)
