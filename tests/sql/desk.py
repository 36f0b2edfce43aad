"""Tickets and what they name, in one database, with every fault that a related row can have."""

import asyncio
import enum
import random
import time
import uuid
from datetime import UTC, date, datetime
from decimal import Decimal

import sqlalchemy as sa
from pydantic_core import to_jsonable_python

from relayauth.access.principal import Principal
from relayauth.access.row_tests import plan_now
from relayauth.caller import Caller
from relayauth.config.settings import Settings
from relayauth.policy.cedar.files import Policies, parse_policies
from relayauth.policy.cedar.validation import check_policies
from relayauth.policy.engine import Engine
from relayauth.policy.plans.sql.tables import Database
from relayauth.policy.plans.sql.translation import translate
from relayauth.policy.results.attributes import sound_rows, with_bare_users_unknown
from relayauth.review.project import Project, Simulation
from relayauth.sources.configured import Sources
from tests.harness import RESOURCE
from tests.policy.generator import NOW


class Level(enum.Enum):
    OPEN = "open"
    SECRET = "secret"
    open = "OPEN"  # stored as the value of another member


ENTITIES = {
    "Org": {},
    "Team": {
        "attributes": {"tenant": "Tenant", "parent": "Team?", "org": "Org?", "name": "String"},
        "parents": ["parent", "org"],
    },
    "Group": {
        "attributes": {"within": "Set<Group>", "also": "Group?"},
        "parents": ["within", "also"],
    },
    "Project": {
        "attributes": {
            "tenant": "Tenant",
            "team": "Team",
            "group": "Group?",
            "org": "Org",
            "frozen": "Bool",
            "lead": "User?",
            "name": "String",
            "level": "String",
            "budget": "decimal?",
            "maintainers": "Set<String>",
        },
        "parents": ["team", "group", "org"],
    },
    "Ticket": {
        "attributes": {
            "project": "Project",
            "team": "Team?",
            "groups": "Set<Group>?",
            "owner": "User",
            "name": "String",
            "level": "String",
            "key": "String",
            "cost": "decimal",
            "rate": "decimal?",
            "made": "datetime",
            "due": "datetime?",
        },
        "parents": ["project", "team", "groups"],
    },
}
RELATED = ("Team", "Group", "Project")
NAMES = ["a", "A", "ab", "a b", "a\u00a0b", "a%", "a_b", "a*", "a?", "[a]", "a\\b", "é", ""]
AMOUNTS = ["0", "0.1", "0.3", "-0.5", "1.01", "100", "99999999.99"]
RATES = ["0.3", "0.30001", "0.2999", "-1", "100.0001", "1e15"]
MOMENTS = [
    "1969-12-31T23:59:59.999500Z",
    "2023-11-14T00:00:00Z",
    "2023-11-13T23:59:59.999999Z",
    "2023-11-14T22:13:20Z",
    "2023-11-14T22:13:20.000900Z",
    "2023-11-14T22:13:20.001Z",
    "2023-10-15T22:13:20Z",
    "2030-01-01T12:00:00Z",
]
KEYS = {
    "text": (sa.String(collation="nocase"), lambda n: f"{'kK'[n % 2]}{n // 2}"),
    "plain": (sa.String(), lambda n: f"k{n}"),
    "integer": (sa.Integer(), lambda n: n),
    "uuid": (sa.Uuid(), lambda n: uuid.UUID(int=0xABC0 + n)),
}
COUNT = 14
"""Of the ids of each type. The last one names no row."""
teams = groups = projects = None
"""The sources find their models here."""


