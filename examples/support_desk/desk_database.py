"""The desk's tables, and a few rows to try it with."""

import os
from functools import cache
from pathlib import Path

import sqlalchemy as sa

_FILE = Path(__file__).with_name(".relayauth") / "desk.db"
_metadata = sa.MetaData()

teams = sa.Table(
    "teams",
    _metadata,
    sa.Column("id", sa.String, primary_key=True),
    sa.Column("parent", sa.String, index=True),
)
tickets = sa.Table(
    "tickets",
    _metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("team", sa.String, nullable=False, index=True),
    sa.Column("confidential", sa.Boolean, nullable=False),
    sa.Column("subject", sa.String, nullable=False),
    sa.Column("card", sa.String, nullable=False),
)

_TEAMS = [("support", None), ("emea", "support"), ("berlin", "emea"), ("apac", "support")]
_TICKETS = [
    (1, "emea", False, "The parcel came late", "4000056655665556"),
    (2, "apac", False, "The parcel never came", "5555555555554444"),
    (3, "berlin", True, "Our card was stolen with the parcel", "4242424242424242"),
    (4, "berlin", False, "We were charged twice", "6011111111111117"),
]


@cache
def open_database() -> sa.Engine:
    """The same database that relayauth.yaml names as the source of teams and tickets."""
    if not (url := os.environ.get("DESK_DATABASE")):
        _FILE.parent.mkdir(exist_ok=True)
        url = f"sqlite:///{_FILE}"
    engine = sa.create_engine(url)
    with engine.begin() as connection:
        if not sa.inspect(connection).has_table(tickets.name):
            _metadata.create_all(connection)
            connection.execute(teams.insert().values(_TEAMS))
            connection.execute(tickets.insert().values(_TICKETS))
    return engine
