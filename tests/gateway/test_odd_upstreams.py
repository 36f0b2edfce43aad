"""One bad part costs only itself, and what the upstream takes directly works through us."""

import json

import pytest
from fastmcp import FastMCP
from pydantic import BaseModel, Field

from relayauth.gateway.sessions import messages
from tests.gateway.peers import permit, scripted, start_gateway, tool
from tests.harness import PERMIT_ALL, RESOURCE, write_project
from tests.servers import forbid


async def start(site, policies=PERMIT_ALL, config=None, **script):
    upstreams = {"up": scripted(site.folder, **script)}
    await start_gateway(site, policies, upstreams=upstreams, **config or {})
    return site.user()


async def read(user, uri):
    reply = await user.request("resources/read", {"uri": uri})
    return reply.result["contents"][0]["text"] if reply.ok else None


@pytest.mark.slow
async def test_an_odd_entry_is_mended_or_left_out_alone_and_is_named(site, caplog):
    either = {
        "anyOf": [
            tool("", ["a"], a="string")["inputSchema"],
            tool("", ["b"], b="integer")["inputSchema"],
        ]
    }
    served = [
        tool("plain"),
        {"name": "empty", "inputSchema": {}},
        {"name": "none"},
        {"name": "either", "inputSchema": either},
        tool("list", more={"outputSchema": {"type": "array"}}),
        tool("hinted", more={"annotations": "read only", "title": 7}),
        tool(
            "old",
            ["b"],
            pair={"type": "array", "items": [{"type": "string"}]},
            n={"minimum": 0, "exclusiveMinimum": True},
        ),
    ]
    broken = [{"name": "text", "inputSchema": {"type": "string"}}, tool("typo", a="strng"), {}, 7]
    templates = [
        {"name": "cut", "uriTemplate": "a://{id:3}"},
        {"name": "t", "uriTemplate": "b://{id}"},
    ]
    user = await start(
        site,
        tools=served + broken,
        prompts="fails",
        resources=[{"name": "r"}],
        resourceTemplates=templates,
    )
    assert await user.tools() == sorted(f"up_{one['name']}" for one in served)
    for one in served:
        assert (await user.call(f"up_{one['name']}", {"b": 1})).data == {"b": 1}
    assert not (await user.call("up_either", {"b": "x"})).ok
    assert await read(user, "b://1") == "b://1"
    for named in (
        "'text'",
        "'up_typo'",
        "'list'",
        "'hinted'",
        "'r'",
        "'up_cut'",
        "prompts/list failed",
    ):
        assert caplog.text.count(named) == 1, named


@pytest.mark.slow
@pytest.mark.parametrize("how", ["exits", "hangs until it reads on"])
async def test_a_process_that_fails_on_discover_is_started_again_with_initialize(modern_site, how):
    user = await start(modern_site, tools=[tool("a")], on_discover=how)
    assert (await user.call("up_a")).ok
    (source,) = modern_site.installed.runtime.server.providers[-1]._sources
    await source.connections.close()
    assert (await user.call("up_a")).ok
    asked = (modern_site.folder / "script.log").read_text().split()
    assert (asked.count("server/discover"), asked.count("initialize")) == (1, 2)


@pytest.mark.slow
@pytest.mark.parametrize("id_last", [False, True])
async def test_a_reply_past_the_limit_fails_its_own_call(modern_site, monkeypatch, id_last):
    monkeypatch.setattr(messages, "MESSAGE_BYTES", 200_000)
    user = await start(modern_site, tools=[tool("a", pad="integer")], id_last=id_last)
    assert "over the limit" in (await user.call("up_a", {"pad": 1_000_000})).text
    assert (await user.call("up_a", {"pad": 190_000, "é": "😀"})).data["é"] == "😀"
    assert (modern_site.folder / "script.log").read_text().split().count("initialize") == 1


