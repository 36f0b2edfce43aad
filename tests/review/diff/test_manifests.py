"""A difference in what two sides serve or read is shown or named. One that cannot matter is not."""

import json

import pytest

from tests.review.projects import project, report

HEAD = """
import enum, os, re, time
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Literal
from pydantic import *
from fastmcp.server.middleware import Middleware
from fastmcp import FastMCP
from fastmcp.server.transforms.search import RegexSearchTransform
from fastmcp.tools import Tool
from fastmcp.tools.tool_transform import ArgTransform
mcp = FastMCP("test")
LOWER = Annotated[str, AfterValidator(lambda text: text.lower())]
"""
ALL = "permit (principal is User, action, resource);"


def forbid(scope, condition="true"):
    return f"forbid (principal, action {scope}, resource) when {{ {condition} }};"


@pytest.fixture
def make(tmp_path):
    def make(name, server, policies=ALL, **config):
        config = {"tools": {}, "entities": {}} | config
        return project(tmp_path / name, policies, server=HEAD + server, **config)

    return make


@pytest.fixture
def invariant(make, command):
    def exit_code(never, *given, **config):
        cases = f"invariants:\n  - name: wall\n    never: {json.dumps(never)}\n"
        return command("test", make("one", *given, cases=cases, **config)).code

    return exit_code


@pytest.mark.parametrize(
    ("server", "old", "new", "named"),
    [
        ("@mcp.tool\ndef t(a: Literal[%s]): ...", '"a"', '"a", "b"', "t: its arguments"),
        ("@mcp.tool\ndef t(a: int = %s): ...", "1", "2", "t: its arguments"),
        ("@mcp.tool\ndef t(): ...\n%s", 'mcp.disable(names={"t"})', "", "t: whether it is enabled"),
        ('@mcp.resource("a://%s")\ndef t(x: str): ...', "{x}", "{x*}", "its URI template"),
        ("@mcp.tool\ndef t(a: %s): ...", "LOWER", "str", "t: its validators"),
        ("@mcp.tool\ndef t(a: %s): ...", "FutureDatetime", "AwareDatetime", "t: its validators"),
        ("@mcp.tool\ndef t(a: %s): ...", "HttpUrl", "FtpUrl", "t: its validators"),
        ("%s", "", 'mcp.custom_route("/dump", ["GET"])(lambda request: 1)', "custom routes"),
    ],
)
def test_a_change_that_the_solver_cannot_see_is_named(make, command, server, old, new, named):
    outcome = command("diff", make("old", server % old), make("new", server % new))
    assert (outcome.code, named in outcome.out) == (1, True), outcome.out


def test_wording_and_layout_are_no_change(make, command):
    old = make("old", '@mcp.tool\ndef t(a: Literal["a", "b"]): ...')
    new = make("new", '@mcp.tool\ndef t(\n  a: Literal["b", "a"],\n):\n  "Does more."  # why')
    assert command("diff", old, new).code == 0


@pytest.mark.parametrize(("owner", "code"), [("ann", 0), ("bob", 1)])
def test_a_source_file_counts_by_its_rows_and_not_its_layout(make, command, owner, code):
    entities = {"Doc": {"attributes": {"owner": "String"}, "source": {"file": "docs.json"}}}
    old, new = (make(name, "", entities=entities) for name in ("old", "new"))
    old.with_name("docs.json").write_text('[{"id": "1", "owner": "ann"}]')
    new.with_name("docs.json").write_text(json.dumps([{"owner": owner, "id": "1"}], indent=2))
    assert command("diff", old, new).code == code


SEARCHED = """
child = FastMCP("child")
child.tool(lambda: 1, name="wipe", tags={"destructive"})
child.tool(lambda: 1, name="drop", tags={"destructive"})
child.add_transform(RegexSearchTransform())
mcp.mount(child)
mcp.tool(lambda: 1, name="reset", tags={"destructive"})
"""
BY_TAG = ALL + forbid('in Action::"tag:destructive"')
BY_NAME = ALL + forbid('in [Action::"wipe", Action::"reset"]')


def test_the_tools_behind_a_mounted_search_are_reviewed(make, command, invariant):
    outcome = command(
        "diff", make("old", SEARCHED, BY_TAG), make("new", SEARCHED, BY_NAME), "--json"
    )
    assert [one["action"] for one in report(outcome)["newly_allowed"]] == ["drop"]
    never = '(principal, action in Action::"tag:destructive", resource)'
    assert (invariant(never, SEARCHED, BY_TAG), invariant(never, SEARCHED, BY_NAME)) == (0, 1)


