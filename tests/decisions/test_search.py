"""Searches of tables, on SQLite and a real PostgreSQL."""

import random
import uuid

import pytest
import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import CITEXT

from relayauth.decisions import search
from tests.decisions.ledger import act, invoice, question, start, thing, token, user

INVOICES = {"type": "invoice"}
ATTRIBUTES = {
    "tenant": "Tenant",
    "owner": "String",
    "total": "Long",
    "paid": "Bool",
    "payer": "Payer",
    "note": "String?",
}
PAYERS = [
    {"id": "p1", "region": "north", "barred": False},
    {"id": "p2", "region": "south", "barred": True},
]
TESTS = [
    "resource.owner == principal.subject",
    "resource.total > 50",
    "resource.total <= context.input.most",
    "resource.paid",
    "resource has note",
    '(resource has note && resource.note like "a*z")',
    'resource in Payer::"p1"',
    'resource in Region::"south"',
    "resource.payer.barred",
    'resource == Invoice::"7"',
    'context.input.resource == "9"',
    '(principal has grade && principal.grade == "senior")',
    "context.confirmed",
    'context.scopes.contains("extra")',
    'context.now > datetime("2020-01-01")',
    "resource.total * 9223372036854775807 > 0",
]


@pytest.fixture(params=["sqlite", "postgresql"])
def database(request, tmp_path):
    if request.param == "postgresql":
        return request.getfixturevalue("postgresql")
    engine = sa.create_engine(f"sqlite:///{tmp_path}/rows.db")
    request.addfinalizer(engine.dispose)
    return engine


def source_of(database, rows, id_type=sa.Integer, *, is_key=True):
    kinds = {"total": sa.Integer, "paid": sa.Boolean}
    columns = [sa.Column(name, kinds.get(name, sa.Text)) for name in rows[0] if name != "id"]
    name = f"rows_{uuid.uuid4().hex}"
    table = sa.Table(name, sa.MetaData(), sa.Column("id", id_type, primary_key=is_key), *columns)
    with database.begin() as connection:
        table.create(connection)
        connection.execute(table.insert(), rows)
    return {"sql": database.url.render_as_string(), "table": name}


def row(id_, **more):
    plain = {
        "tenant": "acme",
        "owner": "chief",
        "total": 1,
        "paid": False,
        "payer": "p1",
        "note": None,
    }
    return {"id": id_, **plain, **more}


async def ledger(site, source, policies):
    payer = {"attributes": {"region": "Region", "barred": "Bool"}, "parents": "region"}
    entities = {
        "Region": {},
        "Payer": payer | {"source": {"file": "payers.json"}},
        "Invoice": {"attributes": ATTRIBUTES, "parents": "payer", "source": source},
    }
    actions = {
        f"view{n or ''}": {"resource": "Invoice", "input": {"most": "Long"}} for n in range(12)
    }
    return await start(
        site, None, policies, files={"payers": PAYERS}, entities=entities, actions=actions
    )


def when(condition, effect="permit", action="view"):
    return f'{effect} (principal, action == Action::"{action}", resource) when {{ {condition} }};\n'


@pytest.mark.parametrize("seed", range(3))
async def test_a_search_finds_all_that_evaluation_allows_and_no_more(modern_site, database, seed):
    draw = random.Random(seed)
    choices = {
        "tenant": ["acme"] * 4 + ["globex"],
        "owner": ["clerk", "chief", "CLERK", None],
        "total": [0, 1, 50, 51, 99],
        "paid": [True, False],
        "payer": ["p1", "p1", "p2", "gone"],
        "note": [None, "abz", "ab", "Abz"],
    }
    rows = [{"id": n, **{k: draw.choice(v) for k, v in choices.items()}} for n in range(1, 41)]
    names, policies = [f"view{n}" for n in range(1, 12)], ""
    for name in names:
        for effect in ("permit", draw.choice(["permit", "forbid"])):
            tests = (draw.choice(["", "!"]) + f"({one})" for one in draw.sample(TESTS, 2))
            policies += when(draw.choice([" && ", " || "]).join(tests), effect, name)
    service = await ledger(modern_site, source_of(database, rows), policies)
    ids, sizes = [str(one["id"]) for one in rows], set()
    for name in names:
        for subject in (user("clerk"), token(modern_site.token("chief", scopes="extra"))):
            body = question(subject, act(name, most=50), INVOICES)
            items = [{"resource": invoice(id_)} for id_ in ids]
            answers = await service.decisions(body | {"resource": None, "evaluations": items})
            allowed = [id_ for id_, answer in zip(ids, answers, strict=True) if answer]
            assert await service.search("resource", body, limit=7) == allowed, (name, policies)
            sizes.add(len(allowed))
    assert len(sizes) > 3


