"""Actions that come or go, and actions that stand for several operations."""

import pytest

from tests.review.projects import project, report
from tests.review.solver.test_no_false_proof import ALL, HEAD

WALL = 'forbid (principal, action in Action::"tag:internal", resource) unless { principal in Role::"admin" };'
WIPE = "@mcp.tool(tags={'internal'})\ndef wipe() -> str: ...\n"
OTHER = "@mcp.tool(tags={'internal'})\ndef other() -> str: ...\n"
MOUNTS = """
first, second = FastMCP("first"), FastMCP("second")
first.tool(lambda: "", name="status", tags={%r})
second.tool(lambda: "", name="status", tags={%r})
mcp.mount(first)
mcp.mount(second)
"""
ADDRESSES = """
def page(name: str) -> str: ...
for scheme in (%r, %r):
    mcp.resource(scheme + "://{name}", tags={scheme})(page)
"""


@pytest.fixture
def make(tmp_path):
    def make(name, policies, server, **config):
        usual = {"tools": {}, "entities": {}}
        return project(tmp_path / name, policies, server=HEAD + server, **usual | config)

    return make


@pytest.mark.parametrize(
    ("policies", "config"),
    [
        (ALL, {"tools": {"wipe": {"scopes": "write"}}}),
        (ALL, {"tools": {"wipe": {"confirm": True}}}),
        (ALL + WALL, {}),
    ],
)
def test_a_tool_with_an_obstacle_comes_and_goes(make, command, policies, config):
    old, new = make("old", policies, OTHER), make("new", policies, OTHER + WIPE, **config)
    for sides, key in (((old, new), "newly_allowed"), ((new, old), "newly_denied")):
        found = report(command("diff", *sides, "--json"))
        assert ([one["action"] for one in found[key]], found["proved"]) == (["wipe"], True)


@pytest.mark.parametrize("tags", [("internal", "public"), ("public", "internal")])
@pytest.mark.parametrize(("server", "action"), [(MOUNTS, "status"), (ADDRESSES, "resource:page")])
def test_each_operation_of_an_action_is_judged(make, command, server, action, tags):
    server = OTHER + server % tags
    narrower = WALL.replace('in Action::"tag:internal"', '== Action::"other"')
    never = WALL.removeprefix("forbid ")
    cases = f"invariants:\n  - name: internal\n    never: {never}\n"
    old = make("old", ALL + WALL, server, cases=cases)
    new = make("new", ALL + narrower, server, cases=cases)
    (change,) = report(command("diff", old, new, "--json"))["newly_allowed"]
    assert change["action"] == action
    assert command("diff", old, old).code == command("test", old).code == 0
    assert f"broken by {action}" in command("test", new).out


def test_of_two_tools_with_one_name_a_case_calls_the_first_that_is_enabled(make, command):
    server = OTHER + MOUNTS % ("internal", "public")
    cases = "callers: {one: {claims: {}}}\ncases: [{caller: one, call: status, expect: %s}]"
    for more, expected in (("", "hidden"), ("mcp.disable(tags={'internal'})", "allow")):
        path = make(expected, ALL + WALL, server + more, cases=cases % expected)
        assert command("test", path).code == 0


def test_an_example_says_which_address_it_is_for(make, command):
    server = ADDRESSES % ("internal", "public")
    outcome = command("diff", make("old", ALL + WALL, server), make("new", ALL, server))
    assert "this is for internal://{name}" in outcome.out


def test_a_mount_whose_look_up_needs_a_context(make, command):
    server = """
from fastmcp.server.dependencies import get_context
from fastmcp.server.transforms import Transform
class Logged(Transform):
    async def get_tool(self, name, call_next, *, version=None):
        get_context()
        return await call_next(name, version=version)
inner = FastMCP("inner", transforms=[Logged()])
inner.tool(lambda: "", name="status")
mcp.mount(inner)
"""
    assert "1 action: 0 errors" in command("check", make("one", ALL, server)).out


@pytest.mark.parametrize("file", ["relayauth.yaml", "other.yaml"])
def test_a_server_that_protects_itself_with_another_config(make, command, file):
    server = f"""
from pathlib import Path
from relayauth import RelayAuth
RelayAuth.from_file(Path(__file__).with_name("{file}")).protect(mcp)
"""
    path = make("one", ALL, WIPE + server)
    path.with_name("other.yaml").write_text(path.read_text())
    assert ("which is not reviewed" in command("check", path).out) == (file == "other.yaml")


def test_a_decimal_that_names_a_resource(make, command):
    server = "from decimal import Decimal\n@mcp.tool\ndef pay(number: Decimal) -> str: ..."
    config = {
        "entities": {"Invoice": {}},
        "tools": {"pay": {"resource": {"entity": "Invoice", "argument": "number"}}},
    }
    seven = 'permit (principal is User, action, resource == Invoice::"7");'
    sides = (
        make("old", seven, server, **config),
        make("new", seven + seven.replace("7", "8"), server, **config),
    )
    (change,) = report(command("diff", *sides, "--json"))["newly_allowed"]
    assert change["arguments"] == {"number": "8"}
