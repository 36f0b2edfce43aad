"""Results that are not plain rows: hits that have only ids, exports, and a tool's own errors."""

import json
from dataclasses import dataclass
from decimal import Decimal

import pytest
import sqlalchemy as sa
from fastmcp import FastMCP
from fastmcp.exceptions import ToolError
from fastmcp.server.middleware import Middleware
from fastmcp.tools.base import ToolResult
from mcp_types import TextContent
from pydantic import BaseModel, computed_field

from relayauth import filter_rows
from relayauth.sql import row_condition
from tests.harness import PERMIT_ALL
from tests.review.projects import ACME, GLOBEX, project
from tests.servers import forbid, permit

DOCS = [
    {"id": "mine", "owner": "user-1", "tenant": "acme", "secret": True, "phone": "555-0100"},
    {"id": "theirs", "owner": "user-2", "tenant": "acme", "secret": False, "phone": "555-0101"},
    {"id": "foreign", "owner": "user-1", "tenant": "globex", "secret": False, "phone": "555-0102"},
]
ATTRIBUTES = {"owner": "String", "tenant": "Tenant", "secret": "Bool"}
OWN = permit(
    "row:view", "resource.owner == principal.subject && resource.tenant == principal.tenant"
)
LOADED = {"entities": {"Doc": {"attributes": ATTRIBUTES, "source": {"file": "docs.json"}}}}
HITS = {"search": {"rows": {"entity": "Doc", "at": "hits", "load": True}}}
GUARDED = {"Doc": {"attributes": ATTRIBUTES, "guarded": "phone"}}


class Hit(BaseModel):
    id: str
    score: float


class Hits(BaseModel):
    hits: list[Hit]


def index():
    server = FastMCP("index")

    @server.tool
    def search(ids: list[str]) -> Hits:
        return Hits(hits=[Hit(id=id_, score=1) for id_ in ids])

    return server


@pytest.mark.parametrize("row_filter", ["compiled", "cedar"])
async def test_hits_are_judged_on_their_source_in_one_batch(modern_site, row_filter):
    (modern_site.folder / "source.py").write_text(
        "import json, pathlib\n"
        "def docs(ids, tenant):\n"
        "    with open(pathlib.Path(__file__).with_name('asked'), 'a') as asked: print(json.dumps(ids), file=asked)\n"
        f"    return [doc for doc in {DOCS} if doc['id'] in ids]\n"
    )
    server = FastMCP("index")
    hits = [
        {"id": "theirs", "owner": "user-1"},
        {"id": "gone"},
        {"id": "mine", "owner": "old"},
        {"id": "foreign"},
        {},
        {"id": [1]},
    ]
    server.tool(lambda: {"hits": hits}, name="search")
    entities = {"Doc": {"attributes": ATTRIBUTES, "source": {"function": "source.py:docs"}}}
    await modern_site.start(
        server, permit("search") + OWN, entities=entities, tools=HITS, row_filter=row_filter
    )
    assert (await modern_site.user().call("search")).data == {
        "hits": [{"id": "mine", "owner": "old"}]
    }
    (asked,) = (modern_site.folder / "asked").read_text().splitlines()
    assert sorted(json.loads(asked)) == ["foreign", "gone", "mine", "theirs"]
    assert modern_site.audit("result")[-1]["rows_dropped"] == 5


async def test_an_upstreams_hits_are_loaded_and_count_for_history(site, peers):
    (site.folder / "docs.json").write_text(json.dumps(DOCS))
    policies = permit("index_search") + OWN + forbid("index_search", "context.history.secrets > 0")
    await site.start(
        FastMCP("gateway", dereference_schemas=False),
        policies,
        upstreams={"index": {"url": (await peers(index())).url}},
        tools={"index_search": HITS["search"]},
        history={"secrets": {"of": "row:view", "when": "resource.secret", "within": "1h"}},
        **LOADED,
    )
    call = ("index_search", {"ids": ["theirs", "mine"]})
    assert (await site.user().call(*call)).data == {"hits": [{"id": "mine", "score": 1}]}
    assert not (await site.user().call(*call)).ok