async def test_the_database_picks_the_candidates(modern_site, database, monkeypatch):
    monkeypatch.setattr(search, "CANDIDATES", 30)
    rows = [row(n, owner="chief" if n % 100 else "clerk", total=n) for n in range(1, 2001)]
    policies = when("resource.owner == principal.subject && resource.total <= context.input.most")
    policies += when("resource.total == 1", action="view1")
    service = await ledger(modern_site, source_of(database, rows), policies)
    pages = await service.pages("resource", question("clerk", act("view", most=1500), INVOICES))
    assert pages == [[str(n) for n in range(100, 1501, 100)]]
    pages = await service.pages("resource", question("chief", act("view", most=3), INVOICES))
    assert pages == [["1", "2", "3"]]
    for hopeless in (act("view"), act("view2", most=1)):
        assert await service.pages("resource", question("chief", hopeless, INVOICES)) == [[]]


async def test_a_page_ends_when_it_has_gone_through_enough(modern_site, database, monkeypatch):
    monkeypatch.setattr(search, "CANDIDATES", 30)
    rows = [row(n, payer="p2" if n in (5, 95) else "p1") for n in range(1, 101)]
    service = await ledger(modern_site, source_of(database, rows), when("resource.payer.barred"))
    pages = await service.pages("resource", question("clerk", act("view", most=1), INVOICES))
    assert pages == [["5"], [], [], ["95"]]


@pytest.mark.parametrize(
    ("id_type", "ids"),
    [
        (sa.Text, ["10", "9", "B", "a", "é", "'; --"]),
        (sa.Uuid, [uuid.UUID(int=n * 2**120) for n in (200, 3, 77)]),
    ],
)
async def test_ids_of_any_type_are_paged(modern_site, database, id_type, ids):
    service = await ledger(
        modern_site, source_of(database, list(map(row, ids)), id_type), when("true")
    )
    pages = await service.pages(
        "resource", question("clerk", act("view", most=1), INVOICES), limit=1
    )
    is_hex = id_type is sa.Uuid and database.name == "sqlite"  # there it is a CHAR(32)
    assert sorted(pages) == sorted([one.hex if is_hex else str(one)] for one in ids)


async def test_ids_that_the_collation_takes_for_one_are_each_on_a_page(modern_site, database):
    rows = list(map(row, ["a", "A", "b", "B"]))
    source = source_of(database, rows, sa.Text(collation="nocase"), is_key=False)
    service = await ledger(modern_site, source, when("true"))
    body = question("clerk", act("view", most=1), INVOICES)
    assert await service.search("resource", body, limit=1) == ["A", "a", "B", "b"]


async def test_citext_ids_are_each_on_a_page(modern_site, postgresql):
    ids = ["a", "B", "c", "D"]
    source = source_of(postgresql, list(map(row, ids)), CITEXT)
    service = await ledger(modern_site, source, when("true"))
    body = question("clerk", act("view", most=1), INVOICES)
    assert sorted(await service.search("resource", body, limit=1)) == sorted(ids)


async def test_a_time_that_python_cannot_hold_costs_a_search_only_its_row(modern_site, postgresql):
    name = f"rows_{uuid.uuid4().hex}"
    with postgresql.begin() as db:
        db.exec_driver_sql(f"CREATE TABLE {name} (id text, due timestamptz)")
        db.exec_driver_sql(f"INSERT INTO {name} VALUES ('a', 'infinity'), ('b', '2030-01-01')")
    source = {"sql": postgresql.url.render_as_string(), "table": name}
    service = await start(
        modern_site,
        None,
        when('resource.due > datetime("2020-01-01")'),
        files={},
        entities={"Invoice": {"attributes": {"due": "datetime"}, "source": source}},
        actions={"view": {"resource": "Invoice"}},
    )
    assert await service.search("resource", question("clerk", act("view"), INVOICES)) == ["b"]


async def test_users_are_found_in_a_table(modern_site, database):
    staff = [{"id": f"u{n:03}", "grade": ["senior", "junior", None][n % 3]} for n in range(150)]
    service = await start(modern_site, tenant={"source": source_of(database, staff, sa.Text)})
    found = await service.search("subject", question({"type": "user"}, "amend", "I-2"), limit=20)
    assert found == [one["id"] for one in staff[::3]]


async def test_a_table_that_has_gone_is_a_503(modern_site, database):
    source = source_of(database, [row(1)])
    service = await ledger(modern_site, source | {"table": "gone"}, when("true"))
    response = await service.post(
        "search/resource", question("clerk", act("view", most=1), INVOICES)
    )
    assert response.status_code == 503


async def test_what_cannot_be_listed_gets_a_clear_error(modern_site, desk):
    actions = {"close": {"resource": "Ticket"}}
    policies, entities = "permit (principal, action, resource);", desk.entities()
    service = await start(
        modern_site, None, policies, entities=entities, actions=actions, tenant={"source": None}
    )
    known = thing("ticket", "T-1")
    for kind, body, said in (
        ("resource", question("clerk", "close", known), "only a file or sql source can be listed"),
        ("resource", question("clerk", "close", {"type": "org"}), "it has no source"),
        ("subject", question({"type": "user"}, "close", known), "it has no source"),
        ("subject", question({"type": "token"}, "close", known), "Tokens cannot be listed"),
    ):
        response = await service.post(f"search/{kind}", body)
        assert (response.status_code, said in response.json()) == (400, True), response.text
