"""Changes that do let more through, in the places where the solver assumes something."""

import os
import pty
import subprocess
import sys

import pytest

from tests.review.projects import ACME, GLOBEX, VIEWERS, opening, project, report

HEAD = """
from typing import Annotated, Literal
from fastmcp import FastMCP
from fastmcp.tools import Tool
from pydantic import BaseModel, Field
from typing_extensions import TypedDict
mcp = FastMCP("test")
def never(ids, tenant): raise AssertionError
"""
ALL = "permit (principal is User, action, resource);"
SOURCE = {"source": {"function": "server.py:never"}}
OWNED = {"attributes": {"tenant": "Tenant"}, **SOURCE}


def on(action, condition, effect="permit"):
    return f'{effect} (principal is User, action == Action::"{action}", resource) when {{ {condition} }};\n'


@pytest.fixture
def make(tmp_path):
    def make(name, policies, server, **config):
        usual = {"tools": {}, "entities": {}, "tenants": {"acme": ACME, "globex": GLOBEX}}
        return project(tmp_path / name, policies, server=HEAD + server, **usual | config)

    return make


@pytest.fixture
def widened(command):
    def widened(old, new):
        return [
            one["action"] for one in report(command("diff", old, new, "--json"))["newly_allowed"]
        ]

    return widened


def test_a_wall_on_a_related_entitys_tenant(make, widened, command):
    server = "@mcp.tool\ndef t() -> list[dict]: ..."
    config = {
        "tools": {"t": {"rows": "Ticket"}},
        "entities": {"Ticket": {"attributes": {"project": "Project"}}, "Project": OWNED},
    }
    wall = on("row:view", "resource.project.tenant != principal.tenant", "forbid")
    old = make("old", ALL + wall, server, **config)
    assert widened(old, make("new", ALL, server, **config)) == ["row:view"]
    assert "never apply" not in command("check", old).out


def test_the_tenant_of_a_loaded_resource_is_an_invariant(make, command):
    never = (
        '(principal, action == Action::"t", resource) when { resource.tenant != principal.tenant }'
    )
    config = {
        "tools": {"t": {"resource": {"entity": "Ticket", "argument": "id"}}},
        "entities": {"Ticket": OWNED},
    }
    cases = f"invariants:\n  - name: own\n    never: {never}\n"
    outcome = command(
        "test", make("one", ALL, "@mcp.tool\ndef t(id: str): ...", cases=cases, **config)
    )
    assert (outcome.code, "1 of 1 invariant proved" in outcome.out) == (0, True)


def test_a_new_member_of_a_union(make, command):
    models = 'class A(BaseModel):\n  kind: Literal["read"]\nclass B(BaseModel):\n  kind: Literal["drop"]\n'
    old = make(
        "old", on("t", 'context.input.op.kind == "read"'), models + "@mcp.tool\ndef t(op: A): ..."
    )
    new = make("new", on("t", "true"), models + "@mcp.tool\ndef t(op: A | B): ...")
    assert command("diff", old, new).code == 1


@pytest.mark.parametrize("default", [{"limit": 0}, {}], ids=str)
def test_an_objects_default_that_is_outside_the_limits(make, command, default):
    server = f"class O(TypedDict):\n  limit: Annotated[int, Field(ge=1)]\n@mcp.tool\ndef t(o: O = {default}): ..."
    old = make("old", on("t", "context.input.o.limit > 0"), server)
    assert command("diff", old, make("new", on("t", "true"), server)).code == 1


VERSIONS = """
@mcp.tool(name="t", version="2", tags={"closed"})
def new() -> list[dict]: ...
@mcp.tool(name="t", version="1", tags=%s)
def old() -> list[dict]: ...
@mcp.tool
def other() -> list[dict]: ...
"""
CLOSED = on("t", "true") + 'forbid (principal, action in Action::"tag:closed", resource);'


def test_an_older_version_that_loses_a_tag(make, widened):
    assert widened(
        make("old", CLOSED, VERSIONS % '{"closed"}'), make("new", CLOSED, VERSIONS % "None")
    ) == ["t"]


