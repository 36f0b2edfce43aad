"""A federation's files: they load, and callers get what a client of the router would."""

import re
from pathlib import Path

import pytest
from fastmcp import FastMCP
from graphql import build_schema, print_schema

from relayauth.errors import ConfigError
from relayauth.gateway.graphql.tools import Operations
from tests.gateway.graphql.test_scopes import schema_of, scopes
from tests.gateway.peers import answering
from tests.harness import PERMIT_ALL

FIND = "query Find($s: Speed, $w: Where) { parcels(speed: $s, where: $w) { id } }"
SUPERGRAPH = Path(__file__).with_name("supergraph.graphql").read_text()
UNSEEN = re.compile(r"secret|join__|link|@needs|needs__|private|depot", re.IGNORECASE)
SPECS = "https://specs.apollo.dev"
FEDERATION = f'url: "{SPECS}/federation/v2.5"'


@pytest.fixture
async def router(peers):
    async def answer(_request):
        return {"data": {"parcels": []}}

    return await peers(answering(answer), "/graphql")


async def start(site, router, schema=SUPERGRAPH, operations="query Ping { __typename }"):
    (site.folder / "schema.graphql").write_text(schema)
    (site.folder / "operations.graphql").write_text(operations)
    files = {"schema": "schema.graphql", "operations": "operations.graphql"}
    built_in = {"arbitrary_operations": True, "expose_schema": True}
    server = FastMCP("gateway", dereference_schemas=False)
    await site.start(server, PERMIT_ALL, graphql={"url": router.url} | files | built_in)
    return server


def assert_shows(text, expected):
    assert print_schema(build_schema(text)) == print_schema(build_schema(expected))


async def test_nothing_hidden_is_shown(modern_site, router):
    await start(modern_site, router, operations=FIND)
    user = modern_site.user()
    text = (await user.call("get_schema")).text
    assert not UNSEEN.search(text)
    assert 'value: Int @requiresScopes(scopes: [["read:value"]])' in text
    assert list(build_schema(text).type_map["Parcel"].fields) == ["id", "label", "sender", "value"]
    listed = str((await user.request("tools/list")).result["tools"])
    assert "SLOW" in listed
    assert not UNSEEN.search(listed)


async def test_nothing_hidden_is_sent_or_suggested(modern_site, router):
    await start(modern_site, router)
    for query, variables in [
        ("{ secretTotal }", {}),
        ("{ secretTota }", {}),
        ("{ parcels { secretKey } }", {}),
        ("{ parcels(secretDebug: true) { id } }", {}),
        ("{ parcels(speed: SECRET_FAST) { id } }", {}),
        ('{ parcels(where: {secretDepot: "a"}) { id } }', {}),
        ("{ item { ... on SecretCrate { __typename } } }", {}),
        ("{ item { ... on SecretCrat { __typename } } }", {}),
        ("{ item { sender } }", {}),
        ("query ($g: join__Grap) { __typename }", {}),
        ("query ($s: Speed) { parcels(speed: $s) { id } }", {"s": "SECRET_FAST"}),
        ("query ($s: Speed) { parcels(speed: $s) { id } }", {"s": "SECRET_FAS"}),
        ("query ($w: Where) { parcels(where: $w) { id } }", {"w": {"secretDepot": "a"}}),
    ]:
        arguments = {"query": query, "variables": variables}
        reply = await modern_site.user().call("execute_graphql", arguments)
        assert reply.result["isError"], query
        assert not UNSEEN.search(reply.text.partition("Did you mean")[2]), query
    assert router.seen == []


async def test_only_the_operators_own_operation_can_use_what_is_hidden(modern_site, router):
    await start(modern_site, router, operations="query Total { secretTotal } " + FIND)
    user = modern_site.user()
    assert "SECRET" not in (await user.request("tools/list")).raw
    assert "total" in await user.tools()
    assert (
        "Cannot query field"
        in (await user.call("execute_graphql", {"query": "{ secretTotal }"})).text
    )


