"""The same rows in each kind of source give the same answers."""

import json
import sqlite3
import uuid
from contextlib import closing
from urllib.parse import unquote

import pytest
import sqlalchemy as sa
from ruamel.yaml import YAML
from starlette.responses import RedirectResponse, Response

from relayauth.config.load import load_settings
from relayauth.errors import ConfigError
from relayauth.loading.offline import examine
from relayauth.testing import IdentityProvider
from tests.gateway.peers import answering, start_gateway
from tests.harness import RESOURCE, eventually, write_project
from tests.servers import permit
from tests.sources.helpdesk import DATA, ENTITIES, FROZEN, ON_TICKET, OWNERS, SUSPENDED

KINDS = ["json", "yaml", "function", "sqlite", "postgresql", "url"]
TRICKY_IDS = [
    "t-1",
    "T-1 ",
    "T-1' OR '1'='1",
    "T-1\0",
    "../Ticket/T-1",
    "..",
    "T-1?x",
    "T-1#",
    "%54-1",
    "T" * 2000,
]
MODULE = """
import dataclasses, pydantic

ROWS = {rows}
Ticket = dataclasses.make_dataclass("Ticket", ROWS["Ticket"][0])
Project = pydantic.create_model("Project", **{{key: (object, ...) for key in ROWS["Project"][0]}})

def Ticket_by_id(ids, tenant):
    return (Ticket(**row) for row in ROWS["Ticket"] if row["id"] in ids)

async def Project_by_id(ids, tenant):
    return [Project(**row) for row in ROWS["Project"]]
"""


@pytest.fixture
def stored(request, tmp_path, peers):
    """Puts rows into a source of that kind, and gives the entities that are loaded from it."""

    async def store(kind, data=DATA, declared=ENTITIES):
        sources = await SOURCES[kind](data)
        return {
            n: one | ({"source": sources[n]} if n in data else {}) for n, one in declared.items()
        }

    async def file(data, suffix):
        for name, rows in data.items():
            with (tmp_path / f"{name}.{suffix}").open("w") as out:
                (json if suffix == "json" else YAML(typ="safe")).dump(rows, out)
        return {name: {"file": f"{name}.{suffix}"} for name in data}

    async def function(data):
        (tmp_path / "rows.py").write_text(MODULE.format(rows=data))
        return {name: {"function": f"rows.py:{name}_by_id"} for name in data}

    async def tables(data, engine, url, text, many):
        metadata, prefix = sa.MetaData(), f"t{uuid.uuid4().hex[:8]}_"
        kinds = {bool: sa.Boolean, list: many, str: text, int: sa.Integer}
        with engine.begin() as db:
            for name, rows in data.items():
                columns = (sa.Column(key, kinds[type(value)]) for key, value in rows[0].items())
                (table := sa.Table(prefix + name, metadata, *columns)).create(db)
                db.execute(table.insert(), rows)
        return {name: {"sql": url, "table": prefix + name} for name in data}

    async def sqlite(data):
        engine = sa.create_engine(f"sqlite:///{tmp_path}/rows.db", poolclass=sa.NullPool)
        return await tables(
            data, engine, "sqlite:///rows.db", sa.String(collation="nocase"), sa.JSON
        )

    async def postgresql(data):
        engine = request.getfixturevalue("postgresql")
        return await tables(
            data, engine, str(engine.url), sa.String(collation="nocase"), sa.ARRAY(sa.Text)
        )

    async def url(data):
        async def answer(asked):
            store.paths.append(path := asked.scope["raw_path"].decode())
            _, tenant, name, id_ = map(unquote, path.split("/"))
            rows = [
                r
                for r in data[name]
                if str(r["id"]).lower() == id_.lower() and r.get("tenant", tenant) == tenant
            ]
            return {"data": rows[0]} if rows else Response(status_code=404)

        peer = await peers(answering(answer), "")
        return {
            name: {"url": f"{peer.url}/{{tenant}}/{name}/{{id}}", "at": "data"} for name in data
        }

    SOURCES = {"function": function, "sqlite": sqlite, "postgresql": postgresql, "url": url}
    SOURCES |= {
        suffix: lambda data, suffix=suffix: file(data, suffix) for suffix in ("json", "yaml")
    }
    store.paths = []
    return store