def test_rows_that_only_an_older_version_returns(make, widened):
    policies = CLOSED + on("row:view", "resource.tenant == principal.tenant")
    sides = (
        make(
            name,
            policies,
            VERSIONS % "None",
            entities={"Doc": {"attributes": {"tenant": "Tenant"}}},
            tools={tool: {"rows": "Doc"} for tool in tools},
        )
        for name, tools in (("old", ["t", "other"]), ("new", ["other"]))
    )
    assert widened(*sides) == ["t"]


def test_a_resource_that_leaves_a_pattern(make, command):
    server = '@mcp.resource("%s://{id}")\ndef doc(id: str): ...\n@mcp.resource("a://x/{id}")\ndef other(id: str): ...'
    config = {
        "entities": {"Ticket": OWNED},
        "resources": {"a://*": {"rate_limit": "1/1m", "entities": {"id": "Ticket"}}},
    }
    found = report(
        command("diff", *(make(one, ALL, server % one, **config) for one in "ab"), "--json")
    )
    assert found["other_settings"] == [
        "resource:doc (a://{id}): it is no longer offered",
        "resource:doc (b://{id}): its URI template",
        "resources.doc.entities",
        "resources.doc.rate_limit",
    ]


@pytest.mark.parametrize(
    "setting",
    [{"bind": {"argument": "path"}}, {"resource": {"entity": "App", "argument": "path"}}],
    ids=str,
)
def test_a_tool_that_a_pattern_had_hidden(make, widened, setting):
    server = "@mcp.tool\ndef t(path: str): ...\n@mcp.tool\ndef u(path: bool): ...\n@mcp.tool\ndef v(): ..."
    old = make("old", VIEWERS, server, entities={"App": {}}, tools={"*": setting})
    assert {"u", "v"} <= set(widened(old, make("new", VIEWERS, server, entities={"App": {}})))


@pytest.mark.parametrize(
    "condition",
    [
        "context.input has force || context.input.port == 1",
        "principal has level && principal.level + 1 < principal.level",
    ],
)
def test_a_forbid_that_denies_without_applying_is_not_called_idle(make, command, condition):
    server = """
class Open(Tool):
    async def run(self, arguments): ...
mcp.add_tool(Open(name="t", parameters={"type": "object", "properties": {"port": {"type": "integer"}}, "required": ["port"]}))
@mcp.tool
def u(force: bool | None = None): ...
"""
    policies = ALL + on("t", "context.input.port < 9", "forbid") + on("t", condition, "forbid")
    said = command("check", make("one", policies, server)).out
    assert ("redundant" in said, "never apply" in said, "0 errors" in said) == (False, False, True)


@pytest.mark.slow
def test_a_terminal_shows_progress(tmp_path):
    sides = [project(tmp_path / str(n), opening(f"context.input.port > {n}")) for n in (1, 2)]
    screen, terminal = pty.openpty()
    diff = [sys.executable, "-m", "relayauth", "diff", *sides]
    done = subprocess.run(
        diff, stderr=terminal, stdout=subprocess.PIPE, env=os.environ | {"TERM": "xterm"}
    )
    os.close(terminal)
    with open(screen, "rb", buffering=0) as shown:
        assert (done.returncode, b"Comparing" in shown.read(65536)) == (1, True)


@pytest.mark.parametrize(
    ("argument", "read"),
    [
        ("to", "context.input has to && context.input.to"),
        ("move.to", "context.input.move.to"),
    ],
)
@pytest.mark.parametrize(
    "test", [".tenant != principal.tenant", ".boss.tenant != principal.tenant"]
)
def test_the_tenant_of_an_entity_that_an_argument_names_is_an_invariant(
    make, command, argument, read, test
):
    """But not that of one which it leads to, since nothing has loaded that."""
    server = "class M(BaseModel):\n  to: str\n@mcp.tool\ndef t(move: M, to: str | None = None): ..."
    config = {
        "tools": {"t": {"entities": {argument: "Project"}}},
        "entities": {"Project": {"attributes": {"tenant": "Tenant", "boss": "Project"}, **SOURCE}},
    }
    never = f'(principal, action == Action::"t", resource) when {{ {read}{test} }}'
    cases = f"invariants:\n  - name: own\n    never: {never}\n"
    outcome = command("test", make("one", ALL, server, cases=cases, **config))
    expected = (1, True) if "boss" in test else (0, False)
    assert (outcome.code, "broken by t" in outcome.out) == expected, outcome.out + outcome.err


