"""The gateway before a real GraphQL server, which enforces nothing itself."""

import asyncio
import shutil
from pathlib import Path

import pytest
from fastmcp import FastMCP
from fastmcp.server.transforms import ToolTransform
from fastmcp.tools.tool_transform import ArgTransformConfig, ToolTransformConfig
from graphql import build_schema, graphql_sync

from relayauth.errors import ConfigError
from tests.gateway.peers import answering, permit
from tests.harness import PERMIT_ALL, eventually

SDL = Path(__file__).with_name("staff.graphql")
SCHEMA = build_schema(SDL.read_text(), assume_valid_sdl=True)
EMPLOYEES = [{"id": "e1", "team": "core"}, {"id": "e2", "team": "secret"}]
ROOT = {"facts": ["water is wet"], "employees": EMPLOYEES, "version": "1", "hire": "hired"}
ROOT["broken"] = lambda _info: 1 / 0
OPERATIONS = """
# Not part of any description.

# Facts, and
# who knows them.
query FactsAndStaff { facts ...Staff }

"Some of the staff."
query GetEmployees("How many." $limit: Int! = 10, $filter: Filter) {
  employees(limit: $limit, filter: $filter) { id team }
}
query Version { version }
mutation Hire($by: Pick!) { hire(by: $by) }
"""
BUILT_IN = {"arbitrary_operations": True, "expose_schema": True}


@pytest.fixture
async def api(peers):
    async def answer(request):
        body = await request.json()
        terms = {"variable_values": body["variables"], "operation_name": body.get("operationName")}
        return graphql_sync(SCHEMA, body["query"], ROOT, **terms).formatted

    return await peers(answering(answer), "/graphql")


async def start(
    site, api, policies=PERMIT_ALL, graphql=None, operations=OPERATIONS, changes=None, **config
):
    shutil.copy(SDL, site.folder / "schema.graphql")
    (folder := site.folder / "operations").mkdir(exist_ok=True)
    (folder / "staff.graphql").write_text(operations)
    (folder / "shared.gql").write_text("fragment Staff on Query { employees { id } }")
    section = {"url": api.url, "schema": "schema.graphql", "operations": "operations"}
    transforms = [ToolTransform(changes)] if changes else []
    server = FastMCP("gateway", dereference_schemas=False, transforms=transforms)
    await site.start(server, policies, graphql=section | (graphql or {}), **config)


async def advertised(site):
    metadata = await site.http.get(f"{site.origin}/.well-known/oauth-protected-resource/mcp")
    return metadata.json()["scopes_supported"]


async def test_each_named_operation_is_a_tool_with_its_variables_and_comment(site, api):
    await start(site, api)
    tools = {one["name"]: one for one in (await site.user().request("tools/list")).result["tools"]}
    assert sorted(tools) == [
        "facts_and_staff",
        "get_employees",
        "get_operation_info",
        "hire",
        "version",
    ]
    assert tools["facts_and_staff"]["description"] == "Facts, and\nwho knows them."
    assert tools["get_employees"]["description"] == "Some of the staff."
    limit = tools["get_employees"]["inputSchema"]["properties"]["limit"]
    assert (limit["type"], limit["default"], limit["description"]) == ("integer", 10, "How many.")
    assert tools["hire"]["inputSchema"]["required"] == ["by"]


async def test_the_challenge_names_the_nearest_group_and_nothing_is_sent(site, api):
    await start(site, api, graphql={"headers": {"X-Api-Key": "ours"}})
    reply = await site.user(scopes="read:employee read:private").call("facts_and_staff")
    assert reply.challenge == ["read:fact", "read:employee", "read:private"]
    assert (await site.user().call("facts_and_staff")).challenge == ["read:all"]
    assert api.seen == []
    user = site.user(scopes="read:all")
    data = {"facts": ["water is wet"], "employees": [{"id": "e1"}, {"id": "e2"}]}
    assert (await user.call("facts_and_staff")).data == data
    assert api.seen[0].headers["x-api-key"] == "ours"
    assert user.token not in repr(api.seen)