class Desk:
    def __init__(self, engine, keys, seed):
        self.engine, self.random = engine, random.Random(seed)
        self.type, self.id = KEYS[keys]
        self.tables = self._tables()
        url = engine.url.render_as_string(hide_password=False)
        sources = {name: {"sql": url, "model": f"{__name__}:{name.lower()}s"} for name in RELATED}
        if keys == "plain":  # these read values as they are stored
            sources = {name: {"sql": url, "table": self.tables[name].name} for name in RELATED}
        globals().update({f"{name.lower()}s": self.tables[name] for name in RELATED})
        self.settings = Settings.model_validate(
            {
                "resource": RESOURCE,
                "tenants": {
                    name: {"issuer": f"https://{name}.example"} for name in ("acme", "globex")
                },
                "principal": {
                    "entitlements": {
                        "teams": {"entity": "Team", "permissions": ["member"]},
                        "circles": {"entity": "Group", "permissions": ["member"]},
                    }
                },
                "entities": {
                    name: one | {"source": sources.get(name)} for name, one in ENTITIES.items()
                },
            }
        )

    def __enter__(self):
        self.metadata.create_all(self.engine)
        with self.engine.begin() as db:
            for name, rows in self._rows().items():
                db.execute(self.tables[name].insert(), rows)
        self.loaded = asyncio.run(self._load())
        return self

    def __exit__(self, *_):
        self.metadata.drop_all(self.engine)

    def _tables(self):
        self.metadata, key = sa.MetaData(), self.type
        is_postgresql = self.engine.dialect.name == "postgresql"
        kinds = {
            **dict.fromkeys(("id", "parent", "org", "also", "team", "group", "project"), key),
            "within": sa.ARRAY(key) if is_postgresql else sa.JSON,
            **dict.fromkeys(("groups", "maintainers"), sa.JSON),
            **dict.fromkeys(("cost", "budget"), sa.Numeric(10, 2)),
            "tenant": sa.String(collation="nocase"),
            "frozen": sa.Boolean,
            "level": sa.Enum(Level, name="desk_level"),
            "key": sa.Uuid,
            "rate": sa.Numeric,
            "made": sa.DateTime(timezone=True),
            "due": sa.Date,
        }
        return {
            name: sa.Table(
                f"desk_{name.lower()}",
                self.metadata,
                sa.Column("number", sa.Integer),
                *(
                    sa.Column(field, kinds.get(field, sa.String))
                    for field in ("id", *ENTITIES[name]["attributes"])
                ),
            )
            for name in (*RELATED, "Ticket")
        }

    def _rows(self):
        pick = self.random.choice
        is_postgresql = self.engine.dialect.name == "postgresql"

        def any_id(below=COUNT):
            return self.id(self.random.randrange(below))

        def above(n):
            """Mostly an earlier one. Any other may be itself, missing, or part of a cycle."""
            return any_id(n) if n and self.random.random() < 0.8 else any_id()

        def tenant():
            return pick(["acme"] * 14 + ["ACME", "globex"])

        def rarely_null(value):
            return None if self.random.random() < 0.04 else value

        def team(n):
            parent = pick([above(n), above(n), None]) if n else None
            org = pick([None, any_id(3)])
            return {
                "tenant": tenant(),
                "parent": parent,
                "org": org,
                "name": rarely_null(pick(NAMES)),
            }

        def group(n):
            within = [above(n) for _ in range(pick([0, 1, 1, 2]) if n else 0)]
            listed = within if is_postgresql else to_jsonable_python(within)
            return {"within": rarely_null(listed), "also": pick([None] * 4 + [above(n)])}

        def project(_):
            return {
                "tenant": tenant(),
                "team": any_id(),
                "group": pick([None, any_id()]),
                "org": any_id(3),
                "frozen": rarely_null(pick([True, False])),
                "lead": pick([None, "acme/u1", "acme/u2", "u1"]),
                "name": pick(NAMES),
                "level": pick(list(Level)),
                "budget": pick([None, *map(Decimal, AMOUNTS)]),
                "maintainers": self.random.sample(["u1", "u2", "U1"], pick([0, 1, 2])),
            }

        def ticket(_):
            is_unrounded = not is_postgresql and self.random.random() < 0.2
            return {
                "project": rarely_null(any_id()),
                "team": pick([None, any_id(), any_id()]),
                "groups": pick([None, [], to_jsonable_python([any_id(), any_id()])]),
                "owner": pick(["acme/u1", "acme/u2", "u1"]),
                "name": pick(NAMES if is_postgresql else [*NAMES, "\0ab", "a\0\\u0000b"]),
                "level": pick(list(Level)),
                "key": uuid.UUID(int=0xABC0 + pick([0, 1, 2])),
                "cost": pick([0.1 + 0.2, 1.005]) if is_unrounded else Decimal(pick(AMOUNTS)),
                "rate": pick([None, *map(Decimal, RATES)]),
                "made": datetime.fromisoformat(pick(MOMENTS)),
                "due": pick([None, date(2023, 11, 14), date(2023, 11, 15), date(1969, 12, 31)]),
            }

        numbers = [*range(COUNT - 1), COUNT - 2]  # one id has two rows
        rows = {
            name: [make(n) | {"id": self.id(n), "number": n} for n in numbers]
            for name, make in zip(RELATED, (team, group, project), strict=True)
        }
        rows["Team"].append(team(2) | {"id": self.id(1), "number": 100, "tenant": "globex"})
        return rows | {"Ticket": [ticket(n) | {"id": self.id(n), "number": n} for n in range(24)]}

    async def _load(self):
        """Through the real sources, once."""
        fetch = Sources(self.settings, None, time.time).fetch_for("acme", lambda: None)
        ids = [str(self.id(n)) for n in range(COUNT)]
        return {name: await fetch(name, ids, True) for name in RELATED}

    def principal(self, text, teams=(), circles=()):
        policies = tuple(parse_policies(text, "f", "f"))
        assert not list(check_policies(self.settings, policies, [])), text
        held = {"teams": teams, "circles": circles}
        entitlements = {
            k: {str(self.id(n)): frozenset({"member"}) for n in v} for k, v in held.items()
        }
        caller = Caller(tenant="acme", subject="u1", entitlements=entitlements)
        return Principal(
            Engine(self.settings, Policies(None, policies, (), "v"), [], "test"), caller
        )

    def permitted(self, principal, entity="Ticket"):
        """Cedar's answer for each row as a tool would return it."""

        async def fetch(name, ids, fresh):
            return {id_: self.loaded[name][id_] for id_ in ids}

        with self.engine.connect() as db:
            rows = [row._asdict() for row in db.execute(self.tables[entity].select())]
        for row in (row for row in rows if "made" in row):
            row["made"] = row["made"].replace(tzinfo=row["made"].tzinfo or UTC)
        sound = sound_rows(entity, self.settings.entities[entity], to_jsonable_python(rows))[0]
        ask = Simulation(Project(principal.engine, {}, {}, None), principal, fetch, NOW)
        return {row["number"] for row in sound if self._allows(ask, entity, row)}

    @staticmethod
    def _allows(ask, entity, row):
        for name in ("owner", "lead"):
            (row,) = with_bare_users_unknown([row], name, ask.principal.bare_subjects)
        return ask.row(entity, row, None).allowed

    def selected(self, principal, entity="Ticket", related=RELATED):
        tables = {name: dict(self.tables[name].c) for name in related}
        database = Database(self.settings, "acme", principal.bare_subjects, tables)
        table, spellings = self.tables[entity], principal.row_action("row:view", entity).spellings
        found = translate(plan_now(principal, entity, NOW), dict(table.c), database, spellings)
        with self.engine.connect() as db:
            return set(db.scalars(sa.select(table.c.number).where(found.clause))), found
