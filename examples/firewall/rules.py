"""The rules, in SQLite."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from importlib.util import find_spec
from pathlib import Path

from pydantic import BaseModel

_FIRST_RULES = [
    (1, "acme", "app-alpha", 443, "production", "0.0.0.0/0", "alpha-oncall@acme.example"),
    (2, "acme", "app-alpha", 8080, "staging", "10.1.0.0/16", "alpha-oncall@acme.example"),
    (3, "acme", "app-beta", 5432, "production", "10.2.0.0/16", "beta-oncall@acme.example"),
    (4, "acme", "app-gamma", 6379, "production", "10.3.0.0/16", "gamma-oncall@acme.example"),
    (5, "globex", "app-alpha", 443, "production", "0.0.0.0/0", "alpha@globex.example"),
    (6, "globex", "app-delta", 9200, "staging", "172.16.0.0/12", "delta@globex.example"),
]


class Rule(BaseModel):
    id: int
    tenant: str
    app: str
    port: int
    environment: str
    source: str
    contact: str


@contextmanager
def _database() -> Iterator[sqlite3.Connection]:
    folder = Path(__file__).parent / os.environ.get("FIREWALL_DATA", ".relayauth")
    folder.mkdir(exist_ok=True)
    with closing(sqlite3.connect(folder / "firewall.db")) as db, db:
        db.row_factory = sqlite3.Row
        db.execute("BEGIN IMMEDIATE")
        if not db.execute("SELECT 1 FROM sqlite_master WHERE name = 'rules'").fetchone():
            db.execute(
                "CREATE TABLE rules (id INTEGER PRIMARY KEY AUTOINCREMENT, tenant TEXT, app TEXT,"
                " port INTEGER, environment TEXT, source TEXT, contact TEXT)"
            )
            db.execute("CREATE INDEX rules_by_app ON rules (tenant, app)")
            db.executemany("INSERT INTO rules VALUES (?, ?, ?, ?, ?, ?, ?)", _FIRST_RULES)
        db.execute("CREATE TABLE IF NOT EXISTS owners (id INTEGER PRIMARY KEY, owner TEXT)")
        yield db


def page(limit: int, offset: int) -> list[Rule]:
    condition, values = _visible()
    query = f"SELECT * FROM rules WHERE {condition} ORDER BY id LIMIT :limit OFFSET :offset"
    with _database() as db:
        return [
            Rule(**row) for row in db.execute(query, values | {"limit": limit, "offset": offset})
        ]


def _visible() -> tuple[str, dict[str, object]]:
    """The row policies as SQL, so that pages are full and other rows are never loaded.

    Without the `sql` extra, pages may come out short: relayauth filters the result either way.
    """
    if find_spec("sqlalchemy") is None:
        return "true", {}
    from sqlalchemy import Integer, String, column, table
    from sqlalchemy.dialects import sqlite

    from relayauth.sql import row_condition

    types = {
        name: Integer if field.annotation is int else String
        for name, field in Rule.model_fields.items()
    }
    rules = table("rules", *(column(name, type_) for name, type_ in types.items()))
    compiled = row_condition("FirewallRule", rules).clause.compile(
        dialect=sqlite.dialect(paramstyle="named"), compile_kwargs={"render_postcompile": True}
    )
    return str(compiled), dict(compiled.params)


def by_id(ids: list[str], tenant: str) -> list[dict[str, object]]:
    """The source of FirewallRule: the rules that a call names, for the policies to judge."""
    marks = ", ".join("?" * len(ids))
    query = f"SELECT * FROM rules LEFT JOIN owners USING (id) WHERE tenant = ? AND id IN ({marks})"
    with _database() as db:
        return [dict(row) for row in db.execute(query, (tenant, *ids))]


def get(tenant: str, app: str, rule_id: int) -> Rule | None:
    query = "SELECT * FROM rules WHERE tenant = ? AND app = ? AND id = ?"
    with _database() as db:
        row = db.execute(query, (tenant, app, str(rule_id))).fetchone()
    return Rule(**row) if row else None


def add(tenant: str, app: str, port: int, environment: str, source: str, owner: str) -> int:
    query = "INSERT INTO rules VALUES (NULL, ?, ?, ?, ?, ?, ?)"
    with _database() as db:
        rule_id = db.execute(query, (tenant, app, port, environment, source, owner)).lastrowid
        db.execute("INSERT INTO owners VALUES (?, ?)", (rule_id, owner))
    return rule_id or 0


def delete(rule_id: int) -> None:
    with _database() as db:
        db.execute("DELETE FROM rules WHERE id = ?", (rule_id,))


def clear(tenant: str) -> int:
    with _database() as db:
        return db.execute("DELETE FROM rules WHERE tenant = ?", (tenant,)).rowcount