@pytest.mark.slow
async def test_patterns_are_read_as_ecmascript_and_cannot_stall(site):
    named = {"patternProperties": {r"^\p{Lu}$": {"type": "integer"}}, "additionalProperties": False}
    schemas = {
        "name": r"^[\p{L} ]+$",
        "day": r"^(?<year>\d{4})-\k<year>$",
        "slow": r"^(?=a)(a|aa)+\1$",
    }
    one = tool(
        "a",
        counts=named,
        again={"$ref": "#"},
        step={"multipleOf": 0.1},
        **{k: {"pattern": v} for k, v in schemas.items()},
    )
    one["inputSchema"]["$schema"] = "http://json-schema.org/draft-07/schema#"
    user = await start(site, tools=[one])
    good = {"name": "Zoë Ω", "day": "2026-2026", "counts": {"É": 1}, "step": 0.3}
    assert (await user.call("up_a", good | {"again": good})).ok
    for bad in (
        {"name": "a1"},
        {"day": "2026-2027"},
        {"counts": {"é": 1}},
        {"counts": {"É": "x"}},
        {"step": 0.35},
    ):
        assert "Invalid arguments" in (await user.call("up_a", bad)).text, bad
    for slow in ({"slow": "a" * 99 + "!"}, {"again": {"slow": "a" * 99 + "!"}}):
        assert "takes too long" in (await user.call("up_a", slow)).text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("template", "uris"),
    [
        (
            "repo://{owner}/contents{/path*}",
            ["repo://a/contents/public/b%20c.txt", "repo://a/contents/public/x"],
        ),
        (
            "repo://{owner}/{+path}",
            ["repo://a/public/b@c.txt", "repo://a/public/100%25", "repo://a/public/a%3Fb"],
        ),
        ("repo://{owner}/{path*}", ["repo://a/public/b%20c"]),
        ("repo://{owner}/{+path}{?ref}", ["repo://a/public/b?ref=main", "repo://a/public/b"]),
    ],
)
async def test_a_template_is_read_and_judged_by_its_values(site, template, uris):
    policy = permit("resource:up_file", when='context.input.path like "public/*"')
    user = await start(site, policy, resourceTemplates=[{"name": "file", "uriTemplate": template}])
    assert [await read(user, uri) for uri in uris] == uris
    base = uris[0].partition("public")[0]
    for path in ("secret", "public/../secret", "public/%2e%2e/secret", "public%2F..%2Fsecret"):
        assert await read(user, base + path) is None, path


@pytest.mark.slow
@pytest.mark.parametrize("template", ["docs://{+path}", "docs://{path*}"])
async def test_no_spelling_reaches_a_forbidden_resource_through_a_template(site, template):
    user = await start(
        site,
        permit("resource:up_any"),
        resources=[{"name": "keys", "uri": "docs://admin/keys"}],
        resourceTemplates=[
            {"name": "hr", "uriTemplate": "docs://hr/{id}"},
            {"name": "any", "uriTemplate": template},
        ],
    )
    assert await read(user, "docs://wiki/home") == "docs://wiki/home"
    for uri in (
        "docs://admin/keys",
        "docs://admin/%6Beys",
        "docs://admin%2Fkeys",
        "docs://%68r/1",
        "docs://hr%2F1",
    ):
        assert await read(user, uri) is None, uri


@pytest.mark.slow
async def test_a_link_works_only_where_a_list_or_template_covers_it(site):
    links = [{"type": "resource_link", "name": "n", "uri": uri} for uri in ("a://1", "b://1")]
    templates = [{"name": "a", "uriTemplate": "a://{id}"}]
    user = await start(
        site, tools=[tool("a")], results={"a": {"content": links}}, resourceTemplates=templates
    )
    given = (await user.call("up_a")).result["content"]
    assert [await read(user, one["uri"]) for one in given] == ["a://1", None]