def test_an_invariant_sees_a_hidden_argument(invariant):
    server = """
def deploy(stage: str): ...
hidden = {"stage": ArgTransform(hide=True, default="live")}
mcp.add_tool(Tool.from_tool(Tool.from_function(deploy), transform_args=hidden))
"""
    is_live = 'context.input has stage && context.input.stage == "live"'
    never = f'(principal, action == Action::"deploy", resource) when {{ {is_live} }}'
    assert invariant(never, server) == 1
    assert invariant(never, server, ALL + forbid('== Action::"deploy"', is_live)) == 0


def test_a_type_that_only_row_condition_reads_is_compared(make, command):
    server = """
from relayauth.sql import row_condition
@mcp.tool
async def total() -> int:
    return await row_condition("Payment", None)
"""
    entities = {"Payment": {"attributes": {"amount": "Long"}}}
    small = ALL + forbid('== Action::"row:view"', "resource is Payment && resource.amount > 9")
    old, new = make("old", server, small, entities=entities), make("new", server, entities=entities)
    found = report(command("diff", old, new, "--json"))
    assert [one["action"] for one in found["newly_allowed"]] == ["row:view"]


def test_a_forbid_on_a_decimal_id_is_not_removed_unseen(make, command):
    config = {
        "tools": {"pay": {"resource": {"entity": "Invoice", "argument": "number"}}},
        "entities": {"Invoice": {}},
    }
    server, wall = "@mcp.tool\ndef pay(number: Decimal): ...", 'resource == Invoice::"%s"'
    sides = {
        written: make(written, server, ALL + forbid('== Action::"pay"', wall % written), **config)
        for written in ("7", "7.0", "8")
    }
    assert command("diff", sides["7"], sides["7.0"]).code == 0
    assert report(command("diff", sides["7"], sides["8"], "--json"))["newly_allowed"]


MAIL = "@mcp.tool\ndef send(to: list[str]): ..."
DECLARED = {"tools": {"send": {"arguments": {"to": "email"}}}}


def only_to(*hosts):
    return ALL + forbid('== Action::"send"', f"!{json.dumps(hosts)}.containsAll(context.hosts.to)")


def test_a_further_host_is_shown_with_a_call_that_names_it(make, command):
    old = make("old", MAIL, only_to("a.example"), **DECLARED)
    new = make("new", MAIL, only_to("a.example", "b.example"), **DECLARED)
    outcome = command("diff", old, new)
    assert (outcome.code, "@b.example" in outcome.out) == (1, True), outcome.out
    assert command("diff", old, make("same", MAIL, only_to("A.example"), **DECLARED)).code == 0


@pytest.mark.parametrize(("hosts", "code"), [(["a.example"], 0), (["a.example", "b.example"], 1)])
def test_an_invariant_on_hosts(invariant, hosts, code):
    test = 'context.hosts.to.contains("b.example")'
    never = f'(principal, action == Action::"send", resource) when {{ {test} }}'
    assert invariant(never, MAIL, only_to(*hosts), **DECLARED) == code


FIXED = """
def t(a): ...
hidden = {"a": ArgTransform(hide=True, default=%s)}
mcp.add_tool(Tool.from_tool(Tool.from_function(t), transform_args=hidden))
"""
CHECKED = '\n@mcp.tool(auth=lambda c: c.token.claims["sub"] in ALLOWED)\ndef t(): ...'
FILTERING = """
class Filtering(Middleware):
    def __init__(self, pattern): self.pattern = re.compile(pattern)
a, b = FastMCP("a"), FastMCP("b")
a.tool(lambda: 1, name="t"), b.tool(lambda: 1, name="u")
mcp.mount(a), mcp.mount(b)
%s
"""
SETTLING = """
class Change(BaseModel):
    stage: str
    def model_post_init(self, _): self.stage = self.stage.%s()
@mcp.tool
def t(a: Change): ...
"""
TOLERANT = """
class Stage(enum.Enum):
    live, test = "live", "test"
    @classmethod
    def _missing_(cls, value): return cls.%s
@mcp.tool
def t(a: Stage): ...
"""
STOCK = """
from fastmcp.server.auth import require_scopes, restrict_tag
from fastmcp.server.middleware import AuthMiddleware, rate_limiting, response_limiting
@mcp.tool
def t(): ...
mcp.add_middleware(%s)
"""
SCOPED = """
from fastmcp.server.auth import require_scopes
@mcp.tool(auth=require_scopes(%s))
def t(): ...
"""
STARTING = """
import contextlib
@contextlib.asynccontextmanager
async def starting(server):
    server.disable(names={"%s"})
    yield
mcp = FastMCP("test", lifespan=starting)
@mcp.tool
def t(): ...
"""
SUBCLASSED = """
class Blocking(FastMCP):
    async def call_tool(self, name, *args, **kwargs):
        assert name != "%s"
        return await super().call_tool(name, *args, **kwargs)
mcp = Blocking("test")
@mcp.tool
def t(): ...
"""
TYPED = "@mcp.tool\ndef t(a: %s): ..."


