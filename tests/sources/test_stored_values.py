"""A stored value is read as its store means it, or else is unknown. It is never misread."""

import asyncio
import json
import sqlite3
import uuid
from contextlib import closing
from typing import Literal

import pytest
import sqlalchemy as sa
from fastmcp import FastMCP
from pydantic import BaseModel
from sqlalchemy.dialects import sqlite

from tests.gateway.peers import answering
from tests.harness import PERMIT_ALL, RESOURCE, write_project
from tests.servers import forbid

IS_LOCKED = 'resource has state && resource.state == "locked"'
MODELS = """
import enum
import sqlalchemy as sa
from sqlalchemy import orm

State = enum.Enum("State", {"OPEN": "open", "SEALED": "locked"})

class Base(orm.DeclarativeBase): ...

class Doc(Base):
    __tablename__ = "docs"
    id = sa.Column(sa.Text, primary_key=True)
    state = sa.Column(sa.Enum(State))
"""


@pytest.fixture
def deletable(modern_site):
    """Serves a tool on the entities of a source, and gives the ids for which it runs."""

    async def of(source, ids, wall=IS_LOCKED, state="String?", id_type=str, listing=None, **claims):
        server, tools = (
            FastMCP("test"),
            {"delete": {"resource": {"entity": "Doc", "argument": "id"}}},
        )

        @server.tool
        def delete(id: id_type) -> str:
            return "deleted"

        if listing:
            tools[server.add_tool(listing).name] = {"rows": "Doc"}
        await modern_site.start(
            server,
            PERMIT_ALL + forbid("delete", wall),
            entities={"Doc": {"attributes": {"state": state}, "source": source}},
            tools=tools,
            principal={"attributes": {"nickname": "String"}},
            tenant={"claims": {"attributes": {"nickname": "nickname"}}},
        )
        replies = {id_: await modern_site.user(**claims).call("delete", {"id": id_}) for id_ in ids}
        assert {reply.status for reply in replies.values()} == {200}
        return [id_ for id_, reply in replies.items() if reply.ok]

    return of


@pytest.fixture
def in_sqlite(tmp_path):
    def store(columns, rows):
        with closing(sqlite3.connect(tmp_path / "rows.db")) as db, db:
            db.executescript(f"CREATE TABLE docs ({columns}); INSERT INTO docs VALUES {rows}")
        return {"sql": "sqlite:///rows.db", "table": "docs"}

    return store


@pytest.fixture
def in_postgresql(postgresql):
    def store(columns, rows):
        name = f"t{uuid.uuid4().hex[:8]}"
        with postgresql.begin() as db:
            db.exec_driver_sql(f"CREATE TYPE {name}_state AS ENUM ('open', 'locked')")
            db.exec_driver_sql(f"CREATE TABLE {name} ({columns.format(enum=f'{name}_state')})")
            db.exec_driver_sql(f"INSERT INTO {name} VALUES {rows}")
        return {"sql": str(postgresql.url), "table": name}

    return store


async def test_a_model_gives_an_enum_by_its_value(deletable, in_sqlite, tmp_path):
    source = in_sqlite("id TEXT, state VARCHAR(6)", "('a', 'OPEN'), ('b', 'SEALED'), ('c', 'GONE')")
    (tmp_path / "models.py").write_text(MODELS)
    assert await deletable({"sql": source["sql"], "model": "models.py:Doc"}, "abc") == ["a"]


async def test_a_stored_value_that_no_result_can_have_is_unknown(deletable, in_sqlite):
    class Doc(BaseModel):
        id: str
        state: Literal["open", "locked"]

    def docs() -> list[Doc]: ...

    source = in_sqlite("id TEXT, state TEXT", "('a', 'open'), ('b', 'LOCKED')")
    assert await deletable(source, "ab", listing=docs) == ["a"]


async def test_a_uuid_key_on_sqlite_is_found_under_any_spelling(deletable, in_sqlite):
    free, locked = uuid.uuid4(), uuid.uuid4()
    columns = f"id {sa.Uuid().compile(sqlite.dialect())}, state TEXT"
    source = in_sqlite(columns, f"('{free.hex}', 'open'), ('{locked.hex}', 'locked')")
    ids = [str(free), free.hex.upper(), str(locked), str(locked).upper()]
    assert await deletable(source, ids, id_type=uuid.UUID) == ids[:2]


@pytest.mark.parametrize("type_", ["char(8)", "citext", "{enum}"])
async def test_postgresql_text_is_read_as_it_compares(deletable, in_postgresql, type_):
    locked = "Locked" if type_ == "citext" else "locked"
    source = in_postgresql(f"id char(8), state {type_}", f"('a', 'open'), ('b', '{locked}')")
    assert await deletable(source, "ab") == ["a"]


async def test_a_citext_id_does_not_escape_a_forbid_by_its_case(deletable, in_postgresql):
    source = in_postgresql("id citext, state text", "('Site', 'open'), ('Payroll', 'open')")
    wall = f'resource == Doc::"payroll" || ({IS_LOCKED})'
    assert await deletable(source, ["Site", "Payroll", "PAYROLL"], wall) == ["Site"]


async def test_an_array_of_an_enum_is_a_set(deletable, in_postgresql):
    source = in_postgresql("id text, state {enum}[]", "('a', '{open}'), ('b', '{open,locked}')")
    wall = 'resource.state.contains("locked")'
    assert await deletable(source, "ab", wall, state="Set<String>") == ["a"]