async def allowed(user, *ids, tool="delete_ticket"):
    replies = {id_: await user.call(tool, {"ticket_id": id_}) for id_ in ids}
    assert {reply.status for reply in replies.values()} == {200}
    return [id_ for id_, reply in replies.items() if reply.ok]


@pytest.mark.parametrize("kind", KINDS)
async def test_an_ownership_rule_holds_and_an_id_is_only_data(site, desk, stored, kind):
    await desk.start(site, OWNERS + SUSPENDED + FROZEN, entities=await stored(kind))
    every = [f"T-{number}" for number in range(1, 7)]
    assert await allowed(site.user("user-1"), *every, *TRICKY_IDS) == ["T-1"]
    assert await allowed(site.user("maintainer"), *every) == ["T-1", "T-2"]
    assert all(path.count("/") == 3 and ".." not in path for path in stored.paths)


@pytest.mark.parametrize("kind", KINDS)
async def test_a_source_decides_for_a_tool_behind_the_gateway(
    modern_site, desk, peers, stored, kind
):
    upstream = await peers(desk.server)
    await start_gateway(
        modern_site,
        OWNERS.replace("delete_", "desk_delete_") + SUSPENDED,
        upstreams={"desk": {"url": upstream.url}},
        entities=await stored(kind),
        tools={"desk_delete_ticket": ON_TICKET},
    )
    await allowed(modern_site.user(), "T-1", "T-2", "T-4", "T-5", tool="desk_delete_ticket")
    assert desk.ran == ["T-1"]


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "function"])
async def test_a_tenant_gets_only_its_own_row_of_an_id(modern_site, desk, stored, kind):
    rows = [(1, "acme", "user-1"), (1, "globex", "user-2"), (2, "globex", "user-1")]
    data = {"Ticket": [dict(zip(("id", "tenant", "owner"), row, strict=True)) for row in rows]}
    declared = {"Ticket": {"attributes": {"tenant": "Tenant", "owner": "String"}}}
    entities = await stored(kind, data, declared)
    entities["Ticket"]["source"]["cache_ttl"] = 60
    with IdentityProvider() as globex:
        tenants = {
            "acme": {"issuer": modern_site.provider.issuer},
            "globex": {"issuer": globex.issuer},
        }
        policy = permit("delete_ticket", "resource.owner == principal.subject")
        await desk.start(modern_site, policy, entities=entities, tenants=tenants)
        other = modern_site.wire(globex.token("user-1", audience=modern_site.resource))
        for _ in range(2):
            assert await allowed(
                modern_site.user("user-1"), "1", "2", "01", "1.0", "x", "9" * 30
            ) == ["1"]
            assert await allowed(other, "1", "2") == ["2"]


async def test_json_null_in_sqlite_is_no_value(modern_site, desk, stored):
    data = {"Ticket": [{"id": "a", "labels": ["held"]}, {"id": "b", "labels": None}]}
    entities = await stored("sqlite", data, {"Ticket": {"attributes": {"labels": "Set<String>?"}}})
    await desk.start(
        modern_site, permit("delete_ticket", "!(resource has labels)"), entities=entities
    )
    assert await allowed(modern_site.user(), "a", "b") == ["b"]


def test_the_tenant_that_owns_a_row_does_not_hang_on_the_order_of_keys(tmp_path):
    entity = {"attributes": {"seller": "Tenant", "buyer": "Tenant"}, "source": {"function": "a:b"}}
    with pytest.raises(ConfigError, match="several Tenant attributes"):
        load_settings(configured(tmp_path, {}, entities={"Deal": entity}))