@pytest.mark.parametrize(
    ("more", "code"),
    [
        ("  model_config = {'extra': 'allow'}", 1),
        ("  model_config = {'extra': 'forbid'}\n  env: dict | None = None", 1),
        ("  model_config = {'extra': 'forbid'}", 0),
    ],
)
@pytest.mark.parametrize(
    "whole",
    ["context.input.o == {n: 1}", "(if true then context.input else context.input).o.n == 1"],
)
def test_an_object_that_is_no_longer_read_whole_may_hold_more(make, command, more, code, whole):
    server = f"class O(BaseModel):\n  n: int\n{more}\n@mcp.tool\ndef t(o: O): ..."
    old = make("old", on("t", whole), server)
    outcome = command("diff", old, make("new", on("t", "context.input.o.n == 1"), server), "--json")
    assert (outcome.code, len(report(outcome)["newly_allowed"])) == (code, code), outcome.out


@pytest.mark.parametrize("before", [{"at": []}, {"guarded": []}], ids=str)
def test_inner_rows_that_take_a_field_over_from_the_outer_guard(make, command, before):
    """A Doc's guard removes each `secret` further in, but for those of rows that guard their own."""

    def side(name, at=("notes",), guarded=("secret",)):
        rows = [{"entity": "Note", "at": one} for one in at]
        policies = ALL + on("field:view", "resource is Doc", "forbid")
        entities = {"Doc": {"guarded": ["secret"]}, "Note": {"guarded": guarded}}
        server, tools = "@mcp.tool\ndef t() -> list[dict]: ...", {"t": {"rows": ["Doc", *rows]}}
        return make(name, policies, server, entities=entities, tools=tools)

    found = report(command("diff", side("old", **before), side("new"), "--json"))
    assert (found["proved"], found["other_settings"]) == (False, ["tools.t.rows"])


def test_a_permission_that_changes_how_a_pattern_splits_a_claim(make, command):
    """Once `write-logs` is gone, `write-logs-app` is write on `logs-app`."""

    def side(name, claim, *permissions):
        return make(
            name,
            on("t", "resource in principal.apps.write"),
            "@mcp.tool\ndef t(app: str): ...",
            tenants={"acme": ACME | {"claims": {"entitlements": {"apps": claim}}}},
            principal={"entitlements": {"apps": {"entity": "App", "permissions": permissions}}},
            entities={"App": {}},
            tools={"t": {"resource": {"entity": "App", "argument": "app"}}},
        )

    split = {"claim": "apps", "pattern": "{permission}-{id}"}
    for claim, named in ((split, ["principal.entitlements.apps.permissions"]), ("apps", [])):
        sides = side("old", claim, "write", "write-logs"), side("new", claim, "write")
        assert report(command("diff", *sides, "--json"))["other_settings"] == named


@pytest.mark.parametrize("place", ["schema.graphql", "."])
def test_a_field_that_a_callers_own_query_needs_no_scope_for_any_more(make, command, place):
    def side(name, directive):
        graphql = {"url": "https://api.example/graphql", "schema": place}
        config = make(name, ALL, "", graphql=graphql | {"arbitrary_operations": True})
        (config.parent / "schema.graphql").write_text(f"type Query {{ pay: Int {directive} }}")
        return config

    old = side("old", '@requiresScopes(scopes: [["hr"]])')
    assert command("diff", old, old).code == 0
    assert report(command("diff", old, side("new", ""), "--json"))["other_settings"] == [
        "graphql.schema"
    ]