async def test_cedar_judges_the_variables_that_are_sent_and_rows_are_filtered(site, api):
    policies = permit("get_employees", when="context.input.limit <= 10")
    policies += permit("row:view", when='resource.team == "core"')
    tools = {"get_employees": {"rows": {"entity": "Employee", "at": "employees"}}}
    await start(
        site, api, policies, tools=tools, entities={"Employee": {"attributes": {"team": "String"}}}
    )
    user = site.user(scopes="read:all")
    for refused in ({"limit": 11}, {"limit": "1"}, {"filter": {"mood": "SAD"}}, {"other": 1}):
        assert not (await user.call("get_employees", refused)).ok
    reply = await user.call("get_employees", {"filter": {}})
    assert reply.data == {"employees": [{"id": "e1", "team": "core"}]}
    assert "secret" not in reply.raw
    (sent,) = api.seen
    assert sent.body["variables"] == {"limit": 10, "filter": {}}


async def test_a_mutation_can_need_confirmation(site, api):
    await start(site, api, tools={"hire": {"confirm": True}})
    yes = {"action": "accept", "content": {"confirm": True}}
    willing = site.user(scopes="write:employee", answer=yes)
    assert "exactly one" in (await willing.call("hire", {"by": {"id": "1", "name": "a"}})).text
    unwilling = site.user(scopes="write:employee", answer={"action": "decline"})
    assert not (await unwilling.call("hire", {"by": {"id": "1"}})).ok
    assert api.seen == []
    assert (await willing.call("hire", {"by": {"id": "1"}})).data == {"hire": "hired"}


@pytest.mark.parametrize("is_on", [False, True])
async def test_only_the_scopes_of_tools_that_are_offered_are_advertised(modern_site, api, is_on):
    tools = {
        name: {"scopes": [f"use:{name}"]}
        for name in ("get_operation_info", "get_schema", "execute_graphql")
    }
    await start(modern_site, api, graphql=BUILT_IN if is_on else {}, tools=tools)
    always = [
        "read:all",
        "read:employee",
        "read:fact",
        "read:private",
        "use:get_operation_info",
        "write:employee",
    ]
    more = ["use:execute_graphql", "use:get_schema"] if is_on else []
    assert await advertised(modern_site) == sorted(always + more)
    reply = await modern_site.user().call("get_schema")
    if is_on:
        assert reply.challenge == ["use:get_schema"]
        assert (
            "@requiresScopes"
            in (await modern_site.user(scopes="use:get_schema").call("get_schema")).text
        )
    else:
        assert reply.text == "Unknown tool: 'get_schema'"


async def test_operation_info_is_given_for_visible_tools_only(site, api):
    policies = permit("get_operation_info", "facts_and_staff")
    await start(site, api, policies, tools={"facts_and_staff": {"scopes": ["own"]}})

    async def info(name):
        return await site.user().call("get_operation_info", {"operation_name": name})

    expected = [["own", "read:fact", "read:employee", "read:private"], ["own", "read:all"]]
    for name in ("facts_and_staff", "FactsAndStaff"):
        assert (await info(name)).data["scopes"] == expected
    for name in ("hire", "absent"):
        assert (await info(name)).text == f"Unknown operation: '{name}'"


async def test_an_arbitrary_query_needs_its_own_scopes_before_anything_is_sent(site, api):
    await start(site, api, graphql=BUILT_IN, tools={"execute_graphql": {"scopes": ["run"]}})
    query = "query A { version } query B($n: Int) { x: employees(limit: $n) { id } }"
    chosen = {"query": query, "operation_name": "B", "variables": {"n": 1}}
    user = site.user(scopes="run read:employee")
    reply = await user.call("execute_graphql", chosen)
    assert reply.challenge == ["run", "read:employee", "read:private"]
    assert api.seen == []
    assert (await user.call("execute_graphql", {"query": query, "operation_name": "A"})).ok
    reply = await site.user(scopes="run read:all").call("execute_graphql", chosen)
    assert reply.data == {"x": [{"id": "e1"}, {"id": "e2"}]}