async def test_postgresql_gives_its_own_types(modern_site, desk, postgresql):
    id_ = str(uuid.uuid4())
    with postgresql.begin() as db:
        db.exec_driver_sql(
            "CREATE SCHEMA desk; CREATE TABLE desk.typed (key uuid, at timestamptz, cost numeric, host inet, tags jsonb);"
            f"""INSERT INTO desk.typed VALUES ('{id_}', '2030-01-01 01:00+01', 1.5, '10.0.0.1', '["a"]')"""
        )
    attributes = {"due": "datetime", "cost": "decimal", "host": "ipaddr", "tags": "Set<String>"}
    source = {
        "sql": str(postgresql.url),
        "table": "desk.typed",
        "columns": {"id": "key", "due": "at"},
    }
    policy = permit(
        "delete_ticket",
        'resource.due == datetime("2030-01-01") && resource.cost == decimal("1.5") && resource.host == ip("10.0.0.1") && resource.tags == ["a"]',
    )
    await desk.start(
        modern_site, policy, entities={"Ticket": {"attributes": attributes, "source": source}}
    )
    assert await allowed(modern_site.user(), id_, id_.upper(), "not-a-uuid") == [id_]


async def test_a_locked_table_gives_503_and_then_serves_again(
    modern_site, desk, stored, postgresql
):
    entities = await stored("postgresql")
    (source := entities["Ticket"]["source"])["timeout"] = "1s"
    await desk.start(modern_site, OWNERS, entities=entities)
    with postgresql.begin() as db:
        db.exec_driver_sql(f'LOCK TABLE "{source["table"]}"')
        assert (await modern_site.user().call("delete_ticket", {"ticket_id": "T-1"})).status == 503
    assert await allowed(modern_site.user(), "T-1") == ["T-1"]


@pytest.mark.parametrize(
    ("change", "logged"),
    [
        ({"table": "nope"}, 'there is no table "nope"'),
        ({"columns": {"owner": "ownr"}}, 'no column "ownr"; did you mean "owner"?'),
        ({"sql": "sqlite:///other.db"}, "unable to open database file"),
    ],
)
async def test_a_table_that_cannot_be_read_gives_503(
    modern_site, desk, stored, caplog, change, logged
):
    entities = await stored("sqlite")
    entities["Ticket"]["source"] |= change
    await desk.start(modern_site, OWNERS, entities=entities)
    assert (await modern_site.user().call("delete_ticket", {"ticket_id": "T-1"})).status == 503
    assert logged in caplog.text
    assert not (modern_site.folder / "other.db").exists()


TICKET = DATA["Ticket"][0]


@pytest.mark.parametrize(
    ("reply", "status", "logged"),
    [
        (Response(status_code=500), 503, "HTTP 500"),
        (Response(status_code=403), 503, "HTTP 403"),
        (RedirectResponse("/elsewhere"), 503, "HTTP 307"),
        (Response("<html>"), 503, "not JSON"),
        (
            Response('{"owner": "other", "owner": "user-1", "project": "web"}'),
            503,
            "same key twice",
        ),
        ([TICKET], 200, "not one object"),
        (TICKET | {"id": "T-2"}, 200, "another id"),
        (TICKET | {"owner": ["user-1"]}, 200, '"owner" is not a string'),
        (TICKET | {"@odata.nextLink": "more"}, 200, "several pages"),
    ],
)
async def test_a_bad_reply_allows_nothing(modern_site, desk, peers, caplog, reply, status, logged):
    asked = []

    async def answer(request):
        asked.append(request.headers)
        return reply

    entities, peer = desk.entities(), await peers(answering(answer), "/{id}")
    entities["Ticket"]["source"] = {"url": peer.url, "headers": {"X-Key": "k"}}
    await desk.start(modern_site, OWNERS, entities=entities)
    got = await modern_site.user().call("delete_ticket", {"ticket_id": "T-1"})
    assert (got.status, desk.ran, logged in caplog.text) == (status, [], True)
    assert [(one["x-key"], one.get("authorization")) for one in asked] == [("k", None)]


