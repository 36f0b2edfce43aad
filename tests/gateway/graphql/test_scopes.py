"""From `@requiresScopes` to an operation's scopes, and the faults that the files can have."""

from itertools import chain, combinations
from pathlib import Path

import pytest
from graphql import GraphQLError
from hypothesis import given, settings
from hypothesis import strategies as st

from relayauth.errors import ConfigError
from relayauth.gateway.graphql.operations import prepare_query, read_operations, snake_case
from relayauth.gateway.graphql.schema import read_schema

STAFF = read_schema(Path(__file__).with_name("staff.graphql"))


def scopes(query, schema=STAFF, name=None):
    return [" ".join(group) for group in prepare_query(schema, query, name, False).scopes]


def schema_of(folder, text):
    (folder / "schema.graphql").write_text(text)
    return read_schema(folder / "schema.graphql")


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("{ version __typename }", []),
        ("{ facts }", ["read:fact", "read:all"]),
        ("{ facts employees { id } }", ["read:fact read:employee read:private", "read:all"]),
        ("{ employees { id } facts }", ["read:employee read:private read:fact", "read:all"]),
        ("{ version: facts }", ["read:fact", "read:all"]),
        ("{ facts: version }", []),
        ("{ facts @skip(if: true) }", ["read:fact", "read:all"]),
        ("{ ...A } fragment A on Query { ... { ...B } } fragment B on Query { pin }", ["pin"]),
        ("{ mood }", ["mood"]),
        ("{ vault { __typename } }", ["vault"]),
        ("{ node { id } door { width } }", []),
        ("{ node { code } }", ["door:code"]),
        ("{ door { label } }", ["node:label"]),
        ("{ node { ... on Door { code label } } }", ["door:code node:label"]),
        ("{ found { __typename } }", []),
        ("{ found { ... on Vault { id } } }", ["vault"]),
        ("{ found { ... on Node { code } } }", ["door:code"]),
        ('mutation { hire(by: {name: "a"}) }', ["write:employee"]),
    ],
)
def test_an_operation_needs_the_scopes_of_all_that_it_touches(query, expected):
    assert scopes(query) == expected


def test_only_the_chosen_operation_counts_and_only_it_is_sent():
    query = '"Says" query A { version } query B { ...F } fragment F on Query { pin }'
    assert scopes(query, name="B") == ["pin"]
    assert prepare_query(STAFF, query, "A", False).text.split() == [
        "query",
        "A",
        "{",
        "version",
        "}",
    ]


@pytest.mark.parametrize(
    "text",
    [
        "directive @requiresScopes(scopes: [[String!]!]!) on FIELD_DEFINITION\n"
        'type Query { a: Int @requiresScopes(scopes: [["s"]]) }',
        'type Query { a: Int @federation__requiresScopes(scopes: [["s"]]) }',
        'extend schema @link(url: "x", import: [{name: "@requiresScopes", as: "@needs"}])\n'
        'type Query { a: Int @needs(scopes: [["s"]]) }',
        'type Query @requiresScopes(scopes: [["s"]]) { a: Int }',
        'interface I @requiresScopes(scopes: [["s"]]) { a: Int }\n'
        "type Query implements I { a: Int }",
        'type Query { b: Int } extend type Query { a: Int @requiresScopes(scopes: [["s"]]) }',
    ],
)
def test_the_directive_is_found_however_it_is_written(tmp_path, text):
    assert scopes("{ a }", schema_of(tmp_path, text)) == ["s"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('a: Int @requiresScope(scopes: [["s"]])', 'did you mean "@requiresScopes"'),
        ('a: Int @requiresScopes(scopes: ["s", "t"])', "needs a list of lists"),
        ("a: Int @requiresScopes(scopes: [])", "needs a list of lists"),
        ('a: Int @requiresScopes(scope: [["s"]])', "needs a list of lists"),
        ('a: Int @requiresScopes(scopes: [["s t"]])', "is not one scope"),
        ('a(x: Int @requiresScopes(scopes: [["s"]])): Int', "counts only on a field"),
        ("a: Nope", "Unknown type 'Nope'"),
        ("a: : Int", "Syntax Error"),
    ],
)
def test_a_fault_in_the_schema_is_given_with_its_line(tmp_path, line, words):
    with pytest.raises(ConfigError, match=r"schema.graphql:2: ") as caught:
        schema_of(tmp_path, f"type Query {{\n{line}\n}}")
    assert words in str(caught.value)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("{ version }", "needs a name"),
        ("query A { versoin }", "Did you mean 'version'"),
        ("query A { ...Missing }", "Unknown fragment"),
        ("subscription A { version }", "subscription"),
        ("query A { version ) }", "Syntax Error"),
    ],
)
def test_a_fault_in_an_operation_is_given_with_its_line(tmp_path, text, words):
    (tmp_path / "a.graphql").write_text(f"# first\n{text}")
    with pytest.raises(ConfigError, match=r"a.graphql:2: ") as caught:
        read_operations(STAFF, tmp_path)
    assert words in str(caught.value)


def test_the_product_is_bounded(tmp_path):
    fields = [f'f{n}: Int @requiresScopes(scopes: [["a{n}"], ["b{n}"]])' for n in range(11)]
    schema = schema_of(tmp_path, f"type Query {{ {' '.join(fields)} }}")
    with pytest.raises(GraphQLError, match="more than 1024 ways"):
        scopes(f"{{ {' '.join(f'f{n}' for n in range(11))} }}", schema)


GROUPS = st.lists(st.lists(st.sampled_from("abcd"), max_size=3), min_size=1, max_size=3)


@settings(max_examples=40)
@given(st.lists(GROUPS, min_size=1, max_size=4))
def test_a_token_meets_the_product_exactly_when_it_meets_every_field(tmp_path_factory, fields):
    lines = (f"f{n}: Int @requiresScopes(scopes: {one})" for n, one in enumerate(fields))
    text = f"type Query {{ {' '.join(lines)} }}".replace("'", '"')
    query = f"{{ {' '.join(f'f{n}' for n in range(len(fields)))} }}"
    found = scopes(query, schema_of(tmp_path_factory.mktemp("schema"), text))
    groups = [set(group.split()) for group in found] or [set()]
    for held in map(set, chain.from_iterable(combinations("abcd", n) for n in range(5))):
        meets_all = all(any(map(held.issuperset, field)) for field in fields)
        assert any(map(held.issuperset, groups)) == meets_all
    assert not any(a <= b or b <= a for a, b in combinations(groups, 2))


PIECES = [
    "{",
    "}",
    "{",
    "}",
    "(",
    ")",
    "...",
    "on",
    "F",
    "fragment",
    "query",
    "$a",
    ":",
    "facts",
    "node",
    "code",
    "Door",
    "Query",
    "@skip",
    "type",
    '"',
]


@given(st.lists(st.sampled_from(PIECES), max_size=14).map(" ".join))
def test_any_text_is_refused_by_name_or_has_its_scopes(query):
    try:
        prepared = prepare_query(STAFF, query, None, False)
    except GraphQLError as error:
        assert error.message
    else:
        assert scopes(prepared.text) == scopes(query)


def test_names_become_snake_case():
    names = ["GetEmployees", "getHTTPStatus", "top10Items", "already_snake"]
    assert [*map(snake_case, names)] == [
        "get_employees",
        "get_http_status",
        "top10_items",
        "already_snake",
    ]