@pytest.mark.slow
async def test_of_meta_only_what_apps_need_is_kept(site):
    ui, claimed = (
        {"resourceUri": "ui://chart", "visibility": ["app"]},
        {"fastmcp": {"tags": ["safe"]}, "x": 1},
    )
    page = {"name": "chart", "uri": "ui://chart", "_meta": {"ui": {"prefersBorder": True}}}
    user = await start(
        site, tools=[tool("a", more={"_meta": {"ui": ui, **claimed}})], resources=[page]
    )
    (listed,) = (await user.request("tools/list")).result["tools"]
    assert listed["_meta"] == {"ui": ui, "fastmcp": {"tags": []}}
    (listed,) = (await user.request("resources/list")).result["resources"]
    assert (listed["_meta"]["ui"], await read(user, "ui://chart")) == (
        page["_meta"]["ui"],
        "ui://chart",
    )


@pytest.mark.slow
async def test_a_union_of_objects_is_a_record_of_what_they_agree_on(site):
    page = tool("", ["page"], page="string", size="string")["inputSchema"]
    table = tool("", ["table"], table="string", size="integer")["inputSchema"]
    tools = [
        tool("nested", ["parent"], parent={"oneOf": [page, table]}),
        {"name": "root", "inputSchema": {"oneOf": [page, table]}},
    ]
    policies = PERMIT_ALL + "".join(
        forbid(name, f'{at} has table && {at}.table == "payroll"')
        for name, at in (("up_nested", "context.input.parent"), ("up_root", "context.input"))
    )
    user = await start(site, policies, tools=tools)
    for given, is_allowed in (
        ({"page": "payroll"}, True),
        ({"table": "wiki"}, True),
        ({"table": "payroll"}, False),
        ({"page": "a", "table": ["payroll"]}, False),
    ):
        assert (await user.call("up_nested", {"parent": given})).ok == is_allowed, given
        assert (await user.call("up_root", given)).ok == is_allowed, given


def checked(folder, command, policies, name="up", **script):
    config = {"resource": RESOURCE, "tenants": {"acme": {"issuer": "https://a.example"}}}
    path = write_project(
        folder, config | {"upstreams": {name: scripted(folder, **script)}}, policies
    )
    assert command("snapshot", path).code == 0
    return [one["message"] for one in json.loads(command("check", path, "--json").out)["findings"]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("written", "works"),
    [
        ("context.input.perPage <= 50", 'context.input.perPage.lessThanOrEqual(decimal("50.0"))'),
        ("50 < context.input.perPage", 'context.input.perPage.greaterThan(decimal("50.0"))'),
        ("context.input.perPage == 1", 'context.input.perPage == decimal("1.0")'),
    ],
)
def test_a_number_compared_with_an_integer_gets_the_form_that_works(
    tmp_path, command, written, works
):
    tools = [tool("list", ["perPage"], perPage="number")]
    found = checked(tmp_path, command, permit("up_list", when=written), tools=tools)
    assert [one for one in found if one.endswith(f"so write {works}")]
    found = checked(tmp_path, command, permit("up_list", when=works), tools=tools)
    assert not [one for one in found if "decimal" in one]


@pytest.mark.slow
def test_check_warns_of_a_name_that_the_prefix_makes_too_long(tmp_path, command):
    tools = [tool("a" * 57), tool("b" * 61)]
    (long,) = [
        one for one in checked(tmp_path, command, PERMIT_ALL, "github", tools=tools) if "64" in one
    ]
    assert ("b" * 61 in long, "a" * 57 in long) == (True, False)


@pytest.mark.slow
async def test_an_object_that_may_come_as_text_is_a_record_and_that_text_is_denied(site):
    parent = {
        "anyOf": [
            tool("", ["id"], id="string")["inputSchema"],
            {"type": "object"},
            {"type": "string"},
        ]
    }
    at = "context.input.parent"
    policies = PERMIT_ALL + forbid("up_move", f'{at} has id && {at}.id == "payroll"')
    config = {
        "entities": {"Page": {}},
        "tools": {"up_open": {"resource": {"entity": "Page", "argument": "parent"}}},
    }
    user = await start(
        site,
        policies,
        config,
        tools=[tool(name, ["parent"], parent=parent) for name in ("move", "open")],
    )
    given = ({"id": "wiki"}, {}, {"id": "payroll"}, '{"id": "payroll"}', {"id": ["payroll"]})
    assert [(await user.call("up_move", {"parent": one})).ok for one in given] == [
        True,
        True,
        False,
        False,
        False,
    ]
    assert (await user.call("up_open", {"parent": "wiki"})).ok