async def test_rows_got_with_a_callers_own_token_are_cached_for_that_token(
    modern_site, desk, peers
):
    async def exchange(request):
        return {"access_token": "for-" + (await request.form())["subject_token"][-8:]}

    async def answer(request):
        bearers.append(request.headers["authorization"])
        return TICKET if len(bearers) == 1 else Response(status_code=403)

    bearers, entities = [], desk.entities()
    issuer, peer = (
        await peers(answering(exchange), "/token"),
        await peers(answering(answer), "/{id}"),
    )
    entities["Ticket"]["source"] = {
        "url": peer.url,
        "cache_ttl": 60,
        "credentials": {"grant": "token_exchange"},
    }
    tenant = {"token_endpoint": issuer.url, "client_id": "us", "client_secret": "s"}
    await desk.start(modern_site, permit("delete_ticket"), entities=entities, tenant=tenant)
    one, two = modern_site.user("user-1"), modern_site.user("user-2")
    assert [await allowed(user, "T-1") for user in (one, two, one)] == [["T-1"], [], ["T-1"]]
    assert bearers == [f"Bearer for-{user.token[-8:]}" for user in (one, two)]


async def test_a_file_is_reloaded_and_a_broken_one_changes_nothing(modern_site, desk, stored):
    await desk.start(modern_site, OWNERS, entities=await stored("json"))
    file, user = modern_site.folder / "Ticket.json", modern_site.user("user-2")
    file.write_text(json.dumps([TICKET | {"owner": "user-2"}]))
    await eventually(lambda: allowed(user, "T-1"))
    file.write_text("[{")
    assert not await modern_site.installed.lifecycle.reload()
    assert await allowed(user, "T-1", "T-2") == ["T-1"]


async def test_a_function_shares_the_state_of_the_module_that_the_server_imported(
    tmp_path, monkeypatch
):
    (tmp_path / "desk_state.py").write_text("imports = []\ndef by_id(ids, tenant): return []")
    (tmp_path / "server.py").write_text(
        "import desk_state, fastmcp\nmcp = fastmcp.FastMCP()\ndesk_state.added = desk_state.by_id"
    )
    project, findings = await examine(configured(tmp_path, {"function": "desk_state.py:added"}))
    assert (project is not None, findings) == (True, [])


def configured(folder, source, name="Ticket", **more):
    (folder / "server.py").exists() or (folder / "server.py").write_text(
        "import fastmcp\nmcp = fastmcp.FastMCP()"
    )
    config = {
        "resource": RESOURCE,
        "server": "server.py",
        "tenants": {"acme": {"issuer": "https://a.example"}},
    }
    entity = {"attributes": {"owner": "String", "legal_hold": "Bool?"}, "source": source}
    return write_project(folder, config | {"entities": {name: entity}} | more)


@pytest.mark.parametrize(
    ("source", "fault"),
    [
        ({}, "give one of file, function, sql and url"),
        ({"url": "https://a.example/{id}", "function": "a:b"}, "give one of"),
        ({"url": "https://{id}.example/"}, "not in the host"),
        ({"url": "https://a.example{id}"}, "not in the host"),
        ({"url": "https://a.example/rows"}, "needs {id}"),
        ({"url": "https://a.example/{subject}"}, "{subject} is unknown"),
        ({"url": "http://a.example/{id}"}, "use https"),
        ({"sql": "sqlite:///a.db"}, "sql needs table"),
        ({"sql": "sqlite:///a.db", "table": "t", "columns": {"ownr": "o"}}, 'did you mean "owner"'),
        ({"function": "rows.py"}, "write it as tickets.py:by_id"),
        ({"function": "rows.py:f", "table": "t"}, "table is for a source with sql"),
        ({"file": "nope.json"}, "there is no"),
    ],
)
def test_a_source_that_makes_no_sense_is_refused(tmp_path, source, fault):
    with pytest.raises(ConfigError) as refused:
        load_settings(configured(tmp_path, source))
    assert fault in str(refused.value)


