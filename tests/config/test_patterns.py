"""Keys with a `*` under tools, resources and prompts."""

import json

import pytest
from fastmcp import FastMCP

from tests.gateway.peers import scripted, start_gateway, tool
from tests.harness import PERMIT_ALL, RESOURCE, write_project
from tests.servers import forbid

REPOSITORY = {"resource": {"entity": "Repository", "id": "{owner}/{repo}"}}
ENTITIES = {"Repository": {}, "Row": {"attributes": {"team": "String"}}, "Other": {}}
TOOLS = [
    tool("get_issue", owner="string", repo="string"),
    tool("get_me"),
    tool("search", query="string"),
]
YES = {"action": "accept", "content": {}}


async def start(site, declared, policies=PERMIT_ALL, **script):
    upstreams = {"gh": scripted(site.folder, **{"tools": TOOLS} | script)}
    return await start_gateway(
        site, policies, upstreams=upstreams, entities=ENTITIES, tools=declared
    )


def findings(folder, command, declared, policies=PERMIT_ALL, tools=TOOLS):
    config = {"resource": RESOURCE, "tenants": {"acme": {"issuer": "https://a.example"}}}
    config |= {
        "upstreams": {"gh": scripted(folder, tools=tools)},
        "entities": ENTITIES,
        "tools": declared,
    }
    command("snapshot", path := write_project(folder, config, policies))
    return json.loads(command("check", path, "--json").out)["findings"]


@pytest.mark.slow
async def test_gates_and_tags_of_all_matching_entries_add_up(site):
    declared = {
        "*": {"scopes": [["a"], ["all"]]},
        "gh_get_*": {"tags": "read", "scopes": "b"},
        "gh_*_m*": {"confirm": True},
        "gh_get_me": {"tags": "own", "scopes": "c"},
        "gh_get_me*me": {"scopes": "never"},
    }
    await start(site, declared, 'permit (principal, action in Action::"tag:read", resource);')
    assert await site.user().tools() == ["gh_get_issue", "gh_get_me"]
    assert sorted((await site.user().call("gh_get_me")).challenge) == ["a", "b", "c"]
    user = site.user(scopes="all b c", answer=YES)
    assert ((await user.call("gh_get_issue")).ok, user.questions) == (True, [])
    assert ((await user.call("gh_get_me")).ok, len(user.questions)) == (True, 1)


@pytest.mark.slow
async def test_a_tool_that_lacks_a_patterns_arguments_is_hidden_unless_it_has_its_own(site):
    policies = PERMIT_ALL + 'forbid (principal, action, resource == Repository::"a/secret");'
    await start(site, {"gh_*": REPOSITORY, "gh_*_me": {"resource": "Server"}}, policies)
    user = site.user()
    assert await user.tools() == ["gh_get_issue", "gh_get_me"]
    assert "Unknown tool" in (await user.call("gh_search", {"query": "repo:a/secret"})).text
    for repo, is_allowed in (("web", True), ("secret", False)):
        assert (await user.call("gh_get_issue", {"owner": "a", "repo": repo})).ok == is_allowed


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting",
    [REPOSITORY, {"bind": {"argument": "repo"}}, {"entities": {"repo": "Repository"}}],
    ids=str,
)
async def test_so_is_one_that_appears_later(modern_site, caplog, setting):
    site = await start(modern_site, {"gh_*": setting}, tools=TOOLS[:1])
    scripted(site.folder, tools=TOOLS)
    site.clock.advance(6)
    assert await site.user().tools() == ["gh_get_issue"]
    assert "gh_search is hidden" in caplog.text


@pytest.mark.slow
def test_check_lists_those_tools_once(tmp_path, command):
    (found,) = [
        one
        for one in findings(tmp_path, command, {"gh_*": REPOSITORY})
        if "gh_search" in one["message"]
    ]
    assert (found["warning"], "nobody can use them: gh_get_me, gh_search;" in found["message"]) == (
        True,
        True,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "own"),
    [
        (REPOSITORY, {"resource": {"entity": "Repository", "argument": "repo"}}),
        (REPOSITORY, {"resource": "Server"}),
        ({"confirm": True}, {"confirm": False}),
        ({"rate_limit": "1/1m"}, {"rate_limit": "9/1m"}),
        ({"entities": {"repo": "Repository"}}, {"entities": {"repo": "Other"}}),
        ({"rows": "Row"}, {"rows": "Other"}),
    ],
    ids=str,
)
def test_a_conflict_is_an_error(tmp_path, command, pattern, own):
    found = findings(tmp_path, command, {"gh_*": pattern, "gh_get_issue": own})
    assert [
        one
        for one in found
        if not one["warning"] and '"gh_get_issue" and "gh_*" both match' in one["message"]
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "is_warning"), [("hg_*", False), ("gh_put_*", True), ("*_put", True)]
)
def test_a_pattern_that_matches_nothing_is_reported(tmp_path, command, pattern, is_warning):
    found = findings(tmp_path, command, {pattern: {"scopes": "a"}})
    assert [one["warning"] for one in found if pattern in one["message"]] == [is_warning]


@pytest.mark.slow
async def test_rows_under_a_pattern_are_filtered_and_errors_withheld(site):
    rows = json.dumps([{"id": 1, "team": "a"}, {"id": 2, "team": "secret"}])
    results = {"get_me": {"content": [{"type": "text", "text": rows}]}}
    results["search"] = results["get_me"] | {"isError": True}
    policies = PERMIT_ALL + forbid("row:view", 'resource.team == "secret"')
    await start(site, {"gh_*": {"rows": "Row"}}, policies, results=results)
    assert (await site.user().call("gh_get_me")).data == [{"id": 1, "team": "a"}]
    assert "secret" not in (await site.user().call("gh_search")).raw