async def test_an_infinite_time_costs_only_its_row(deletable, in_postgresql):
    source = in_postgresql("id text, state timestamptz", "('a', '2020-01-01'), ('b', 'infinity')")
    wall = 'resource.state > datetime("2025-01-01")'
    assert await deletable(source, "ab", wall, state="datetime") == ["a"]


async def test_a_column_of_an_unknown_type_is_unknown_and_named(deletable, in_sqlite, caplog):
    source = in_sqlite("id TEXT, state BLOB", "('a', NULL), ('b', x'00')")
    assert await deletable(source, "ab") == ["a"]
    assert "column type BLOB" in caplog.text


async def test_a_column_that_no_claim_reads_does_not_matter(modern_site, in_sqlite):
    source = in_sqlite("id TEXT, roles TEXT, photo BLOB", """('user-1', '["admin"]', x'ff00')""")
    server = FastMCP("test")
    server.tool(lambda: "pong", name="ping")
    admins = 'permit (principal in Role::"admin", action, resource);'
    await modern_site.start(
        server, admins, tenant={"source": source}, principal={"roles": {"admin": []}}
    )
    assert (await modern_site.user().call("ping")).text == "pong"


@pytest.mark.parametrize("suffix", ["json", "yaml"])
async def test_a_file_keeps_decomposed_accents(deletable, tmp_path, suffix):
    rows = [{"id": "a", "state": "other"}, {"id": "b", "state": "Rene\u0301"}]
    (tmp_path / f"docs.{suffix}").write_text(json.dumps(rows, ensure_ascii=False))
    wall = "principal has nickname && resource.state == principal.nickname"
    source = {"file": f"docs.{suffix}"}
    assert await deletable(source, "ab", wall, "String", nickname="Rene\u0301") == ["a"]


@pytest.mark.parametrize("stored", ["Zu\u0308rich Nord", "Z\u00fcrich\u00a0Nord"])
async def test_a_value_that_only_looks_like_a_denied_one_is_unknown(deletable, tmp_path, stored):
    rows = [{"id": "a", "state": "Gen\u00e8ve"}, {"id": "b", "state": stored}]
    (tmp_path / "docs.json").write_text(json.dumps(rows))
    wall = 'resource.state == "Z\u00fcrich Nord"'
    assert await deletable({"file": "docs.json"}, "ab", wall, "String") == ["a"]


async def test_an_unreadable_column_with_an_attributes_name_is_not_passed_over(
    modern_site, in_sqlite
):
    source = in_sqlite("id TEXT, status BLOB", "('user-1', x'00')")
    principal = {"attributes": {"status": "String"}}
    await modern_site.start(FastMCP("test"), tenant={"source": source}, principal=principal)
    assert (await modern_site.user().request("tools/list")).status == 503


async def test_a_reply_with_no_id_and_no_attribute_is_no_row(deletable, peers):
    async def answer(request):
        return {"state": "open"} if request.url.path.endswith("a") else {"ok": False}

    peer = await peers(answering(answer), "/docs/{id}")
    assert await deletable({"url": peer.url}, "ab") == ["a"]


@pytest.mark.parametrize(
    "saved",
    [
        b"id,state\na,open\nb,locked\n",
        b'\xef\xbb\xbfID;State;Notes\r\na;open;\r\nb; locked ;"two\r\nlines"\r\n;;\r\n',
        "id\tstate\na\topen\nb\tlocked\n".encode("utf-16"),
        b"sep=;\nid;state;by\na;open;Ren\xe9\nb;locked;\n",
        b"id,state\na,open\nb,#N/A\n",
        b"id,state\na,open\nb,open,locked\n",
        b"id,by,state,notes\na,Ann,open,\nb,Lee, Ann,locked,\n",
        b"id,state\na,open,\nb,locked,\n",
    ],
)
async def test_a_spreadsheets_csv(deletable, tmp_path, saved):
    (tmp_path / "docs.csv").write_bytes(saved)
    assert await deletable({"file": "docs.csv"}, "ab") == ["a"]


@pytest.fixture
def checked(tmp_path, command):
    async def check(source, policies=PERMIT_ALL, **more):
        entity = {"attributes": {"amount": "Long?", "frozen": "Bool?"}, "source": source} | more
        (tmp_path / "server.py").write_text(
            "from fastmcp import FastMCP\nmcp = FastMCP()\n@mcp.tool\ndef delete(id: str): ..."
        )
        config = {
            "resource": RESOURCE,
            "server": "server.py:mcp",
            "tenants": {"acme": {"issuer": "https://a.example"}},
            "entities": {"Doc": entity},
            "tools": {"delete": {"resource": {"entity": "Doc", "argument": "id"}}},
        }
        return await asyncio.to_thread(command, "check", write_project(tmp_path, config, policies))

    return check


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("docs.yaml", "- {id: a}\n- {id: b, amount: 1,000}"),
        ("docs.yaml", "- {id: a}\n- {id: b, frozen:true}"),
        ("docs.csv", 'id,amount,frozen\nb,"1,000",no'),
        ("docs.csv", "id,amount,frozen\n1.2E+15,1,no"),
    ],
)
async def test_check_names_a_row_with_a_slip(checked, tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert f"{name}:2:" in (await checked({"file": name})).out


async def test_check_warns_of_a_forbid_by_id_on_replies_that_may_have_none(checked):
    source = {"url": "https://a.example/docs/{id}"}
    policies = PERMIT_ALL + forbid("delete", 'resource == Doc::"payroll"')
    assert "have each reply carry its id" in (await checked(source, policies)).out
    assert "have each reply" not in (await checked(source, policies, id="id")).out