async def test_a_bad_large_or_deep_query_is_refused_here(modern_site, api):
    await start(modern_site, api, graphql={"arbitrary_operations": True, "mutations": False})
    user = modern_site.user(scopes="read:all write:employee")
    bomb = " ".join(f"fragment F{n} on Query {{ ...F{n + 1} ...F{n + 1} }}" for n in range(40))
    for query, words in {
        "{ version": "Syntax Error",
        "{ versoin }": "Cannot query field 'versoin'",
        "type A { a: Int }": "not executable",
        "query A { version } query B { version }": "operation_name",
        "{ ...A } fragment A on Query { version } fragment A on Query { facts }": "same name",
        "{ __schema { types { name } } }": "introspection",
        "{ ...A } fragment A on Query { ...A }": "more than 500",
        f"{{ ...F0 }} {bomb} fragment F40 on Query {{ __typename }}": "more than",
        "{ employees { " + "boss { " * 16 + "id" + " }" * 18: "nested past",
        "{ employees(filter: " + "{not: " * 900 + "{}" + "}" * 900 + ") { id } }": "too deeply",
        "{" + " version" * 101 + "}": "more than 100 times",
        "{ version }" + " " * 40_000: "over the limit",
        'mutation { hire(by: {id: "1"}) }': "mutations are switched off",
        "query ($n: Int!) { employees(limit: $n) { id } }": "$n",
    }.items():
        text = (await user.call("execute_graphql", {"query": query})).text
        assert words in text
        assert "Did you mean" not in text, "the schema is not exposed"
    assert "hire" not in await user.tools()
    assert api.seen == []


async def test_the_apis_errors_and_outages_are_told_apart(modern_site, api):
    await start(modern_site, api, graphql=BUILT_IN)
    user = modern_site.user()
    reply = await user.call("execute_graphql", {"query": "{ version broken }"})
    assert reply.result["isError"]
    assert '"version":"1"' in reply.text
    assert "division by zero" in reply.text
    for status, words in ((502, "unavailable: it answered HTTP 502"), (200, "no GraphQL response")):
        api.status = status
        assert words in (await user.call("version")).text
    await api.stop()
    assert (await user.call("version")).text == "The GraphQL API is unavailable"
    assert len(api.seen) == 3


async def test_a_slow_api_times_out(modern_site, api):
    await start(modern_site, api, graphql={"timeout": "200ms"})
    api.stall()
    assert "did not answer in 0.2 s" in (await modern_site.user().call("version")).text


@pytest.mark.slow
async def test_scopes_are_derived_again_on_reload_and_a_broken_file_changes_nothing(site, api):
    await start(site, api)
    user, schema, lifecycle = site.user(), site.folder / "schema.graphql", site.installed.lifecycle
    assert (await user.call("version")).ok
    guarded = 'version: String @requiresScopes(scopes: [["read:version"]])'
    schema.write_text(SDL.read_text().replace("version: String", guarded))

    async def is_challenged():
        return (await user.call("version")).status == 403

    await eventually(is_challenged)
    assert "read:version" in await advertised(site)
    schema.write_text("type Query { version: String }")
    assert not await lifecycle.reload()
    assert (await user.call("version")).challenge == ["read:version"]


async def test_the_offline_commands_know_the_operations(modern_site, api, command):
    await start(modern_site, api)
    outcome = await asyncio.to_thread(command, "schema", modern_site.config)
    assert 'action "get_employees"' in outcome.out
    assert api.seen == []


