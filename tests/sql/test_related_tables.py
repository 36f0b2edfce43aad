"""`row_condition` in a tool, with related tables that a real source reads too."""

import enum

import pytest
import sqlalchemy as sa
from fastmcp import FastMCP
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from relayauth import RelayAuthError
from relayauth.sql import row_condition
from tests.servers import forbid, permit


class Model(DeclarativeBase):
    pass


class Level(enum.Enum):
    OPEN = "open"
    SECRET = "secret"


class Notes(sa.TypeDecorator):
    impl = sa.String
    cache_ok = True

    def process_result_value(self, value, dialect):
        return value or "none"


class Team(Model):
    __tablename__ = "teams"
    tenant: Mapped[str] = mapped_column(primary_key=True)
    id: Mapped[str] = mapped_column(primary_key=True)
    parent_id: Mapped[str | None]
    level: Mapped[Level]


class Ticket(Model):
    __tablename__ = "tickets"
    id: Mapped[int] = mapped_column(primary_key=True)
    team: Mapped[str]
    level: Mapped[Level]
    notes: Mapped[str | None] = mapped_column(Notes)


TEAMS = [
    ("acme", "top", None, Level.OPEN),
    ("acme", "middle", "top", Level.OPEN),
    ("acme", "low", "middle", Level.SECRET),
    ("acme", "apart", "apart", Level.OPEN),
    ("acme", "ring", "loop", Level.OPEN),
    ("acme", "loop", "ring", Level.OPEN),
    ("globex", "apart", "top", Level.OPEN),
    ("globex", "theirs", "top", Level.OPEN),
]
TICKETS = ["top", "middle", "low", "apart", "ring", "theirs", "gone"]


@pytest.fixture
def ask(modern_site):
    """Gives the tickets that the condition selects, and those that the row filter keeps."""
    engine = sa.create_engine(url := f"sqlite:///{modern_site.folder}/desk.db")
    Model.metadata.create_all(engine)
    with engine.begin() as db:
        db.execute(sa.insert(Team.__table__).values(TEAMS))
        rows = [(n, team, list(Level)[n % 2], None) for n, team in enumerate(TICKETS)]
        db.execute(sa.insert(Ticket.__table__).values(rows))

    async def ask(policies, attributes=(), **options):
        server, options = FastMCP("desk"), {"related": {"Team": Team}} | options

        @server.tool
        def selected() -> dict:
            try:
                visible = row_condition("Ticket", Ticket, **options)
            except RelayAuthError as error:
                return {"error": f"{type(error).__name__}: {error}"}
            with engine.connect() as db:
                teams = list(db.scalars(sa.select(Ticket.team).where(visible.clause)))
                assert db.execute(sa.delete(Ticket).where(visible.clause)).rowcount == len(teams)
            return {"teams": teams, "exact": visible.exact}

        @server.tool
        def filtered() -> list[dict]:
            with engine.connect() as db:
                return [row._asdict() for row in db.execute(Ticket.__table__.select())]

        entities = {
            "Team": {
                "attributes": {"tenant": "Tenant", "parent": "Team?", "level": "String"},
                "parents": ["parent"],
                "source": {"sql": url, "table": "teams", "columns": {"parent": "parent_id"}},
            },
            "Ticket": {
                "attributes": {"team": "Team", "level": "String", **dict(attributes)},
                "parents": ["team"],
            },
        }
        policies += permit("selected") + permit("filtered")
        tools = {"filtered": {"rows": "Ticket"}}
        await modern_site.start(server, policies, entities=entities, tools=tools)
        user = modern_site.user()
        kept = [row["team"] for row in (await user.call("filtered")).data]
        return (await user.call("selected")).data, kept

    yield ask
    engine.dispose()


@pytest.mark.parametrize(
    ("condition", "teams"),
    [
        ('resource in Team::"top"', ["top", "middle", "low"]),
        ('resource.team in [Team::"middle", Team::"gone"]', ["middle", "low", "gone"]),
        ('!(resource in Team::"middle")', ["top", "apart"]),
        ('resource in Team::"loop"', []),
        ('resource in Team::"\' OR 1 --"', []),
        ('resource.level == "secret"', ["middle", "apart", "theirs"]),
        ('resource.team.level == "SECRET"', ["low"]),  # a source with `table` reads the stored name
        ('resource.team has parent && resource.team.parent in Team::"top"', ["middle", "low"]),
    ],
)
async def test_the_condition_selects_what_the_filter_keeps(ask, condition, teams):
    found, kept = await ask(permit("row:view", condition), require_exact=True)
    assert (found, kept) == ({"teams": teams, "exact": True}, teams)


async def test_a_forbid_without_its_table_still_leaves_out_the_direct_members(ask):
    policies = permit("row:view") + forbid("row:view", 'resource in Team::"middle"')
    found, _ = await ask(policies, related={})
    assert found == {"teams": [team for team in TICKETS if team != "middle"], "exact": False}


async def test_a_type_that_reads_null_as_a_value_loses_no_row(ask):
    found, kept = await ask(permit("row:view"), {"notes": "String"})
    assert (found, kept) == ({"teams": TICKETS, "exact": False}, TICKETS)


async def test_a_policy_that_may_fail_is_not_exact_though_another_permits_all(ask):
    overflows = permit("row:view", "resource.id + 9223372036854775807 > 0")
    found, kept = await ask(permit("row:view") + overflows, {"id": "Long"})
    assert (found, kept) == ({"teams": TICKETS, "exact": False}, ["top"])


@pytest.mark.parametrize(
    ("options", "error"),
    [
        (
            {"related": {}, "require_exact": True},
            "InexactConditionError: no SQL condition on Ticket is exact: the table of Team is not",
        ),
        ({"related": {"Teem": Team}}, 'did you mean "Team"?'),
        ({"related": {"Ticket": Ticket}}, "Ticket has no source"),
        ({"related": {"Team": sa.table("teams")}}, 'has no column for "id"'),
        ({"columns": {"Team.parrent": Team.parent_id}}, 'Team has no attribute "parrent"'),
    ],
)
async def test_what_cannot_be_done_is_explained(ask, options, error):
    found, _ = await ask(permit("row:view", 'resource in Team::"top"'), **options)
    assert error in found["error"]