async def test_prompts_and_resources_match_by_name_or_uri(site):
    server = FastMCP("own")
    server.prompt(lambda: "text", name="hr_letter")
    server.resource("hr://pay", name="pay")(lambda: "text")
    server.resource("wiki://{path*}", name="page")(lambda path: "text")
    await site.start(
        server, prompts={"hr_*": {"scopes": "hr"}}, resources={"hr://*": {"scopes": "hr"}}
    )
    user = site.user()
    assert (await user.request("prompts/get", {"name": "hr_letter"})).challenge == ["hr"]
    assert (await user.request("resources/read", {"uri": "hr://pay"})).challenge == ["hr"]
    assert (await user.request("resources/read", {"uri": "wiki://a/b"})).ok


@pytest.mark.slow
def test_check_folds_findings_of_one_kind_and_loses_no_name(tmp_path, command):
    tools = [tool(f"t{number}") for number in range(200)]
    found = findings(
        tmp_path,
        command,
        {},
        'permit (principal is User, action == Action::"gh_t0", resource);',
        tools,
    )
    (folded,) = [one["message"] for one in found if "nothing permits" in one["message"]]
    assert {f"gh_t{number}" for number in range(1, 200)} <= set(folded.replace(",", "").split())


@pytest.mark.slow
def test_diff_sees_what_a_pattern_grants(tmp_path, command):
    policy = 'permit (principal is User, action in Action::"tag:read", resource);'
    for side, pattern in (("old", "gh_get_*"), ("new", "gh_*")):
        (tmp_path / side).mkdir()
        findings(tmp_path / side, command, {pattern: {"tags": "read"}}, policy)
    compared = command(
        "diff", *(tmp_path / side / "relayauth.yaml" for side in ("old", "new")), "--json"
    )
    assert {one["action"] for one in json.loads(compared.out)["newly_allowed"]} == {"gh_search"}


@pytest.mark.slow
async def test_another_patterns_bind_does_not_excuse_one_that_lacks_an_argument(modern_site):
    both = {"bind": [{"argument": one, "kind": "name"} for one in ("owner", "repo")]}
    declared = {"gh_*": both, "*": {"bind": {"argument": "team"}}, "gh_b": {"bind": []}}
    await start(
        modern_site, declared, tools=[tool(one, owner="string", team="string") for one in "ab"]
    )
    user = modern_site.user(resource="acme")
    assert await user.tools() == ["gh_b"]
    assert [
        (await user.call("gh_b", {"owner": one, "team": "acme"})).ok for one in ("acme", "other")
    ] == [True, False]


async def test_a_template_that_gets_round_a_uri_pattern_is_warned_of(modern_site, caplog):
    server = FastMCP("own")
    server.resource("docs://hr/index", name="index")(lambda: "text")
    server.resource("docs://{path*}", name="page")(lambda path: "text")
    server.resource("docs://wiki/{id}", name="wiki")(lambda id: "text")
    await modern_site.start(server, resources={"docs://hr/*": {"scopes": "hr"}})
    assert ("template page can serve" in caplog.text, "template wiki" in caplog.text) == (
        True,
        False,
    )


@pytest.mark.parametrize("namespaces", [("dev", "prod"), ("prod", "dev")])
async def test_a_server_that_is_mounted_twice_has_the_entries_of_each_address(site, namespaces):
    server, inner = FastMCP("test"), FastMCP("db")

    @inner.resource("db://{name}")
    def table(name: str) -> str:
        return name

    for namespace in namespaces:
        server.mount(inner, namespace=namespace)
    resources = {
        "db://dev/*": {"rate_limit": "100/1h"},
        "db://prod/*": {"scopes": "prod", "rate_limit": "1/1h"},
    }
    await site.start(server, resources=resources)
    user = site.user()
    assert (await user.request("resources/read", {"uri": "db://dev/a"})).ok
    assert (await user.request("resources/read", {"uri": "db://prod/a"})).challenge == ["prod"]
    user = site.user(scopes="prod")
    assert (await user.request("resources/read", {"uri": "db://prod/a"})).ok
    assert "rate limit" in (await user.request("resources/read", {"uri": "db://prod/a"})).text


TWICE = {"rate_limit": "2/1h"}


@pytest.mark.parametrize(
    ("resources", "allowed"),
    [
        ({"table": TWICE, "db://prod/*": {"tags": ["live"]}}, 2),
        ({"db://*": TWICE, "db://prod/*": TWICE}, 2),
        ({"db://dev/*": TWICE, "db://prod/*": TWICE}, 4),
    ],
)
async def test_a_rate_limit_counts_over_the_addresses_that_its_entry_matches(
    modern_site, resources, allowed
):
    server, inner = FastMCP("test"), FastMCP("db")
    inner.resource("db://{name}", name="table")(lambda name: name)
    for namespace in ("dev", "prod"):
        server.mount(inner, namespace=namespace)
    await modern_site.start(server, resources=resources)
    uris = ["db://dev/a", "db://prod/a"] * 3
    replies = [await modern_site.user().request("resources/read", {"uri": uri}) for uri in uris]
    assert sum(reply.ok for reply in replies) == allowed