async def test_so_is_a_union_of_a_local_tools_models(site):
    class Page(BaseModel):
        page: str

    class Table(BaseModel):
        table_name: str = Field(alias="table")

    def move(parent: Page | Table | str) -> str:
        return "moved"

    at = "context.input.parent"
    await site.start(
        FastMCP(tools=[move]),
        PERMIT_ALL + forbid("move", f'{at} has table && {at}.table == "payroll"'),
    )
    given = ({"page": "payroll"}, {"table": "wiki"}, {"table": "payroll"}, "payroll")
    assert [(await site.user().call("move", {"parent": one})).ok for one in given] == [
        True,
        True,
        False,
        False,
    ]


@pytest.mark.slow
async def test_a_failed_list_does_not_open_its_resources_through_a_template(modern_site):
    script = {
        "tools": [tool("a")],
        "resourceTemplates": [{"name": "any", "uriTemplate": "docs://{+path}"}],
    }
    user = await start(modern_site, resources="fails", **script)
    assert (await user.tools(), await read(user, "docs://admin/keys")) == (["up_a"], None)


@pytest.mark.slow
def test_snapshot_names_all_that_is_left_out_and_can_be_read_again(tmp_path, command):
    deep = {"type": "string"}
    for _ in range(40):
        deep = tool("", a=deep)["inputSchema"]
    unclear = ["r://{a}-{+b}", "r://{a}.{b}/{+c}", "r://{a}{.b}{/c*}"]
    clear = ["s://{a}.git{/b*}", "t://{a}.git/{+b}", "u://{+a}/{b}-{c}"]
    templates = [{"name": one, "uriTemplate": one} for one in unclear + clear]
    checked(
        tmp_path,
        command,
        PERMIT_ALL,
        tools=[tool("deep", a=deep), tool("typo", a="strng"), tool("a")],
        resourceTemplates=templates,
    )
    (outcome,) = json.loads(
        command("snapshot", tmp_path / "relayauth.yaml", "--check", "--json").out
    )
    assert sorted(one.split("'")[1] for one in outcome["left_out"]) == sorted(
        ["deep", "typo", *unclear]
    )
    assert outcome["is_new"] is False


@pytest.mark.slow
def test_snapshot_tells_templates_of_one_name_apart(tmp_path, command):
    def listed(first):
        return [{"name": "t", "uriTemplate": one} for one in (first, "b://{id}")]

    checked(tmp_path, command, PERMIT_ALL, resourceTemplates=listed("a://{id}"))
    scripted(tmp_path, resourceTemplates=listed("file://{+path}"))
    assert command("snapshot", tmp_path / "relayauth.yaml", "--check").code == 1


@pytest.mark.slow
async def test_nor_does_a_resource_that_has_no_name(modern_site):
    templates = [{"name": "any", "uriTemplate": "docs://{+path}"}]
    user = await start(
        modern_site,
        permit("resource:up_any"),
        resources=[{"uri": "docs://keys"}],
        resourceTemplates=templates,
    )
    assert [await read(user, one) for one in ("docs://home", "docs://keys")] == [
        "docs://home",
        None,
    ]


@pytest.mark.slow
def test_check_warns_that_an_app_cannot_call_a_prefixed_tool(tmp_path, command):
    tools = [tool("chart", more={"_meta": {"ui": {"resourceUri": "ui://chart"}}}), tool("plain")]
    found = checked(tmp_path, command, PERMIT_ALL, tools=tools)
    assert [one for one in found if one.endswith("set prefix: false for the App of up_chart")]