async def test_two_operations_cannot_share_a_tools_name(modern_site, api):
    (modern_site.folder / "more.graphql").write_text(
        "query GetIt { version }\nquery get_it { version }"
    )
    with pytest.raises(ConfigError, match=r'more.graphql:2: there is a tool "get_it" already'):
        await start(modern_site, api, graphql={"operations": "more.graphql"})


@pytest.mark.parametrize(
    ("selection", "ids"),
    [("id team", ["e1"]), ("id unit: team", ["e1"]), ("id", []), ("id team @skip(if: true)", [])],
)
async def test_an_attribute_that_is_not_selected_is_unknown(site, api, caplog, selection, ids):
    hidden = 'forbid (principal, action, resource is Employee) when { resource has team && resource.team == "secret" };'
    await start(
        site,
        api,
        PERMIT_ALL + hidden,
        operations=f"query Staffing {{ employees {{ {selection} }} }} {OPERATIONS}",
        tools={"staffing": {"rows": {"entity": "Employee", "at": "employees"}}},
        entities={"Employee": {"attributes": {"team": "String?"}}},
    )
    reply = await site.user(scopes="read:all").call("staffing")
    assert [one["id"] for one in reply.data["employees"]] == ids
    assert ('rows of staffing have no "team"' in caplog.text) == (selection == "id")


async def test_a_guarded_field_is_removed_under_its_alias(site, api):
    await start(
        site,
        api,
        permit("staffing", "row:view"),
        operations=f"query Staffing {{ employees {{ id unit: team }} }} {OPERATIONS}",
        tools={"staffing": {"rows": {"entity": "Employee", "at": "employees"}}},
        entities={"Employee": {"guarded": ["team"]}},
    )
    reply = await site.user(scopes="read:all").call("staffing")
    assert reply.data == {"employees": [{"id": "e1"}, {"id": "e2"}]}


async def test_rows_are_refused_where_the_caller_chooses_the_aliases(modern_site, api, caplog):
    tools = {"execute_graphql": {"rows": {"entity": "Employee", "at": "employees"}}}
    with pytest.raises(AssertionError, match="did not start"):
        await start(modern_site, api, graphql=BUILT_IN, tools=tools, entities={"Employee": {}})
    assert "execute_graphql cannot be filtered" in caplog.text


async def test_a_transform_keeps_the_scopes_of_an_operation_and_of_a_callers_query(site, api):
    changes = {
        "get_employees": ToolTransformConfig(description="Our staff"),
        "execute_graphql": ToolTransformConfig(
            arguments={"query": ArgTransformConfig(name="text")}
        ),
    }
    await start(site, api, graphql=BUILT_IN, changes=changes)
    user, needed = site.user(), ["read:all"]
    assert (await user.call("get_employees")).challenge == needed
    assert (
        await user.call("execute_graphql", {"text": "{ employees { id } }"})
    ).challenge == needed
    assert api.seen == []
    assert (await user.call("execute_graphql", {"text": "{ version }"})).ok


@pytest.mark.slow
async def test_a_transformed_operation_is_filtered_by_its_alias_after_a_reload(modern_site, api):
    config = {
        "entities": {"Employee": {"guarded": ["team"]}},
        "tools": {"staff": {"rows": {"entity": "Employee", "at": "employees"}}},
        "changes": {"staff": ToolTransformConfig(description="Our staff")},
    }
    policies = PERMIT_ALL + 'forbid (principal, action == Action::"field:view", resource);'
    await start(modern_site, api, policies, None, "query Staff { employees { id team } }", **config)
    user, shown = modern_site.user(scopes="read:all"), {"employees": [{"id": "e1"}, {"id": "e2"}]}
    before = modern_site.installed.runtime.version
    assert (await user.call("staff")).data == shown
    aliased = "query Staff { employees { id unit: team } }"
    (modern_site.folder / "operations/staff.graphql").write_text(aliased)
    await eventually(lambda: modern_site.installed.runtime.version is not before)
    assert (await user.call("staff")).data == shown
