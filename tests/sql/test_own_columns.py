"""The SQL condition never loses a permitted row, and is exact where it says so."""

import uuid
from collections import Counter

import pytest
import sqlalchemy as sa
from fastmcp import FastMCP
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from relayauth.access.principal import Principal
from relayauth.access.row_tests import plan_now
from relayauth.caller import Caller
from relayauth.policy.plans.sql.tables import Database
from relayauth.policy.plans.sql.translation import translate
from relayauth.policy.results.attributes import sound_rows
from relayauth.review.project import Project, Simulation
from relayauth.sql import row_condition
from tests.policy.generator import NOW, SETTINGS, Generator
from tests.servers import MAPPING, MODEL, ROW_POLICIES, permit


@pytest.fixture(params=["sqlite", "postgresql"])
def database(request):
    engine = (
        sa.create_engine("sqlite://")
        if request.param == "sqlite"
        else request.getfixturevalue("postgresql")
    )
    with engine.connect() as connection:
        yield connection


def translated(principal, table):
    database = Database(SETTINGS, "acme", principal.bare_subjects)
    found = translate(plan_now(principal, "Row", NOW), dict(table.c), database)
    return found.clause, found.exact


@pytest.mark.slow
def test_the_condition_agrees_with_cedar(database):
    entity, text = SETTINGS.entities["Row"], sa.String(collation="nocase")
    kinds = {"port": sa.BigInteger, "size": sa.Integer, "open": sa.Boolean, "labels": sa.JSON}
    columns = (sa.Column(name, kinds.get(name, text)) for name in ("id", *entity.attributes))
    table = sa.Table("rows", sa.MetaData(), sa.Column("number", sa.Integer), *columns)
    table.create(database)
    maker = Generator(0)
    rows = [maker.row() | {"number": number} for number in range(30)]
    rows = [row | {name: str(row[name]) for name in ("id", "app")} for row in rows]
    rows += [
        rows[n] | {"number": 100 + n, name: None}
        for n, name in enumerate(["app", "name", "port", "open", "tenant"])
    ]
    database.execute(table.insert(), rows)
    sound, seen = sound_rows("Row", entity, rows)[0], Counter()
    for seed in range(400):
        generator = Generator(seed, plain=seed % 2 == 0)
        principal = Principal(generator.engine(), generator.caller())
        ask = Simulation(Project(principal.engine, {}, {}, None), principal, None, NOW)
        permitted = {row["number"] for row in sound if ask.row("Row", row, None).allowed}
        clause, exact = translated(principal, table)
        found = set(database.scalars(sa.select(table.c.number).where(clause)))
        assert found == permitted if exact else found >= permitted, (
            f"seed {seed}\n{generator.text}\n{clause}"
        )
        seen[exact, 0 < len(permitted) < len(sound)] += 1
    assert len(seen) == 4 and min(seen.values()) > 10, seen


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        (sa.Integer, [7, 8]),
        (sa.Uuid, [uuid.UUID(int=0xA), uuid.UUID(int=0xB)]),
        (sa.Enum("x", "y", name="xy"), ["x", "y"]),
    ],
    ids=["integer", "uuid", "enum"],
)
def test_ids_are_matched_in_the_columns_own_type(database, kind, values):
    table = sa.Table("typed", sa.MetaData(), sa.Column("app", kind))
    table.create(database)
    database.execute(table.insert(), [{"app": value} for value in values])
    generator = Generator(0)
    generator.policy = lambda effect, action: (
        f"permit (principal, {action}, resource) when {{ resource.app in principal.apps.read }};"
    )
    held = dict.fromkeys(
        [str(values[0]), str(values[1]).upper() + "0", "08", "9" * 30, "'; --"], frozenset({"read"})
    )
    principal = Principal(
        generator.engine(), Caller(tenant="acme", subject="u", entitlements={"apps": held})
    )
    clause, exact = translated(principal, table)
    assert list(database.scalars(sa.select(table.c.app).where(clause))) == values[:1]
    assert not exact  # the table lacks required attributes, so the row filter may yet drop rows


class Model(DeclarativeBase):
    pass


class Rule(Model):
    __tablename__ = "rules"
    id: Mapped[int] = mapped_column(primary_key=True)
    application: Mapped[str]
    port: Mapped[int]


async def test_a_tool_gets_full_pages_and_right_counts(site):
    engine, server = sa.create_engine(f"sqlite:///{site.folder}/rules.db"), FastMCP("test")
    Model.metadata.create_all(engine)
    with engine.begin() as db:
        db.execute(
            sa.insert(Rule),
            [{"id": n, "application": f"app-{n % 10}", "port": n} for n in range(100)],
        )

    @server.tool
    def page(entity: str = "Rule"):
        visible = row_condition(entity, Rule, columns={"app": Rule.application})
        with engine.connect() as db:
            rows = db.execute(
                sa.select(Rule.id, Rule.application.label("app"), Rule.port)
                .where(visible.clause)
                .limit(3)
            )
            total = db.scalar(sa.select(sa.func.count()).select_from(Rule).where(visible.clause))
            return {
                "items": [row._asdict() for row in rows],
                "total": total,
                "exact": visible.exact,
            }

    await site.start(
        server,
        ROW_POLICIES + permit("page"),
        tenant=MAPPING,
        tools={"page": {"rows": {"entity": "Rule", "at": "items"}}},
        **MODEL,
    )
    result = (
        await site.user(
            entitlements={"applications": {"app-3": ["read"], "' OR 1 --": ["read"]}}
        ).call("page")
    ).data
    assert ([row["id"] for row in result["items"]], result["total"], result["exact"]) == (
        [3, 13, 23],
        10,
        True,
    )
    assert site.audit("result")[-1]["rows_dropped"] == 0
    assert (await site.user().call("page")).data["total"] == 0