def test_review_knows_of_loaded_rows(tmp_path, command):
    cases = """
callers: {ann: {claims: {sub: user-1}}}
entities:
  Doc:
    mine: {owner: user-1, tenant: acme, secret: false}
    theirs: {owner: user-2, tenant: acme, secret: false}
cases:
  - {caller: ann, call: search, arguments: {ids: []}, result: {hits: [{id: mine}, {id: theirs}]}, kept: [mine]}
"""

    def searching(name, tools=HITS, **config):
        (tmp_path / name).mkdir()
        (tmp_path / name / "docs.json").write_text(json.dumps(DOCS))
        server = "from tests.rules.test_other_results import index\nmcp = index()\n"
        return project(
            tmp_path / name,
            permit("search") + OWN,
            server=server,
            cases=cases,
            tools=tools,
            principal={},
            **LOADED | config,
        )

    old = searching("old")
    assert "Doc rows" not in command("check", old, "--fix").out
    assert command("test", old, "--strict").code == 0
    believed = searching("believed", {"search": {"rows": {"entity": "Doc", "at": "hits"}}})
    assert "tools.search.rows" in command("diff", old, believed).out
    outcome = command("check", searching("bare", entities=GUARDED))
    assert "load needs a source" in outcome.out + outcome.err


class Doc(BaseModel):
    id: str
    owner: str
    tenant: str
    secret: bool
    phone: str

    @computed_field
    def link(self) -> str:
        return f"tel:{self.phone}"


@dataclass
class PlainDoc:
    id: str
    owner: str
    tenant: str
    secret: bool
    phone: str


def from_sql():
    selects = [
        sa.select(*(sa.literal(value).label(key) for key, value in doc.items())) for doc in DOCS
    ]
    with sa.create_engine("sqlite://").connect() as connection:
        return connection.execute(sa.union_all(*selects)).all()


def exporter(rows=lambda: DOCS, entity="Doc"):
    server = FastMCP("exports")

    @server.tool
    async def export() -> str:
        kept = await filter_rows(entity, rows())
        return "\n".join(",".join(map(repr, row.values())) for row in kept)

    return server


@pytest.mark.parametrize(
    "rows",
    [
        lambda: DOCS,
        lambda: (Doc(**doc) for doc in DOCS),
        lambda: [PlainDoc(**doc) for doc in DOCS],
        from_sql,
    ],
    ids=["dicts", "models", "dataclasses", "sql"],
)
async def test_an_export_has_only_what_the_caller_may_see_and_is_audited(site, rows):
    await site.start(exporter(rows), permit("export") + OWN, entities=GUARDED)
    assert (await site.user().call("export")).text == "'mine','user-1','acme',True"
    line = site.audit("result")[-1]
    assert (line["tool"], line["entity"], line["rows_kept"], line["rows_dropped"]) == (
        "export",
        "Doc",
        1,
        2,
    )
    assert DOCS[0]["phone"] == "555-0100"


async def test_an_export_keeps_python_values_has_masks_and_counts_for_history(modern_site):
    policies = permit("export") + OWN + forbid("export", "context.history.secrets > 0")
    await modern_site.start(
        exporter(lambda: [DOCS[0] | {"cost": Decimal("1.50")}]),
        policies,
        entities={"Doc": {"attributes": ATTRIBUTES, "masks": {"phone": {"keep_last": 2}}}},
        history={"secrets": {"of": "row:view", "when": "resource.secret", "within": "1h"}},
    )
    assert (await modern_site.user().call("export")).text.endswith("'****00',Decimal('1.50')")
    assert not (await modern_site.user().call("export")).ok