@pytest.mark.parametrize(
    ("named", "old", "new", "arguments"),
    [
        (
            {"id": "{org}/{name}"},
            'resource == Repo::"a/b"',
            'context.input.org == "a" && context.input.name == "b"',
            None,
        ),
        (
            {"id": "{org}/{name}"},
            "false",
            'resource == Repo::"a/b/c" || resource == Repo::"a/.."',
            None,
        ),
        ({"id": "{org}::{name}"}, "false", 'resource == Repo::"a:::b"', None),
        (
            {"id": "{org}::{name}"},
            "false",
            'resource == Repo::"a:x::b"',
            {"org": "a:x", "name": "b"},
        ),
        ({"id": "{org}#{n}"}, "false", 'resource == Repo::"a#-7"', {"org": "a", "n": -7}),
        (
            {"argument": "n"},
            'resource == Repo::"7" || resource == Repo::"07"',
            "context.input.n == 7",
            None,
        ),
        ({"argument": "n"}, 'resource == Repo::"7"', "[7, 8].contains(context.input.n)", {"n": 8}),
    ],
)
def test_an_id_that_is_built_from_arguments(make, command, named, old, new, arguments):
    server = "@mcp.tool\ndef t(org: str, name: str, n: int): ..."
    config = {"entities": {"Repo": {}}, "tools": {"t": {"resource": {"entity": "Repo", **named}}}}
    sides = (
        make(name, on("t", one), server, **config) for name, one in (("old", old), ("new", new))
    )
    found = report(command("diff", *sides, "--json"))
    assert (found["proved"], found["newly_denied"]) == (True, [])
    shown = [one["arguments"].items() >= arguments.items() for one in found["newly_allowed"]]
    assert shown == [True] * bool(arguments)


DUPLICATES = """
first, second = FastMCP("first"), FastMCP("second")
first.tool(lambda: "ran", name="t")
@second.tool(name="t")
def shadowed(force: bool = False) -> str: ...
mcp.mount(first)
mcp.mount(second)
"""


def test_an_invariant_must_fit_the_duplicate_that_runs(make, command):
    never = '(principal, action == Action::"t", resource) when { principal in Role::"guest" || context.input.force }'
    cases = f"invariants:\n  - name: no guest\n    never: {never}\n"
    outcome = command("test", make("one", ALL, DUPLICATES, cases=cases))
    assert outcome.code == 1 and "it does not fit a duplicate of t" in outcome.out


def test_a_duplicates_fault_does_not_mask_a_misspelt_invariant(make, command):
    server = DUPLICATES.replace("force: bool = False", "app: str")
    declared = {"tools": {"t": {"resource": {"entity": "App", "argument": "app"}}}}
    never = "(principal, action, resource) when { principal has taem }"
    cases = f"invariants:\n  - name: no team\n    never: {never}\n"
    config = make("one", ALL, server, cases=cases, entities={"App": {}}, **declared)
    outcome = command("test", config)
    assert outcome.code == 2 and "cases.test.yaml:2" in outcome.err and "taem" in outcome.err


def test_a_resource_that_a_decimal_names_gets_an_example(make, widened):
    server = "from decimal import Decimal\n@mcp.tool\ndef t(number: Decimal) -> str: ..."
    tools = {"t": {"resource": {"entity": "Invoice", "argument": "number"}}}
    old, new = (
        make(side, on("t", test), server, tools=tools, entities={"Invoice": {}})
        for side, test in (("old", 'principal in Role::"admin"'), ("new", "true"))
    )
    assert widened(old, new) == ["t"]


def test_check_warns_of_a_policy_that_does_not_fit_a_duplicate(make, command):
    assert "offered twice" not in command("check", make("fits", ALL, DUPLICATES)).out
    unfit = make("unfit", on("t", "!context.input.force"), DUPLICATES)
    assert "twice or more, and one of them denies every call" in command("check", unfit).out


@pytest.mark.parametrize("client", ["registered-1", "https://agent.example/client.json"])
def test_the_ceiling_of_unlisted_clients_holds_for_a_providers_token_too(make, command, client):
    never = '(principal, action, resource) when { principal has client && principal.client == "registered-1" }'
    cases = f"""
callers:
  agent: {{tenant: acme, claims: {{client_id: "{client}", scope: admin}}}}
  other: {{tenant: acme, claims: {{client_id: other, scope: admin}}}}
cases:
  - {{caller: agent, call: t, expect: hidden}}
  - {{caller: other, call: t, expect: allow}}
invariants:
  - name: never the agent
    never: {never}
"""
    registration = {"max_scopes": ["read"], "document_hosts": ["agent.example"]}
    policy, server = on("t", 'context.scopes.contains("admin")'), "@mcp.tool\ndef t() -> str: ..."
    config = make("one", policy, server, cases=cases, consent={"registration": registration})
    outcome = command("test", config)
    assert outcome.code == 0, outcome