async def test_scopes_hold_even_where_a_hidden_type_asks_for_them(modern_site, router):
    await start(modern_site, router)
    for query, scope in [
        ("{ parcels { value } }", "read:value"),
        ("{ parcels { sender } }", "read:sender"),
        ("{ item { label } }", "read:crate"),
    ]:
        reply = await modern_site.user().call("execute_graphql", {"query": query})
        assert reply.challenge == [scope]
    assert router.seen == []
    assert (await modern_site.user().call("execute_graphql", {"query": "{ parcels { id } }"})).ok


@pytest.mark.parametrize("directive", ["inaccessible", "requiresScopes"])
@pytest.mark.parametrize(
    ("head", "name"),
    [
        ("", "NAME"),
        (f"@link({FEDERATION})", "federation__NAME"),
        (f'@link({FEDERATION}, as: "fed")', "fed__NAME"),
        (f'@link({FEDERATION}, import: [{{name: "@NAME", as: "@x"}}])', "x"),
        (f'@link({FEDERATION}, import: {{name: "@NAME", as: "@x"}})', "x"),
        (f'@link(url: "{SPECS}/NAME/v0.2/?a=b#c", as: "x")', "x"),
        (f'@core(feature: "{SPECS}/NAME/v0.1", as: "x")', "x"),
        (f'@use(url: "{SPECS}/link/v1.0", as: "use") @use(url: "{SPECS}/NAME/v0.2", as: "x")', "x"),
        (f'@c(feature: "{SPECS}/core/v0.2", as: "c") @c(feature: "{SPECS}/NAME/v1", as: "x")', "x"),
    ],
)
def test_every_spelling_counts(tmp_path, directive, head, name):
    use = f'@{name}(scopes: [["s"]])' if directive == "requiresScopes" else f"@{name}"
    text = f"{head and 'extend schema'} {head} type Query {{ a: Int b: Int {use} }}"
    schema = schema_of(tmp_path, text.replace("NAME", directive))
    if directive == "requiresScopes":
        assert scopes("{ b }", schema) == ["s"]
    else:
        assert_shows(schema.text, "type Query { a: Int }")


@pytest.mark.parametrize(
    ("written", "shown"),
    [
        ("type Query { a: Int t: [T!] } type T { b: Int } extend type T #", ""),
        ("type Query { a: Int t: T } type T { b: Int # }", ""),
        ("type Query { a: Int u: U } union U = T type T # { b: Int }", ""),
        ("type Query { a(s: S): Int b(s: S!): Int } scalar S #", ""),
        ("type Query { a: Int b(i: I!): Int } input I { x: Int! # y: Int }", ""),
        ("type Query { a: Int _service: _Service b: Int # }", ""),
        ("type Query { a: Int } type Mutation { b: Int # }", ""),
        ("type Query { a: Int } directive @d(e: E!) on FIELD enum E # { X }", ""),
        ("type Query { a(e: [E] = [X]): Int } enum E { X # Y }", "enum E { Y }"),
        ("type Query { a(i: I = {x: 1}): Int } input I { x: Int # y: Int }", "input I { y: Int }"),
        (
            "type Query { a: Int } union U = Query | T type T # { b: Int }",
            "union U = Query",
        ),
        (
            "type Query { a: Int } interface I { b(x: Int): Int c: Int }"
            " type T implements I { b(x: Int #): Int c: Int # }",
            "interface I { b: Int } type T implements I { b: Int }",
        ),
        (
            "type Query { a: Int } interface I { b(x: Int! = 1 #): Int c: Int }"
            " type T implements I { b(x: Int!): Int c: Int }",
            "interface I { c: Int } type T implements I { b(x: Int!): Int c: Int }",
        ),
    ],
)
def test_what_depends_on_something_hidden_is_hidden(tmp_path, written, shown):
    schema = schema_of(tmp_path, written.replace("#", "@inaccessible"))
    assert_shows(schema.text, "type Query { a: Int } " + shown)