@pytest.mark.parametrize(
    ("server", "old", "new"),
    [
        (FIXED, 'Decimal("5000")', 'Decimal("5")'),
        (FIXED, 'Path("/etc")', 'Path("/srv")'),
        ('ALLOWED = set()\nALLOWED.add("%s")' + CHECKED, "ann", "eve"),
        ("from string import %s as ALLOWED" + CHECKED, "digits", "printable"),
        (FILTERING, 'a.add_middleware(Filtering("x"))', 'a.add_middleware(Filtering(".*"))'),
        (FILTERING, 'a.add_middleware(Filtering("x"))', 'b.add_middleware(Filtering("x"))'),
        (SCOPED, '"admin"', '"read"'),
        (SCOPED, '"read", "admin"', '"read"'),
        (STOCK % 'AuthMiddleware(auth=require_scopes("%s"))', "admin", "read"),
        (STOCK % 'AuthMiddleware(auth=restrict_tag("%s", scopes=["admin"]))', "write", "other"),
        (STOCK % "rate_limiting.SlidingWindowRateLimitingMiddleware(%s)", "6", "600"),
        (STOCK % "rate_limiting.RateLimitingMiddleware(%s, global_limit=True)", "6", "600"),
        (STOCK % "response_limiting.ResponseLimitingMiddleware(max_size=%s)", "100", "1000"),
        (STARTING, "t", "other"),
        (SUBCLASSED, "t", "other"),
        (TYPED, "LOWER, b: str", "str, b: LOWER"),
        (SETTLING, "lower", "strip"),
        (TOLERANT, "live", "test"),
        (TYPED % "Annotated[str, AfterValidator(lambda s: %s)]", "s.lower()", "s"),
        (TYPED % "Annotated[str, StringConstraints(to_lower=%s)]", "True", "False"),
        (TYPED % 'str = Field(default_factory=lambda: "%s")', "live", "test"),
    ],
)
def test_code_that_takes_part_in_a_decision_counts_by_what_it_holds(
    make, command, server, old, new
):
    reading = ALL + forbid('== Action::"t"', "context has input && context.input == context.input")
    before = make("old", server % old, reading)
    assert command("diff", before, make("same", f"# again\n{server % old}", reading)).code == 0
    assert command("diff", before, make("new", server % new, reading)).code == 1


def test_a_rows_own_serializer_counts(make, command):
    server = """
class Doc(BaseModel):
    id: str
    @field_serializer("id")
    def written(self, id) -> str: return id.%s()
@mcp.tool
def t() -> list[Doc]: ...
"""
    config = {"entities": {"Doc": {}}, "tools": {"t": {"rows": "Doc"}}}
    old = make("old", server % "lower", **config)
    assert command("diff", old, make("same", server % "lower", **config)).code == 0
    assert (
        "t: the type of its result"
        in command("diff", old, make("new", server % "strip", **config)).out
    )


LOGGING = """
STARTED, LOG = time.time(), os.path.join(os.path.dirname(__file__), "calls.log")
class Logging(Middleware):
    async def on_call_tool(self, context, call_next):
        from blocked_tools import NAMES
        return STARTED, LOG, NAMES
mcp.add_middleware(Logging())
"""


@pytest.mark.parametrize(("names", "code"), [("{'t'}", 0), ("set()", 1)])
def test_a_middleware_counts_by_its_imports_and_not_its_folder(make, command, names, code):
    old, new = make("old", LOGGING), make("new", LOGGING)
    old.with_name("blocked_tools.py").write_text('NAMES = {"t"}')
    new.with_name("blocked_tools.py").write_text(f"NAMES = {names}")
    assert command("diff", old, new).code == code