async def test_a_cache_gives_an_export_to_nobody_else(modern_site):
    server, kept = exporter(), []

    class OneCacheForAll(Middleware):
        async def on_call_tool(self, context, call_next):
            kept.append(kept[0] if kept else await call_next(context))
            return kept[0]

    server.add_middleware(OneCacheForAll())
    await modern_site.start(server, permit("export") + OWN, entities=GUARDED)
    assert "mine" in (await modern_site.user().call("export")).text
    assert "kept it for another caller" in (await modern_site.user("user-2").call("export")).text


@pytest.mark.parametrize(
    ("server", "message"),
    [
        (exporter(entity="Dok"), 'did you mean "Doc"?'),
        (exporter(lambda: DOCS[0]), "this is one dict"),
        (exporter(lambda: [("mine", "user-1")]), "and not a tuple"),
        (exporter(lambda: [object()]), "mappings, pydantic models and dataclasses"),
    ],
    ids=["entity", "one row", "tuples", "objects"],
)
async def test_a_wrong_use_of_filter_rows_is_named(modern_site, server, message):
    await modern_site.start(server, permit("export") + OWN, entities=GUARDED)
    assert message in (await modern_site.user().call("export")).text


def test_check_names_filter_rows_and_gives_advice_that_works(tmp_path, command):
    def checked(name, attributes, policies=""):
        server = "from tests.rules.test_other_results import exporter\nmcp = exporter()\n"
        entities = {"Doc": {"attributes": attributes}, "Note": {"attributes": {"tenant": "Tenant"}}}
        config = {
            "entities": entities,
            "tools": {"export": {"rows": "Doc"}},
            "tenants": {"acme": ACME, "globex": GLOBEX},
        }
        outcome = command(
            "check",
            project(
                tmp_path / name,
                permit("export") + permit("row:view") + policies,
                server=server,
                principal={},
                **config,
            ),
        )
        return outcome.out + outcome.err

    first = checked("first", {"tenant_id": "String"})
    assert "have the tool call filter_rows" in first
    assert "declare the attribute tenant_id as Tenant" in first
    assert "unless resource.tenant_id == principal.tenant" in first
    wall = 'forbid (principal, action == Action::"row:view", resource is Doc) unless { resource.tenant_id == principal.tenant };'
    assert "tenants' Doc rows" not in checked("mended", {"tenant_id": "Tenant"}, wall)
    wrong = checked(
        "wrong", {"tenant_id": "Tenant"}, forbid("row:view", "resource.tenant != principal.tenant")
    )
    assert (
        'did you mean "tenant_id"? Doc lacks it' in wrong,
        'did you mean "tenant"?' in wrong,
    ) == (True, False)


def failing():
    server = FastMCP("failing")

    @server.tool
    def get(how: str) -> list[dict]:
        if how == "result":
            return ToolResult(
                "Ask for fewer rows", structured_content={"result": DOCS}, is_error=True
            )
        try:
            raise KeyError(DOCS[1]["phone"])
        except KeyError as error:
            if how == "crash":
                raise
            raise ToolError("Ask for fewer rows") from error

    return server


@pytest.mark.parametrize("shows", [True, False])
async def test_only_a_deliberate_error_reaches_the_model(site, shows):
    await site.start(
        failing(),
        permit("get") + OWN,
        entities=GUARDED,
        tools={"get": {"rows": "Doc", "show_errors": shows}},
    )
    for how in ("raise", "result", "crash"):
        reply = await site.user().call("get", {"how": how})
        assert (reply.ok, "555-01" in reply.raw) == (False, False)
        assert ("Ask for fewer rows" in reply.text) == (shows and how != "crash")


async def test_an_upstreams_error_passes_as_text_alone(site, peers):
    upstreams = {"up": {"url": (await peers(failing())).url}}
    tools = {"up_get": {"rows": "Doc", "show_errors": True}}
    await site.start(
        FastMCP("gateway", dereference_schemas=False),
        permit("up_get") + OWN,
        entities=GUARDED,
        tools=tools,
        upstreams=upstreams,
    )
    reply = await site.user().call("up_get", {"how": "result"})
    assert (reply.ok, reply.text, "555-01" in reply.raw) == (False, "Ask for fewer rows", False)