@pytest.mark.parametrize(
    ("written", "shown"),
    [
        ("extend type Query { a: Int }", ""),
        (
            'extend type Query { a: Int } extend type T @key(fields: "b") { b: ID @external }'
            " extend type T { c: ID } directive @key(fields: _FieldSet!) on OBJECT",
            "type T { b: ID c: ID }",
        ),
        (
            f'extend schema @link({FEDERATION}, import: ["@key"]) type Query {{ a: Int }}'
            " directive @key(fields: FieldSet!) on OBJECT"
            " directive @link(url: String, import: [link__Import]) repeatable on SCHEMA",
            "",
        ),
        (
            f"extend schema @link({FEDERATION})"
            ' type Query { a(c: ID @federation__fromContext(field: "$c { id }")): Int }',
            "",
        ),
        (
            "type Query { a: Int } directive @requiresScopes(scopes: [[openfed__Scope!]!]!) on ENUM"
            ' type Mutation { b: edfs__PublishResult @edfs__natsPublish(subject: "s") }',
            "type Mutation { b: edfs__PublishResult }"
            " type edfs__PublishResult { success: Boolean! }",
        ),
        (
            "type Query { a: Int } interface I { b: ID }"
            ' type T implements I @key(fields: "b") { b: ID @deprecated }'
            " extend type T { c: ID @deprecated(reason: null) }"
            " directive @tag(name: String) on FIELD",
            "interface I { b: ID } type T implements I { b: ID @deprecated c: ID }"
            " directive @tag(name: String) on FIELD",
        ),
    ],
)
async def test_a_subgraphs_schema_loads(modern_site, router, written, shown):
    await start(modern_site, router, written)
    text = (await modern_site.user().call("get_schema")).text
    assert_shows(text, "type Query { a: Int } " + shown)


async def test_a_subgraph_may_have_no_queries(modern_site, router):
    schema = 'type T @key(fields: "b") { b: ID } extend type Mutation { t: T }'
    await start(modern_site, router, schema, "mutation Make { t { b } }")
    assert (await modern_site.user().call("make")).ok
    reply = await modern_site.user().call("execute_graphql", {"query": "{ __typename }"})
    assert "The query is refused" in reply.text


def test_a_subgraphs_entities_keep_their_scopes(tmp_path):
    text = """type Query { _entities(representations: [_Any!]!): [_Entity]! }
        type T @key(fields: "b") @requiresScopes(scopes: [["s"]]) { b: ID }"""
    query = "{ _entities(representations: []) { ... on T { b } } }"
    assert scopes(query, schema_of(tmp_path, text)) == ["s"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("extend type Usre { b: ID }", "Cannot extend type 'Usre'"),
        ("type T @shareable { b: ID } extend type Usre @inaccessible", "Cannot extend"),
        ('type T @shareable { b: ID } extend scalar S @requiresScopes(scopes: [["s"]])', "extend"),
        ("type T @shareable { b: Scope }", "Unknown type 'Scope'"),
    ],
)
def test_a_mistake_is_not_taken_for_a_subgraphs_habit(tmp_path, text, words):
    with pytest.raises(ConfigError, match=words):
        schema_of(tmp_path, f"type Query {{ a: Int }} {text}")


def test_a_schema_outside_a_federation_is_shown_as_written(tmp_path):
    text = 'type Query {\n  a: core__User @link(by: "id")\n}\n\nscalar core__User'
    assert schema_of(tmp_path, text).text == text


@pytest.mark.parametrize(
    "mention",
    [
        "directive @requiresScopes(scopes: [[String!]!]!) on FIELD_DEFINITION",
        "directive @federation__requiresScopes(scopes: [[federation__Scope!]!]!) on OBJECT",
        f'extend schema @link({FEDERATION}, import: ["@requiresScopes"])',
        f'extend schema @link({FEDERATION}, import: [{{name: "@requiresScopes", as: "@x"}}])',
        f'extend schema @link(url: "{SPECS}/requiresScopes/v0.1")',
    ],
)
async def test_a_schema_that_has_lost_its_scopes_is_warned_of(modern_site, router, mention, caplog):
    server = await start(modern_site, router, f"type Query {{ a: Int }}\n{mention}")
    (provider,) = (one for one in server.providers if isinstance(one, Operations))
    (caution,) = provider.cautions()
    assert (Path(caution.file).name, caution.line, caution.warning) == ("schema.graphql", 2, True)
    assert "never used" in caution.message
    assert str(caution) in caplog.text
    for sound in (SUPERGRAPH, f"extend schema @link({FEDERATION}) type Query {{ a: Int }}"):
        (modern_site.folder / "schema.graphql").write_text(sound)
        assert await modern_site.installed.lifecycle.reload()
        assert provider.cautions() == []
