"""A tool that pages and counts in SQLite by `row_condition`, and plain Cedar's answer for it."""

import random
from datetime import date
from decimal import Decimal

import cedarpy
import sqlalchemy as sa

from relayauth.sql import row_condition

_PARENTS = {"all": None, "north": "all", "oslo": "north", "harbour": "oslo", "south": "all"}
_VALUES = {
    "unit": list(_PARENTS),
    "crew": ["temps", "staff", "guests"],
    "size": [None, -1, 0, 100, 101],
    "label": [None, "draft", "Draft", "drafted", "50%", "500", "a_b", "axb"],
    "price": [Decimal("0.99"), Decimal("10.00"), Decimal("10.01")],
    "due": [date(2029, 12, 31), date(2030, 1, 1), date(2030, 1, 2)],
}
_TESTS = [
    'resource in Unit::"north"',
    'resource.unit in [Unit::"oslo", Unit::"south"]',
    'resource.unit has parent && resource.unit.parent == Unit::"all"',
    "resource.unit.is_frozen",
    "resource.crew in principal.groups",
    "resource has size && resource.size > 100",
    "resource has size && resource.size <= 0",
    "resource has label",
    'resource has label && resource.label == "draft"',
    'resource has label && resource.label like "draft*"',
    'resource has label && (resource.label like "*0%" || resource.label like "a_*")',
    'resource.price.greaterThan(decimal("10.0"))',
    'resource.due >= datetime("2030-01-01")',
    'context.token.actors.contains("crawler") && resource.crew == Group::"guests"',
]
_ROWS, _PAGE = 40, 7


class Pages:
    tool = "page_entries"

    def __init__(self, world):
        self._world, self._random = world, random.Random(f"pages {world.seed}")
        self._url = world.databases["sqlite"]
        self._declare_tables()
        self._units = [
            {"id": id_, "parent": parent, "is_frozen": self._random.random() < 0.4}
            for id_, parent in _PARENTS.items()
        ]
        self._entries = [
            {"id": id_} | {name: self._random.choice(values) for name, values in _VALUES.items()}
            for id_ in range(_ROWS)
        ]
        self._policies = self._any_policies()
        world.written += self._policies
        self._add_the_tool()

    def fill(self):
        engine = sa.create_engine(self._url)
        with engine.begin() as connection:
            for table, rows in (self._unit_table, self._units), (self._entry_table, self._entries):
                table.create(connection)
                connection.execute(table.insert(), rows)
        engine.dispose()

    def expected(self):
        """The arguments for the first page and the last, each with its ids and the total."""
        ids = [entry["id"] for entry in self._entries if self._cedar_allows(entry)]
        for offset in sorted({0, max(len(ids) - _PAGE + 1, 0)}):
            yield {"offset": offset}, (ids[offset : offset + _PAGE], len(ids))

    def _declare_tables(self):
        metadata = sa.MetaData()
        self._unit_table = sa.Table(
            "units",
            metadata,
            sa.Column("id", sa.String, primary_key=True),
            sa.Column("parent", sa.String),
            sa.Column("is_frozen", sa.Boolean, nullable=False),
        )
        self._entry_table = sa.Table(
            "entries",
            metadata,
            sa.Column("id", sa.Integer, primary_key=True),
            sa.Column("unit", sa.String, nullable=False),
            sa.Column("crew", sa.String, nullable=False),
            sa.Column("size", sa.Integer),
            sa.Column("label", sa.String),
            sa.Column("price", sa.Numeric(10, 2), nullable=False),
            sa.Column("due", sa.Date, nullable=False),
        )
        required = {"unit": "Unit", "crew": "Group", "price": "decimal", "due": "datetime"}
        self._world.config["entities"] |= {
            "Unit": {
                "attributes": {"parent": "Unit?", "is_frozen": "Bool"},
                "parents": "parent",
                "source": {"sql": self._url, "table": "units"},
            },
            "Entry": {
                "attributes": required | {"size": "Long?", "label": "String?"},
                "parents": "unit",
            },
        }

    def _any_policies(self):
        first, second, third, fourth = self._random.sample(_TESTS, 4)
        scope = '(principal, action == Action::"row:view", resource is Entry)'
        clause = self._random.choice(["when", "unless"])
        return [
            f"permit {scope} when {{ {first} }};",
            f"permit {scope} {clause} {{ {second} }};",
            f"permit {scope} when {{ {self._world.rules.time.is_open} }};",
            f"forbid {scope} when {{ {third} }} unless {{ {fourth} }};",
        ]

    def _add_the_tool(self):
        url, entries, units = self._url, self._entry_table, self._unit_table

        def page(offset: int) -> dict:
            visible = row_condition("Entry", entries, related={"Unit": units}, require_exact=True)
            rows = sa.select(entries).where(visible.clause).order_by(entries.c.id)
            count = sa.select(sa.func.count()).select_from(entries).where(visible.clause)
            with sa.create_engine(url, poolclass=sa.NullPool).connect() as connection:
                items = connection.execute(rows.limit(_PAGE).offset(offset)).mappings()
                return {"items": list(map(dict, items)), "total": connection.scalar(count)}

        self._world.server.tool(page, name=self.tool)
        self._world.config["tools"][self.tool] = {"rows": {"entity": "Entry", "at": "items"}}
        self._world.written.append(
            f'permit (principal, action == Action::"{self.tool}", resource);'
        )

    def _cedar_allows(self, entry):
        attributes = entry | {
            "unit": {"__entity": _uid("Unit", entry["unit"])},
            "crew": {"__entity": _uid("Group", entry["crew"])},
            "price": {"__extn": {"fn": "decimal", "arg": str(entry["price"])}},
            "due": {"__extn": {"fn": "datetime", "arg": str(entry["due"])}},
        }
        user, resource = _uid("User", "someone"), _uid("Entry", entry["id"])
        entities = [
            _entity(user, self._world.blocked),
            _entity(resource, attributes, entry["unit"]),
        ]
        for unit in self._units:
            parent = unit["parent"] and {"__entity": _uid("Unit", unit["parent"])}
            attributes = unit | {"parent": parent}
            entities.append(_entity(_uid("Unit", unit["id"]), attributes, unit["parent"]))
        request = {
            "principal": user,
            "action": _uid("Action", "row:view"),
            "resource": resource,
            "context": self._world.rules.context,
        }
        answer = cedarpy.is_authorized(request, "\n".join(self._policies), entities)
        assert not answer.diagnostics.errors, answer.diagnostics.errors
        return answer.allowed


def _uid(type_, id_):
    return {"type": type_, "id": str(id_)}


def _entity(uid, attributes, unit=None):
    return {
        "uid": uid,
        "attrs": {name: value for name, value in attributes.items() if value is not None},
        "parents": [_uid("Unit", unit)] if unit else [],
    }
