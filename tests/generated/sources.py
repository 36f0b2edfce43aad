"""Tools whose resource is loaded from a source, with a forbid on what the source holds."""

import csv
import io
import json
import unicodedata
from dataclasses import dataclass, field
from typing import Any

import sqlalchemy as sa

from tests.generated.columns import COLUMNS, KEYS

DECOMPOSED = unicodedata.normalize("NFD", "José")


@dataclass
class Sourced:
    labels: list
    entity: dict
    test: str
    """When the forbid applies, as a Cedar condition on `$x`."""
    annotation: Any
    outcomes: dict
    """By id: False if the call must be denied, True if it must run, and None if either is right."""
    files: dict = field(default_factory=dict)
    table: Any = None
    rows: list = field(default_factory=list)
    type: str = ""
    condition: str = ""
    """The whole condition of the forbid."""


def from_a_table(world, name):
    random, dialect = world.random, world.random.choice(sorted(world.databases))
    column = random.choice([one for one in COLUMNS if dialect in one.dialects])
    key = random.choice([one for one in KEYS if dialect in one.dialects])
    kind = column.any_type(random)
    table = sa.Table(
        f"{name}_{world.seed}".lower(),
        sa.MetaData(),
        sa.Column("id", key.make(), primary_key=True),
        sa.Column("state", kind),
        sa.Column("seen", sa.DateTime),  # which has no time zone, and which no policy reads
    )
    source = {"sql": world.databases[dialect], "table": table.name}
    if (random.random() < 0.3 or column.needs_the_model) and world.uses_new_keys:
        source = {"sql": source["sql"], "model": f"models.py:{name}"}
    values = [column.meets, column.passes, None]
    if world.is_changed(f"where {name} is stored"):
        source = {"file": f"{name}.json"}
    passes = True if column.is_understood else None
    unread = random.choice([{}, {"seen": "datetime?"}])  # a fault there would hide all others
    return Sourced(
        [dialect, key.label, repr(kind), *source.keys() - {"sql"}],
        {"attributes": {"state": f"{column.declared}?", **unread}, "source": source},
        column.test,
        key.annotation,
        dict(zip(key.sent, [False, passes, passes], strict=True)),
        {f"{name}.json": "[]"},
        table,
        [
            {"id": id_, "state": sa.null() if value is None else value, "seen": sa.func.now()}
            for id_, value in zip(key.stored, values, strict=True)
        ],
    )


def _as_json(rows, random):
    return json.dumps(rows, ensure_ascii=False, indent=random.choice([None, 1]))


def _as_yaml(rows, random):
    return "".join(f"- {{id: {row['id']}, state: {row['state']}}}\n" for row in rows)


def _as_csv(rows, random):
    text = io.StringIO(newline="")
    writer = csv.DictWriter(text, ["id", "state"], delimiter=random.choice(",;\t"))
    writer.writeheader()
    writer.writerows(rows)
    return random.choice(["", "\ufeff"]) + text.getvalue()


def from_a_file(world, name):
    random = world.random
    formats = {"json": _as_json, "yaml": _as_yaml, "csv": _as_csv}
    suffix = random.choice(sorted(formats))
    suffix = suffix if world.uses_new_keys or suffix != "csv" else "json"
    label, declared, test, meets, passes = random.choice(
        [
            ("text", "String", '$x == "locked"', "locked", "open"),
            ("number", "Long", "$x > 100", 1000, 7),
            ("flag", "Bool", "$x", True, False),
            ("decomposed accents", "String", "$x == principal.nickname", DECOMPOSED, "Ann"),
        ]
    )
    if world.is_changed(f"a row of {name}"):
        meets, passes = passes, meets
    rows = [{"id": "first", "state": meets}, {"id": "second", "state": passes}]
    text = formats[suffix](rows, random)
    if suffix == "yaml" and random.random() < 0.6:
        label += ", mistyped"
        text = text.replace("1000", "1,000").replace("state: True", "state:true")
    if world.is_changed(f"the layout of {name}"):
        text += "\n"
    entity = {"attributes": {"state": f"{declared}?"}, "source": {"file": f"{name}.{suffix}"}}
    outcomes = {"first": False, "second": True, "third": False}
    return Sourced([suffix, label], entity, test, str, outcomes, {f"{name}.{suffix}": text})


def fill(sourced, url):
    engine = sa.create_engine(url)
    with engine.begin() as connection:
        sourced.table.drop(connection, checkfirst=True)
        sourced.table.create(connection, checkfirst=True)
        for row in sourced.rows:
            connection.execute(sourced.table.insert().values(row))
    engine.dispose()