def test_check_says_that_a_permit_does_not_see_what_is_forwarded(make, command):
    server = """
def t(a: str): ...
async def wrapper(a: str): ...
mcp.add_tool(Tool.from_tool(Tool.from_function(t), transform_fn=wrapper))
"""
    reading = 'permit (principal is User, action, resource) when { context.input.a != "live" };'
    assert "before its transform_fn" in command("check", make("reading", server, reading)).out
    assert "before its transform_fn" not in command("check", make("plain", server)).out


def test_a_source_function_is_followed_into_the_file_that_it_comes_from(make, command):
    entities = {"Doc": {"attributes": {"owner": "String"}, "source": {"function": "rows.py:load"}}}
    sides = [make(owner, "", entities=entities) for owner in ("ann", "eve")]
    for side in sides:
        side.with_name("rows.py").write_text("from stored_docs import load")
        side.with_name("stored_docs.py").write_text(
            f"ROWS = []\nROWS.append({side.parent.name!r})\ndef load(ids, tenant): return ROWS"
        )
    outcome = command("diff", *sides)
    assert (outcome.code, "entities.Doc.source.function" in outcome.out) == (1, True)


@pytest.mark.parametrize(
    ("type_", "code"),
    [
        ("Literal[1, 2]", 0),
        ('enum.IntFlag("Mode", "READ WRITE")', 1),
        ('Annotated[int, Field(json_schema_extra={"enum": [1, 2]})]', 1),
        ("SkipValidation[Literal[1, 2]]", 1),
        ('Annotated[int, Field(ge=0), WithJsonSchema({"type": "integer", "maximum": 2})]', 1),
        ("int = Field(default_factory=lambda: 3, le=2)", 1),
    ],
)
def test_no_proof_rests_on_a_limit_that_is_not_enforced(invariant, type_, code):
    test = "context.input has a && context.input.a >= 2"
    never = f'(principal, action == Action::"t", resource) when {{ {test} }}'
    policies = ALL + forbid('== Action::"t"', test.replace(">=", "=="))
    assert invariant(never, TYPED % type_, policies) == code


FORWARDING = """
from fastmcp.tools.tool_transform import forward
def deploy(stage: str): ...
async def by_alias(stage: Literal["dev", "live"]):
    return await forward(stage={"live": "prod"}.get(stage, stage))
mcp.add_tool(Tool.from_tool(Tool.from_function(deploy), transform_fn=by_alias))
"""
BY_ALIAS = """permit (principal in Role::"admin", action == Action::"deploy", resource)
when { ["dev", "live"].contains(context.input.stage) };"""
TO_PROD = forbid('== Action::"deploy"', 'context.input.stage == "prod"')


@pytest.mark.parametrize(
    ("new", "code"), [("", 1), (TO_PROD.replace('== "prod"', 'like "prod"'), 0)]
)
def test_a_forbid_that_holds_only_forwarded_values_is_not_removed_unseen(make, command, new, code):
    old = make("old", FORWARDING, BY_ALIAS + TO_PROD)
    outcome = command("diff", old, make("new", FORWARDING, BY_ALIAS + new))
    assert (outcome.code, "may forward" in outcome.out) == (code, bool(code)), outcome.out


@pytest.mark.parametrize(
    ("never", "policies", "code"),
    [
        (TO_PROD, BY_ALIAS, 1),
        (TO_PROD, BY_ALIAS + TO_PROD, 0),
        (forbid('== Action::"deploy"', '!(principal in Role::"admin")'), BY_ALIAS, 0),
    ],
)
def test_an_invariant_on_forwarded_values_rests_on_no_permit(invariant, never, policies, code):
    assert invariant(never, FORWARDING, policies) == code


CALLABLE_OBJECT = """
class Replacing:
    def __init__(self, old):
        self.old = old
    def __call__(self, text):
        return text.replace(self.old, "")
@mcp.tool
def t(a: Annotated[str, AfterValidator(Replacing(%r))]): ...
"""


@pytest.mark.parametrize(("removed", "code"), [("-", 0), ("_", 1)])
def test_a_validator_that_is_a_callable_object_counts(make, command, removed, code):
    old, new = make("old", CALLABLE_OBJECT % "-"), make("new", CALLABLE_OBJECT % removed)
    outcome = command("diff", old, new)
    assert (outcome.code, "t: its validators" in outcome.out) == (code, bool(code)), outcome.out