@pytest.mark.parametrize("content", [None, ["Ask for fewer rows", json.dumps(DOCS)]])
async def test_an_errors_data_does_not_pass_as_its_text(modern_site, content):
    server = FastMCP("failing")

    @server.tool
    def get() -> list[dict]:
        blocks = content and [TextContent(type="text", text=text) for text in content]
        return ToolResult(blocks, structured_content={"so_far": DOCS}, is_error=True)

    tools = {"get": {"rows": "Doc", "show_errors": True}}
    await modern_site.start(server, permit("get") + OWN, entities=GUARDED, tools=tools)
    reply = await modern_site.user().call("get")
    assert (reply.ok, "555-01" in reply.raw) == (False, False)
    assert ("Ask for fewer rows" if content else "Its error is withheld") in reply.text


async def searched(site, result):
    (site.folder / "docs.json").write_text(json.dumps(DOCS))
    server = FastMCP("index")
    server.tool(lambda: result, name="search")
    await site.start(server, permit("search") + OWN, tools=HITS, **LOADED)
    return (await site.user().call("search")).data


async def test_a_hit_with_other_keys_is_judged_elsewhere_in_the_result(modern_site):
    mine, theirs = {"id": "mine", "text": "a"}, {"id": "theirs", "text": "b"}
    others = {"id": "query-1", "text": "parcel", "index": {"id": "main", "shards": 2}}
    result = {"hits": [mine | {"similar": [theirs, mine]}], "best": theirs | {"why": "c"}}
    assert await searched(modern_site, result | others) == {
        "hits": [mine | {"similar": [mine]}],
        **others,
    }


async def test_another_tenants_hit_is_not_judged_as_our_row_of_that_id(modern_site):
    ours = {"id": "mine", "tenant": "acme"}
    hits = [{"id": "mine", "tenant": "globex"}, ours, {"id": "mine", "Tenant": "globex"}]
    assert await searched(modern_site, {"hits": hits}) == {"hits": [ours]}


async def test_filter_rows_refuses_a_type_that_no_policy_was_checked_against(modern_site):
    (modern_site.folder / "docs.json").write_text(json.dumps(DOCS))
    # The forbid is valid for a Note. For a Doc it compares a Bool with a text, and never applies.
    policies = (
        permit("export") + permit("row:view") + forbid("row:view", 'resource.secret == "yes"')
    )
    entities = LOADED["entities"] | {"Note": {"attributes": {"secret": "String"}}}
    await modern_site.start(exporter(), policies, entities=entities)
    assert "have not been checked against Doc" in (await modern_site.user().call("export")).text


async def test_a_condition_on_a_type_that_no_policy_was_checked_against_is_inexact(modern_site):
    (modern_site.folder / "docs.json").write_text(json.dumps(DOCS))
    server = FastMCP("counts")

    @server.tool
    def count() -> bool:
        return row_condition("Doc", sa.table("docs", sa.column("id", sa.String))).exact

    await modern_site.start(server, PERMIT_ALL, **LOADED)
    assert (await modern_site.user().call("count")).data is False


@pytest.mark.parametrize("form", ["{0}\n{0}", "[{0},", "\ufeff{0}"], ids=["lines", "cut", "marked"])
async def test_an_error_that_is_nearly_json_shows_no_rows(modern_site, form):
    server = FastMCP("failing")
    server.tool(lambda: ToolResult(form.format(json.dumps(DOCS[1])), is_error=True), name="get")
    tools = {"get": {"rows": "Doc", "show_errors": True}}
    await modern_site.start(server, permit("get") + OWN, entities=GUARDED, tools=tools)
    reply = await modern_site.user().call("get")
    assert ("is withheld" in reply.text, "555-01" in reply.raw) == (True, False)