@pytest.mark.parametrize(
    ("source", "text", "finding"),
    [
        ({"function": "nope.py:f"}, "", "there is no file"),
        ({"function": "x.py:by_ids"}, "def by_id(a, b): ...", 'did you mean "by_id"'),
        ({"function": "x.py:by_id"}, "def by_id(ids): ...", "must take two arguments"),
        ({"function": "x.py:by_id"}, "1/0", "ZeroDivisionError"),
        ({"sql": "postgresql://app:hunter2/x", "table": "t"}, "", "not a database URL"),
        ({"sql": "hunter2", "table": "t"}, "", "not a database URL"),
        ({"sql": "mssql+aioodbc://u:hunter2@h/d", "table": "t"}, "", "async driver"),
        ({"file": "x.yaml"}, "a: b", "x.yaml:1: the file must be a list of rows"),
        ({"file": "x.yaml"}, "- {id: a, owner: b}\n- {owner: b}", 'x.yaml:2: row 2 has no "id"'),
        (
            {"file": "x.yaml"},
            "- {id: a}",
            'warning: the row "a" cannot be used: its "owner" is missing',
        ),
        (
            {"file": "x.yaml"},
            "- {id: a, owner: b}\n- {id: a, owner: c}",
            "x.yaml:2: warning: the id",
        ),
        ({"file": "x.yaml"}, "- {id: a, owner: b, legal_hld: true}", 'a key like "legal_hold"'),
        ({"file": "x.json"}, "[\n{]", "x.json:2: not valid JSON"),
    ],
)
async def test_check_opens_each_source_and_contacts_none(tmp_path, source, text, finding):
    for name in ("x.py", "x.yaml", "x.json"):
        (tmp_path / name).write_text(text)
    (found,) = map(str, (await examine(configured(tmp_path, source)))[1])
    assert finding in found
    assert "hunter2" not in found


@pytest.mark.parametrize(
    ("source", "warns"),
    [
        ({"sql": "${UNSET_FOR_A_REVIEW}", "table": "t"}, True),
        ({"url": "https://a.example/{id}"}, True),
        ({"url": "https://a.example/{tenant}/{id}"}, False),
    ],
)
def test_check_warns_where_a_source_cannot_tell_tenants_apart(tmp_path, command, source, warns):
    tenants = {name: {"issuer": f"https://{name}.example", "source": source} for name in "ab"}
    outcome = command("check", configured(tmp_path, source, tenants=tenants))
    assert outcome.code == 0
    assert ("the source of Ticket cannot tell tenants apart" in outcome.out) == warns
    assert ('tenants "a" and "b" share a source' in outcome.out) == warns


async def test_the_text_null_is_a_claim_like_any_other(modern_site, desk):
    with closing(sqlite3.connect(modern_site.folder / "people.db")) as db:
        db.executescript(
            "CREATE TABLE people (id TEXT, groups TEXT); INSERT INTO people VALUES ('user-1', 'null')"
        )
    tenant = {"source": {"sql": "sqlite:///people.db", "table": "people"}}
    await desk.start(
        modern_site, permit("delete_ticket", 'principal in Group::"null"'), tenant=tenant
    )
    assert await allowed(modern_site.user(), "T-1") == ["T-1"]


async def test_a_reply_for_an_id_with_a_slash_must_have_that_id(modern_site, desk, peers):
    async def answer(request):
        id_ = request.url.path[1:]
        return {"owner": "user-1"} | ({"id": id_} if id_ == "c/d" else {})

    source = {"url": (await peers(answering(answer), "/{id}")).url}
    entities = {"Ticket": {"attributes": {"owner": "String"}, "source": source}}
    await desk.start(
        modern_site, permit("delete_ticket", 'resource.owner == "user-1"'), entities=entities
    )
    assert await allowed(modern_site.user(), "a", "a/b", "c/d") == ["a", "c/d"]
